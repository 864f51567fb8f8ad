"""What the linear and the nonlinear dynamics have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from mimoloop.arrays import Array
from mimoloop.config.loop import Case, Loop
from mimoloop.config.tables.signals import by_signal


class Dynamics(Protocol):
    """A plant that starts at rest. Inputs and outputs are changes from that rest."""

    def step(self, inputs: Sequence[float]) -> list[float]:
        """Hold the inputs for one step, and return the outputs at its end.

        The inputs are the actuators, a load on each measurement, then the model's own loads. The
        outputs are the true measurements, then the same behind their sensors' lags.
        """


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A steady state, in engineering units, with the actuators as the plant feels them."""

    measurements: Array
    actuators: Array


@dataclass(frozen=True, eq=False)
class Delays:
    """All that lies between the controller and the model, in time."""

    delays: Array
    valve_lags: Array
    sensor_lags: Array

    @classmethod
    def of(cls, loop: Loop, case: Case) -> Self:
        """A PLC's scan makes a reading and a command each half a scan late, on average."""
        settings = loop.simulation
        common = loop.computing_delay + case.extra_delay + min(settings.scan_time, loop.sample_time)
        return cls(
            common + by_signal(settings.extra_delay, loop.actuators),
            by_signal(settings.valve_lag, loop.actuators),
            by_signal(settings.sensor_lag, loop.measurements),
        )
