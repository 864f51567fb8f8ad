"""The loop file's [simulation] and [[scenarios]] tables."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from mimoloop.schema import (
    Flag,
    Mistake,
    Name,
    Number,
    Period,
    Positive,
    Range,
    Table,
    Time,
    check_names,
    either,
)

MAX_EVENTS = 1000
DEFAULT_BAND = 0.05

_Size = Annotated[Number, Field(ge=0)]
_Changes = Annotated[dict[Name, Number], Field(min_length=1)]
_FRACTION = either("Give a fraction: 0.05 is 5 %.")
_EACH = either("Give one limit for every signal, or a table by name: { left = 0.5 }.")
_Sizes = Annotated[_Size | Annotated[dict[Name, _Size], Field(min_length=1)], _EACH]
_Times = Annotated[Time | Annotated[dict[Name, Time], Field(min_length=1)], _EACH]


class SimulationSettings(Table):
    """What the simulated plant has that the linear model has not. Tables go by signal name."""

    model: Literal["column-a"] | None = None
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    scan_time: Time = 0.0
    noise: dict[Name, _Size] = Field(default_factory=dict)
    quantisation: dict[Name, _Size] = Field(default_factory=dict)
    sensor_lag: dict[Name, Time] = Field(default_factory=dict)
    valve_lag: dict[Name, Time] = Field(default_factory=dict)
    stiction: dict[Name, _Size] = Field(default_factory=dict)
    gain_error: dict[Name, Annotated[Number, Field(gt=-1, le=10)]] = Field(default_factory=dict)
    extra_delay: dict[Name, Time] = Field(default_factory=dict)

    def check_names(self, measurements: Sequence[str], actuators: Sequence[str]) -> None:
        """Require each table to name the right kind of signal."""
        check_names(self.quantisation, [*measurements, *actuators], "a signal", "quantisation")
        for key in ("noise", "sensor_lag"):
            check_names(getattr(self, key), measurements, "a measurement", key)
        for key in ("valve_lag", "stiction", "gain_error", "extra_delay"):
            check_names(getattr(self, key), actuators, "an actuator", key)


class ScenarioEvent(Table):
    """What happens at one time. `duration` is a ramp's, or how long a load or a fault lasts."""

    at: Time
    duration: Period | None = None
    step: _Changes | None = None
    ramp: _Changes | None = None
    load: _Changes | None = None
    mode: Literal["manual", "auto", "reset"] | None = None
    output: _Changes | None = None
    stuck: Name | None = None
    bad: Name | None = None
    frozen: Name | None = None
    link: Literal["lost"] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.actions:
            remedy = "Add step, ramp, load, mode, output, stuck, bad, frozen or link."
            raise Mistake("does nothing", remedy)
        if self.ramp and self.duration is None:
            raise Mistake("is missing", "Say how long the ramp takes.", "duration")
        if self.duration is not None and self.actions & {"step", "mode", "output"}:
            remedy = "Undo a step, a mode or an output with a second event."
            raise Mistake("is for a ramp, a load or a fault", remedy, "duration")
        return self

    @property
    def actions(self) -> set[str]:
        """The keys that say what happens."""
        return {key for key, value in self if value is not None} - {"at", "duration"}


class Expectations(Table):
    """What a scenario must achieve. `mimoloop.sim.judging` defines each."""

    settling_time: Period | None = None
    band: Annotated[Positive, Field(lt=1), _FRACTION] = DEFAULT_BAND
    rise_time: Period | None = None
    overshoot: Annotated[_Size, Field(le=2), _FRACTION] | None = None
    interaction: Annotated[_Size, Field(lt=5), _FRACTION] | None = None
    steady_error: _Sizes | None = None
    iae: _Sizes | None = None
    within: dict[Name, Range] = Field(default_factory=dict)
    travel: _Sizes | None = None
    time_at_limits: _Times | None = None
    trips: Flag | None = None
    trips_within: Period | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trips is False and self.trips_within is not None:
            raise Mistake("contradicts trips = false", "Keep one of the two.", "trips_within")
        return self

    @property
    def any(self) -> bool:
        """Whether anything is expected."""
        return any(value not in (None, {}) for key, value in self if key != "band")

    @property
    def a_trip(self) -> bool:
        """Whether the loop should trip."""
        return bool(self.trips) or self.trips_within is not None

    @property
    def judges_episodes(self) -> bool:
        """Whether the response to each change is measured on its own."""
        return (self.settling_time, self.rise_time, self.overshoot, self.interaction) != (None,) * 4

    def by_name(self, key: str, names: Sequence[str]) -> Mapping[str, float]:
        """A limit that is given for all of these signals, for some, or for none."""
        limit = getattr(self, key)
        return (
            limit
            if isinstance(limit, dict)
            else {}
            if limit is None
            else dict.fromkeys(names, limit)
        )


class Scenario(Table):
    """A closed-loop experiment."""

    name: Name
    duration: Period
    events: Annotated[tuple[ScenarioEvent, ...], Field(max_length=MAX_EVENTS)] = ()
    expect: Expectations = Field(default_factory=Expectations)

    @model_validator(mode="after")
    def _can_be_played(self) -> Self:
        for index, event in enumerate(self.events):
            if event.at >= self.duration:
                problem = f"{event.at:g} is not before the end, {self.duration:g}"
                remedy = "Move the event, or lengthen `duration`."
                raise Mistake(problem, remedy, "events", index, "at")
            if event.ramp and event.at + (event.duration or 0) > self.duration:
                remedy = "Shorten the ramp, or lengthen the scenario."
                raise Mistake("goes past the end", remedy, "events", index, "duration")
        moves = any(any(c.values()) for e in self.events for c in (e.step, e.ramp) if c)
        for key in ("rise_time", "overshoot", "interaction"):
            if getattr(self.expect, key) is not None and not moves:
                remedy = "Add a step or a ramp. After a load, use `within` and `settling_time`."
                raise Mistake("has no set-point change to judge", remedy, "expect", key)
        return self

    def check_names(self, measurements: Sequence[str], actuators: Sequence[str]) -> None:
        """Require the right kind of signal everywhere. A load's name may be the model's own."""
        kinds = {
            "a measurement": (measurements, "step ramp bad frozen", "steady_error iae"),
            "an actuator": (actuators, "output stuck", "travel time_at_limits"),
            "a signal": ([*measurements, *actuators], "", "within"),
        }
        for kind, (known, in_events, in_expect) in kinds.items():
            for index, event in enumerate(self.events):
                for key in in_events.split():
                    given = getattr(event, key) or ()
                    names = [given] if isinstance(given, str) else given
                    check_names(names, known, kind, "events", index, key)
            for key in in_expect.split():
                check_names(self.expect.by_name(key, ()), known, kind, "expect", key)
