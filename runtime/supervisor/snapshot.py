"""What a run hands on to the next, whether it crashes, stops or restarts; and taking that up."""

import hashlib
import json
import logging
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT, PERMIT, PLC_HEARTBEAT
from mimoloop.config.tables.measurements import Measurement
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.actuator import AsLeft
from mimoloop.runtime.supervisor.contact import Restart, Stage
from mimoloop.runtime.supervisor.coverage import detuning_not_kept
from mimoloop.runtime.supervisor.engine import Engine
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.modes import Choices, Mode
from mimoloop.runtime.supervisor.setpoints import Source

STOP_AND_START = "Stop the loop, and start it anew."


class _Values(BaseModel):
    """Unknown keys are passed over, so that a restart can also go back to an earlier release."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)


class Setpoint(_Values):
    """`in_loop_file` was the file's own: its `setpoint` if `stated`, or its `nominal`."""

    value: float
    unit: str
    in_loop_file: float
    source: Source = "operator"
    stated: bool = False

    def is_overruled_by(self, signal: Measurement) -> bool:
        """Rule 16. Only an edit of `setpoint` itself does that, or of the unit."""
        edited = (self.stated or signal.setpoint is not None) and not signal.setpoint_tag
        return signal.unit != self.unit or (edited and signal.initial_setpoint != self.in_loop_file)


class Snapshot(_Values):
    """Rule 9. With a `heartbeat` it is of a run that had the devices until just now."""

    trip: str = ""
    trip_may_end: bool = False
    manual: bool = False  # these three are an operator's choices
    auto: bool = False
    manual_actuator: str | None = None
    detune: float = 1.0
    setpoints: dict[str, Setpoint] = Field(default_factory=dict)  # those in force
    goals: dict[str, Setpoint] = Field(
        default_factory=dict
    )  # the limits and targets that were moved

    heartbeat: int | None = None  # the last that was written
    wiring: dict[str, str] = Field(default_factory=dict)  # to which all the rest refers
    plc_runs: bool = False
    in_control: bool = False  # whether the actuators were ours, be it for `safe`
    in_auto: bool = True
    actuators: dict[str, AsLeft] = Field(default_factory=dict)
    ramps: dict[str, float] = Field(default_factory=dict)  # the working set points
    lost: str | None = None  # the signal that the gains in use are named for, if any is lost
    lost_by: str = ""
    also_lost: dict[str, str] = Field(default_factory=dict)  # the others, with their causes
    frozen: dict[str, float] = Field(default_factory=dict)
    scheduled_at: dict[str, float] = Field(default_factory=dict)  # by what the gains follow

    def after_a_stop(self, made_safe: bool) -> Self:
        """A choice of auto is forgotten, and once the actuators are safe so is one of manual."""
        rest = {"manual": False, "manual_actuator": None} if made_safe else {}
        return self.model_copy(update={"auto": False} | rest)

    def rewired_in(self, loop: Loop) -> set[str]:
        """The tags that are new, gone, somewhere else, or in other units."""
        return {name for name, _ in self.wiring.items() ^ _wiring_of(loop).items()}


class TakenUp(NamedTuple):
    """What an operator should know of it; and what the new files have made impossible."""

    notes: list[Event]
    not_kept: list[InputError]


def snapshot_of(engine: Engine, warm: bool) -> Snapshot:
    """A `warm` one is for a restart, and has all that is known of the plant."""
    loop, choices, regulator, trip = engine.loop, engine.choices, engine.regulator, engine.trip
    signals, given = (
        regulator.signals,
        (regulator.setpoints.targets.tolist(), regulator.setpoints.sources),
    )
    snapshot = Snapshot(
        trip=trip.reason if trip else "",
        trip_may_end=bool(trip and trip.may_end),
        manual=choices.mode is Mode.MANUAL,
        auto=choices.mode is Mode.AUTO,
        manual_actuator=choices.manual_actuator,
        detune=regulator.sets.asked,
        setpoints={
            signal.name: Setpoint(
                value=value,
                unit=signal.unit,
                in_loop_file=signal.initial_setpoint,
                source=source,
                stated=signal.setpoint is not None,
            )
            for signal, value, source in zip(loop.measurements, *given, strict=True)
            if signal.has_setpoint
            and not (
                signal.setpoint_tag and math.isnan(signals.value(signal.name + Suffix.SETPOINT))
            )
        },
        goals={
            name: Setpoint(
                value=value,
                unit=goal.signal.unit,
                in_loop_file=goal.value,
                source="PLC" if goal.tag else "operator",
            )
            for name, goal in loop.goals.items()
            if (value := regulator.goals.values[name]) != goal.value
        },
    )
    if not warm or engine.contact.stage is not Stage.MADE:
        return snapshot
    heartbeats, scheduling = engine.contact.heartbeats, regulator.scheduling
    causes = {name: signals.watches[name].cause for name in signals.lost}
    lost = regulator.coverage.without if causes else None
    plant = {
        "heartbeat": heartbeats.count,
        "wiring": _wiring_of(loop),
        "plc_runs": heartbeats.plc_runs,
        "in_control": engine.has_actuators,
        "in_auto": engine.mode is Mode.AUTO,
        "actuators": {name: a.as_left(engine.time) for name, a in regulator.actuators.items()},
        "ramps": regulator.setpoints.ramps(),
        "lost": lost,
        "lost_by": causes.pop(lost or "", ""),
        "also_lost": causes,
        "frozen": signals.quality.frozen(signals.spoilt),
        "scheduled_at": {scheduling.schedule.on: scheduling.value} if scheduling else {},
    }
    return snapshot.model_copy(update=plant)


def take_up(engine: Engine, snapshot: Snapshot, restarted: bool) -> TakenUp:
    """Before the first cycle. In shadow, neither a choice of mode nor a trip is taken up."""
    taken = TakenUp([], [])
    if not engine.shadow:
        _take_up_choices(engine, snapshot, restarted, taken)
    if snapshot.detune != 1:
        _take_up_detuning(engine, snapshot.detune, taken)
    if snapshot.trip and not engine.shadow:
        engine.trip_now(snapshot.trip, snapshot.trip_may_end)
        still = f"the loop is still tripped from an earlier run, after {snapshot.trip}"
        taken.notes.append(Event("system", logging.ERROR, f"{still}. `mimoloop reset` clears it."))
    engine.events.take()  # none of that has happened just now
    for name, saved in snapshot.setpoints.items():
        _take_up_setpoint(engine, name, saved, restarted, taken)
    _take_up_goals(engine, snapshot.goals, taken)
    if snapshot.heartbeat is not None:
        taken.not_kept.extend(_renamed(engine.loop, snapshot))
        _take_up_losses(engine, snapshot, taken)
        _take_up_plant(engine, snapshot, snapshot.heartbeat, taken)
    return taken


def _take_up_choices(engine: Engine, snapshot: Snapshot, restarted: bool, taken: TakenUp) -> None:
    """Whatever is in doubt leads to manual."""
    mode = Mode.MANUAL if snapshot.manual else Mode.AUTO if snapshot.auto else None
    if not ((alone := snapshot.manual_actuator) or mode):
        return
    end = "before the restart" if restarted else "when the last run was cut off"
    what = f"an operator had chosen {f'manual for {alone}' if alone else mode} {end}"
    try:
        engine.regulator.sets.require(mode is Mode.AUTO, alone)
        engine.choose(Choices(mode, alone))
    except InputError as error:
        engine.choose(Choices(Mode.MANUAL))
        taken.not_kept.append(error)
        what += f", but {error.key}: {error.problem}"
    who = "the others start" if engine.choices.manual_actuator else "this one starts"
    level = logging.INFO if restarted else logging.WARNING
    taken.notes.append(Event("system", level, f"{what}, so {who} in {engine.wanted}"))


def _take_up_detuning(engine: Engine, factor: float, taken: TakenUp) -> None:
    """Someone has calmed the loop, so auto does not start by itself with more gain than that."""
    regulator, sets = engine.regulator, engine.regulator.sets
    if sets.controller is not None:  # or else it is a step test, which only hands it on
        regulator.detune(max(factor, sets.least_factor))
    sets.asked, text = factor, f"the gains stay detuned to {factor:g}"
    if sets.controller is not None and sets.factor != factor:
        taken.not_kept.append(error := detuning_not_kept(sets, factor))
        engine.start_mode = Mode.MANUAL
        engine.choose(Choices(Mode.MANUAL if engine.choices.mode is Mode.MANUAL else None))
        text = f"{error.problem}, so it starts in manual, with a factor of {sets.factor:g}"
    taken.notes.append(Event("system", logging.WARNING, text))


def _take_up_setpoint(
    engine: Engine, name: str, saved: Setpoint, restarted: bool, taken: TakenUp
) -> None:
    loop, regulator = engine.loop, engine.regulator
    signal = next((each for each in loop.measurements if each.name == name), None)
    obstacle = ""
    if signal is None:
        obstacle = "the loop has no such measurement"
    elif not signal.has_setpoint:
        obstacle = "the loop file now gives it none"
    elif saved.is_overruled_by(signal):
        obstacle = f"the loop file now gives {signal.initial_setpoint:g} {signal.unit}".strip()
    elif signal.setpoint_tag and not restarted:
        obstacle = "it now comes from a tag"
    elif obstacle := signal.refuses_setpoint(saved.value):
        remedy = "Move the set point first."
        taken.not_kept.append(InputError(loop.source, name, f"the set point {obstacle}", remedy))
    else:
        source = "operator" if saved.source == "PLC" and not signal.setpoint_tag else saved.source
        regulator.setpoints.put_in_force(loop.measurements.index(signal), saved.value, source)
        if signal.setpoint_tag:
            regulator.signals.watches[name + Suffix.SETPOINT].trusted = saved.value
        elif saved.value != signal.initial_setpoint:
            stays = f"the set point of {name} stays at {saved.value:g}"
            text = f"{stays}, in place of the loop file's {signal.initial_setpoint:g}"
            taken.notes.append(Event("system", logging.INFO, text))
        return
    level = logging.INFO if saved.source == "file" else logging.WARNING
    text = f"the last set point of {name}, {saved.value:g}, is not used: {obstacle}"
    taken.notes.append(Event("system", level, text))


def _take_up_goals(engine: Engine, goals: Mapping[str, Setpoint], taken: TakenUp) -> None:
    """Rule 16. An edit of its own value, or of the unit, overrules one that was moved."""
    kept = {}
    for name, saved in goals.items():
        if (goal := engine.loop.goals.get(name)) is None:
            obstacle = "the loop no longer has it"
        elif (goal.value, goal.signal.unit) != (saved.in_loop_file, saved.unit):
            obstacle = f"the loop file now gives {goal.value:g} {goal.signal.unit}".strip()
        elif not (obstacle := goal.refuses(saved.value)):
            kept[name] = saved.value
            continue
        text = f"the last {goal or name}, {saved.value:g}, is not used: {obstacle}"
        taken.notes.append(Event("system", logging.WARNING, text))
    for signal in engine.loop.signals:  # whose two limits may only be right together
        own = {name: x for name, x in kept.items() if engine.loop.goals[name].signal is signal}
        if own and (obstacle := engine.regulator.goals.put_in_force(own)):
            text = f"the last limits of {signal.name} are not used: {obstacle}"
            taken.notes.append(Event("system", logging.WARNING, text))
            kept = {name: value for name, value in kept.items() if name not in own}
    for goal, value in ((engine.loop.goals[name], value) for name, value in kept.items()):
        text = f"the {goal} stays at {value:g}, in place of the loop file's {goal.value:g}"
        taken.notes.append(Event("system", logging.INFO, text))


def _renamed(loop: Loop, snapshot: Snapshot) -> Iterator[InputError]:
    """Set points go by name, so a measurement with another's tag would lose that one's."""
    wiring, names = _wiring_of(loop), {snapshot.wiring.get(n): n for n in snapshot.setpoints}
    for signal in loop.measurements:
        old = names.get(wiring.get(signal.name, ""), signal.name)
        if old != signal.name and signal.name in snapshot.rewired_in(loop):
            saved = snapshot.setpoints[old]
            if saved.source == "operator" and saved.value != signal.initial_setpoint:
                problem = f"would lose the set point that it was given as {old}"
                remedy = f"Give it setpoint = {saved.value!r}."
                yield InputError(loop.source, signal.name, problem, remedy)


def _take_up_losses(engine: Engine, snapshot: Snapshot, taken: TakenUp) -> None:
    regulator, names = engine.regulator, [signal.name for signal in engine.loop.signals]
    causes = {snapshot.lost or "": snapshot.lost_by} | snapshot.also_lost
    causes = {name: cause for name, cause in causes.items() if name in names and cause}
    # Gains that were in use only because they were needed stay so; others need their reason.
    present = None if snapshot.lost in causes else snapshot.lost
    if coverage := regulator.sets.cover(causes, regulator.manual, present):
        for name, cause in causes.items():
            regulator.signals.lose(name, cause, coverage.gains)
        regulator.coverage = coverage._replace(number=-1)
        regulator.derive()
    elif controller := regulator.sets.controller:
        problem = f"cannot carry on without {', '.join(causes)}, which is lost now"
        taken.not_kept.append(InputError(controller.source, "", problem, "Wait until it is back."))


def _take_up_plant(engine: Engine, snapshot: Snapshot, heartbeat: int, taken: TakenUp) -> None:
    contact, regulator, rewired = engine.contact, engine.regulator, snapshot.rewired_in(engine.loop)
    same = rewired.isdisjoint([HEARTBEAT, PERMIT, *regulator.actuators])
    contact.restart = Restart.ACTUATORS if same else Restart.REWIRED
    contact.restart = contact.restart if snapshot.in_control else Restart.TRACKING
    engine.was_in_auto = snapshot.in_control and snapshot.in_auto
    contact.heartbeats.begin(heartbeat, snapshot.plc_runs and PLC_HEARTBEAT not in rewired)
    if contact.second_master is not None:
        contact.second_master.take_over_from(heartbeat, moved=HEARTBEAT in rewired)
    regulator.signals.quality.take_as_frozen(snapshot.frozen)
    ramps = snapshot.ramps.items()
    regulator.setpoints.left_at = {name: value for name, value in ramps if name not in rewired}
    if (scheduling := regulator.scheduling) and scheduling.schedule.signal not in rewired:
        scheduling.start_from(snapshot.scheduled_at.get(scheduling.schedule.on, scheduling.value))
    for name, actuator in regulator.actuators.items():
        left = snapshot.actuators.get(name)
        if name not in rewired:
            actuator.left = left if snapshot.in_control else None
        elif actuator.signal.write_only and left and left.command is not None:
            problem = "has another tag or unit, and cannot be read to see where it is"
            taken.not_kept.append(InputError(engine.loop.source, name, problem, STOP_AND_START))


def _wiring_of(loop: Loop) -> dict[str, str]:
    """For each tag, a digest of where it is and what its number means."""
    wiring = {}
    for name, point in loop.points.items():
        settings = loop.devices.get(point.device)
        device = settings and settings.model_dump(include={"url", "unit"})
        tag = point.tag.model_dump(exclude={"device", "bad_values"}, exclude_defaults=True)
        text = json.dumps([device, tag, point.signal and point.signal.unit], sort_keys=True)
        wiring[name] = hashlib.sha256(text.encode()).hexdigest()[:12]
    return wiring
