"""What the simulator and the tuner need of a nonlinear model, whatever it is written in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mimoloop.arrays import Array
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.dynamics import Delays, Dynamics, SteadyState


class BreakdownError(Exception):
    """The model has left the range in which its equations hold. The text says how."""


@dataclass(frozen=True, eq=False)
class Rest(SteadyState):
    """The model starts there from this `state`; or from its own, after `run_in` samples."""

    loads: Array
    state: Array | None = None
    run_in: int = 0


@dataclass(frozen=True, eq=False)
class Facts:
    """`loads` have their usual values. A model that is `opaque` says why it has no derivatives."""

    loads: Mapping[str, float]
    opaque: str = ""
    warnings: tuple[str, ...] = ()


class Model(Protocol):
    """Signals are in the loop's order, and times in its unit."""

    @property
    def facts(self) -> Facts:
        """What it is like."""

    def usual_rest(self) -> Rest:
        """At the model's own operating point. Raises `InputError` if it cannot rest there."""

    def rest_at(self, measurements: Array, loads: Array) -> Rest | None:
        """With the actuators wherever they hold these. NaN leaves a measurement free."""

    def dynamics(self, rest: Rest, late: Delays, step: float) -> Dynamics:
        """From that rest. A step may raise `BreakdownError`."""

    def linearised(self, rest: Rest, loads: Sequence[str]) -> Plant | list[Array]:
        """With a column for each actuator, and then for each of these loads.

        An opaque model gives its response to a unit step in each, with a row for each sample.
        """
