"""All that the law needs to know of a loop. `Loop` provides it, from a loop file."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mimoloop.arrays import Array
from mimoloop.time_units import TimeUnit


class Goals(NamedTuple):
    """Each measurement's limits, infinite for none; and each actuator's target, NaN for none."""

    low: Array
    high: Array
    targets: Array


class SignalData(Protocol):
    """`nominal` is the operating point, and `scale` the size of a typical change."""

    @property
    def name(self) -> str: ...
    @property
    def unit(self) -> str: ...
    @property
    def nominal(self) -> float: ...
    @property
    def scale(self) -> float: ...


class MeasurementData(SignalData, Protocol):
    """`priority` weighs its error against the others' when actuators saturate."""

    @property
    def priority(self) -> float: ...
    @property
    def has_setpoint(self) -> bool: ...
    @property
    def has_limits(self) -> bool: ...
    @property
    def update_every(self) -> float | None: ...


class ActuatorData(SignalData, Protocol):
    """`rate` is its largest change in one time unit."""

    @property
    def rate(self) -> float | None: ...
    @property
    def typical_move(self) -> float: ...
    @property
    def initial_target(self) -> float | None: ...


class PlantData(Protocol):
    """A plant that does not settle has no steady gain."""

    @property
    def steady_gain(self) -> Array | None: ...
    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "PlantData": ...


class ScheduleData(Protocol):
    """Gains are for the loop `at` these values of the signal `on`."""

    @property
    def on(self) -> str: ...
    @property
    def at(self) -> Sequence[float]: ...


class LoopData(Protocol):
    """`source` names the loop in messages."""

    @property
    def source(self) -> str: ...
    @property
    def time_unit(self) -> TimeUnit: ...
    @property
    def sample_time(self) -> float: ...
    @property
    def measurements(self) -> Sequence[MeasurementData]: ...
    @property
    def actuators(self) -> Sequence[ActuatorData]: ...
    @property
    def disturbances(self) -> Sequence[SignalData]: ...
    @property
    def actuator_limits(self) -> tuple[Array, Array]: ...
    @property
    def initial_goals(self) -> Goals: ...
    @property
    def plant(self) -> PlantData | None: ...
    @property
    def schedule(self) -> ScheduleData | None: ...
    @property
    def model_fingerprint(self) -> str | None: ...
    @property
    def disturbance_fingerprint(self) -> str | None: ...
