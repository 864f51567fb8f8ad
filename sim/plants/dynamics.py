"""What the linear and the nonlinear dynamics have in common."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, Self

import numpy as np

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

    def split(self, inputs: Sequence[float]) -> list[Array]:
        """The three groups of inputs to `Dynamics.step`."""
        counts = np.cumsum([len(self.actuators), len(self.measurements)])
        return np.split(np.array(inputs), counts)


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


class DelayLine:
    """Commands behind their dead times, which need not be whole steps."""

    def __init__(self, delays: Array, first: Array, step: float) -> None:
        self._step, self._whole = step, np.floor(delays / step + 1e-9).astype(int)
        self._fraction = np.round(np.maximum(delays / step - self._whole, 0.0), 9)
        self._spans = list(pairwise(np.union1d(self._fraction, [0.0, 1.0])))
        depth = int(self._whole.max()) + 2
        self._history = deque([first] * depth, maxlen=depth)  # the newest first

    def pieces(self, commands: Array) -> Iterator[tuple[float, Array]]:
        """One more step, cut wherever a command arrives: how long each lasts, and what is held."""
        self._history.appendleft(commands)
        for start, end in self._spans:
            ages = self._whole + (start < self._fraction)
            held = np.array([self._history[age][column] for column, age in enumerate(ages)])
            yield (end - start) * self._step, held


class SensorLags:
    """For dynamics that cannot take them among their own states. `readings` start at zero."""

    def __init__(self, lags: Array) -> None:
        self._lags, self.readings = lags, np.zeros(len(lags))

    def follow(self, first: Array, last: Array, time: float) -> None:
        """The measurements run straight from the one to the other."""
        left, mean = decay(self._lags, time)
        self.readings = last + left * (self.readings - first) - mean * (last - first)


def decay(lags: Array, time: float) -> tuple[Array, Array]:
    """The share of its error that each lag has left after this time, and on average until then."""
    with np.errstate(divide="ignore"):
        return np.exp(-time / lags), -np.expm1(-time / lags) * lags / time
