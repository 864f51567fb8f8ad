"""The loop file's [[scenarios]] tables: events, and what is expected."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from mimoloop.config.schema import (
    Flag,
    Name,
    NotNegative,
    Number,
    Period,
    Positive,
    Range,
    Table,
    Time,
    check_names,
    either,
)
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Signal
from mimoloop.errors import SchemaError
from mimoloop.roles import Suffix

if TYPE_CHECKING:
    from mimoloop.config.goals import Goal

MAX_EVENTS = 1000
DEFAULT_BAND = 0.05
COMMANDS = ("limit", "target", "mode", "manual", "output")
SENSOR_FAULTS = {"bad", "flicker", "frozen", "link"}  # the keys that make a reading untrue
FAULTS = SENSOR_FAULTS | {"stuck", "override", "readback", "permit", "local", "reach"}

_Changes = Annotated[dict[Name, Number], Field(min_length=1)]
_Sides = Annotated[dict[Literal["low", "high"], Number], Field(min_length=1)]
_Limits = Annotated[
    dict[Name, _Sides], Field(min_length=1), either("Write it as { pressure = { high = 9 } }.")
]
_Failures = Annotated[
    dict[Name, Annotated[Number | Literal["bad"], either('Give what it reads, or "bad".')]],
    Field(min_length=1),
]
_Local = Annotated[Name | _Changes, either('Give "reflux", or its set point: { reflux = 30 }.')]
_RUN_ALARMS = ("bad cycles", "write")
_FRACTION = either("Give a fraction: 0.05 is 5 %.")
_EACH = either("Give one limit for every signal, or a table by name: { left = 0.5 }.")
_Sizes = Annotated[NotNegative | Annotated[dict[Name, NotNegative], Field(min_length=1)], _EACH]
_Times = Annotated[Time | Annotated[dict[Name, Time], Field(min_length=1)], _EACH]


class ScenarioEvent(Table):
    """What happens at one time. `duration` is a ramp's, or how long a load or a fault lasts."""

    at: Time
    duration: Period | None = None
    step: _Changes | None = None
    ramp: _Changes | None = None
    load: _Changes | None = None
    limit: _Limits | None = None
    target: _Changes | None = None
    mode: Literal["manual", "auto", "reset"] | None = None
    manual: Name | None = None
    output: _Changes | None = None
    stuck: Name | None = None
    bad: Name | None = None
    frozen: Name | None = None
    flicker: Name | None = None
    good_every: Annotated[StrictInt, Field(ge=2)] = 2
    override: _Changes | None = None
    readback: _Failures | None = None
    local: _Local | None = None
    reach: Annotated[dict[Name, Range], Field(min_length=1)] | None = None
    link: Literal["lost"] | None = None
    permit: Literal["withdrawn", "given"] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.actions:
            remedy = f"Add {', '.join(['step', 'ramp', 'load', *COMMANDS, *sorted(FAULTS)])}."
            raise SchemaError("does nothing", remedy)
        if self.ramp and self.duration is None:
            raise SchemaError("is missing", "Say how long the ramp takes.", "duration")
        if self.duration is not None and self.actions & {"step", *COMMANDS}:
            remedy = "Undo a step or a command with a second event."
            raise SchemaError("is for a ramp, a load or a fault", remedy, "duration")
        if self.duration is not None and self.permit == "given":
            remedy = 'End it with a second event, permit = "withdrawn".'
            raise SchemaError("is for a ramp, a load or a fault", remedy, "duration")
        if "good_every" in self.model_fields_set and self.flicker is None:
            raise SchemaError("is missing", "Say which measurement is good so often.", "flicker")
        return self

    @property
    def actions(self) -> set[str]:
        """The keys that say what happens."""
        return {key for key, value in self if value is not None} - {"at", "duration", "good_every"}

    @property
    def goals(self) -> dict[str, float]:
        """The limits and the targets that it moves, by their names, with their new values."""
        limits = (self.limit or {}).items()
        moved = {f"{name}.{side}": x for name, sides in limits for side, x in sides.items()}
        return moved | {name + Suffix.TARGET: x for name, x in (self.target or {}).items()}

    @property
    def takes_out(self) -> set[str]:
        """The signals that it makes fail, or takes from the law."""
        named = {self.manual, self.stuck, self.bad, self.frozen, self.flicker}
        named |= {*self.in_local, *(self.override or ()), *(self.readback or ())}
        return {name for name in named if name}

    @property
    def in_local(self) -> Mapping[str, float | None]:
        """The slaves that it takes out of cascade, with their set points; None for where it is."""
        return {self.local: None} if isinstance(self.local, str) else self.local or {}


class Expectations(Table):
    """What a scenario must achieve. sim/acceptance/expectations.py defines each."""

    settling_time: Period | None = None
    band: Annotated[Positive, Field(lt=1), _FRACTION] = DEFAULT_BAND
    rise_time: Period | None = None
    overshoot: Annotated[NotNegative, Field(le=2), _FRACTION] | None = None
    interaction: Annotated[NotNegative, Field(lt=5), _FRACTION] | None = None
    steady_error: _Sizes | None = None
    iae: _Sizes | None = None
    within: dict[Name, Range] = Field(default_factory=dict)
    travel: _Sizes | None = None
    time_at_limits: _Times | None = None
    time_beyond_limits: _Times | None = None
    final: dict[Name, Range] = Field(default_factory=dict)
    alarms: dict[Name, Name] = Field(default_factory=dict)
    trips: Flag | None = None
    trips_within: Period | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trips is False and self.trips_within is not None:
            raise SchemaError("contradicts trips = false", "Keep one of the two.", "trips_within")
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
                raise SchemaError(problem, remedy, "events", index, "at")
            if event.ramp and event.at + (event.duration or 0) > self.duration:
                remedy = "Shorten the ramp, or lengthen the scenario."
                raise SchemaError("goes past the end", remedy, "events", index, "duration")
        moves = any(any(c.values()) for e in self.events for c in (e.step, e.ramp) if c)
        for key in ("rise_time", "overshoot", "interaction"):
            if getattr(self.expect, key) is not None and not moves:
                remedy = "Add a step or a ramp. After a load, use `within` and `settling_time`."
                raise SchemaError("has no set-point change to judge", remedy, "expect", key)
        return self

    def check_names(
        self, measurements: Sequence[str], actuators: Sequence[str], disturbances: Sequence[str]
    ) -> None:
        """Require the right kind of signal everywhere. A load's name may be the model's own."""
        sensors = [*measurements, *disturbances]
        kinds = {
            "a measurement": (
                measurements,
                "step ramp limit",
                "steady_error iae time_beyond_limits",
            ),
            "a measurement or a disturbance": (sensors, "bad frozen flicker", ""),
            "an actuator": (
                actuators,
                "target manual output stuck override readback local reach",
                "travel time_at_limits",
            ),
            "a measurement or an actuator": ([*measurements, *actuators], "", "within final"),
            'a signal, or "run"': ([*sensors, *actuators, "run"], "", "alarms"),
        }
        for kind, (known, in_events, in_expect) in kinds.items():
            for index, event in enumerate(self.events):
                for key in in_events.split():
                    given = getattr(event, key) or ()
                    names = [given] if isinstance(given, str) else given
                    check_names(names, known, kind, "events", index, key)
            for key in in_expect.split():
                check_names(self.expect.by_name(key, ()), known, kind, "expect", key)

    def check_goals(self, measurements: Sequence[Measurement], goals: Mapping[str, "Goal"]) -> None:
        """Require each set point, limit and target that it is about."""
        free = {signal.name for signal in measurements if not signal.has_setpoint}
        for index, event in enumerate(self.events):
            for name in free.intersection([*(event.step or ()), *(event.ramp or ())]):
                remedy = "Move its limit, with `limit`."
                raise SchemaError(f"{name} has no set point", remedy, "events", index)
            for name, value in event.goals.items():
                if name not in goals:
                    remedy = "Give it in that signal's own table first."
                    raise SchemaError(f"the loop has no {name}", remedy, "events", index)
                if problem := goals[name].refuses(value):
                    remedy = "Give a value, not a change; or widen `range` or `target_limits`."
                    raise SchemaError(f"the {goals[name]}: {problem}", remedy, "events", index)
        for key in ("steady_error", "iae"):
            for name in free.intersection(self.expect.by_name(key, ())):
                remedy = "Use `within`, `final` or `time_beyond_limits`."
                raise SchemaError(f"{name} has no set point", remedy, "expect", key)
        limited = [signal.name for signal in measurements if signal.has_limits]
        for name in self.expect.by_name("time_beyond_limits", limited or [measurements[0].name]):
            if name not in limited:
                remedy = "Give that measurement `limits`."
                raise SchemaError(f"{name} has no limits", remedy, "expect", "time_beyond_limits")

    def check_alarms(self, signals: Sequence[Signal], scheduled_on: str | None) -> None:
        """Require that each alarm that is expected can come on."""
        possible = {signal.name: _alarms_of(signal) for signal in signals} | {"run": _RUN_ALARMS}
        if scheduled_on and (name := scheduled_on.removesuffix(Suffix.SETPOINT)) in possible:
            possible[name] += ("schedule",)
        for name, kind in self.expect.alarms.items():
            if kind not in possible[name]:
                kinds = ", ".join(f'"{each}"' for each in possible[name])
                remedy = f"Use one of {kinds}." if kinds else "Give that signal `alarms`."
                raise SchemaError(f"has no alarm {kind!r:.40}", remedy, "expect", "alarms", name)

    def check_faults(self, actuators: Sequence[Actuator], has_handover: bool) -> None:
        """Require that the loop has what each fault is about."""
        for index, event in enumerate(self.events):
            at = ("events", index)
            if event.permit and not has_handover:
                raise SchemaError("needs a permit", "Add a [handover] table.", *at, "permit")
            for signal in actuators:
                if signal.name in (event.readback or {}) and signal.readback is None:
                    remedy = "Give that actuator a `readback` tag."
                    raise SchemaError(f"{signal.name!r} has none", remedy, *at, "readback")
                for key, named in (("local", event.in_local), ("reach", event.reach or {})):
                    if signal.name in named and signal.cascade is None:
                        remedy = "Give that actuator a `cascade` table."
                        raise SchemaError(f"{signal.name!r} has no slave", remedy, *at, key)
                value = (event.override or {}).get(signal.name)
                if value is not None and not signal.admits(value):
                    problem = f"{value:g} is outside the limits of {signal.name!r}"
                    raise SchemaError(problem, "Give a value from min to max.", *at, "override")


def _alarms_of(signal: Signal) -> tuple[str, ...]:
    kinds = tuple(
        k for k in ("high", "low", "deviation") if getattr(signal.alarms, k, None) is not None
    )
    if isinstance(signal, Actuator):
        kinds += ("not following", "overwritten") + ("read-back",) * (
            signal.shown_by != signal.name
        )
        kinds += ("bad read-back",) * bool(signal.readback)
        kinds += ("cascade",) * bool(signal.cascade and signal.cascade.in_cascade)
    kinds += ("limit not held", "unprotected") * getattr(signal, "has_limits", False)
    return kinds + ("lost",) * (not signal.critical)
