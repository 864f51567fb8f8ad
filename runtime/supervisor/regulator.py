"""Readings in, commands out: the rules that join the signals' statuses to the actuators' states.

- The gains in use follow from what is lost and what is in manual. A change of them is a takeover.
- An actuator that is lost and cannot be reached is cut off.
- While a slave that those gains need is out of cascade, auto moves nothing (rule 18).
- A sensor that is lost, or trips the loop, takes its slide with it (rule 11).
- A measurement that comes back into control does so along its ramp (rule 15).
"""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.control.law import Inputs
from mimoloop.device import NOT_READ, Quality, Reading, Sample
from mimoloop.roles import Role, Suffix
from mimoloop.runtime.supervisor.actuator_states import Change
from mimoloop.runtime.supervisor.alarms import RUN, Alarms
from mimoloop.runtime.supervisor.coverage import Coverage, GainSets
from mimoloop.runtime.supervisor.events import EventLog
from mimoloop.runtime.supervisor.goals import GoalsInForce
from mimoloop.runtime.supervisor.limiting import LimitWatch
from mimoloop.runtime.supervisor.outputs import Outputs
from mimoloop.runtime.supervisor.quick_start import QuickStart
from mimoloop.runtime.supervisor.scheduling import Scheduling
from mimoloop.runtime.supervisor.setpoints import Setpoints
from mimoloop.runtime.supervisor.signals import Signals, Watch
from mimoloop.runtime.supervisor.slides import slide_in

_new = tuple.__new__  # twice as quick as a named tuple's own, which every cycle feels


class Writes(NamedTuple):
    """Values for tags, by name. Those that are `apart` are written one by one, after the others."""

    outputs: Mapping[str, float] = MappingProxyType({})
    in_order: bool = False
    apart: tuple[str, ...] = ()


class Regulator:
    """It is told only whether the loop is in `auto`, and which actuator is in `manual` by itself.

    `on_takeover` is called when the law must take over anew through no fault of its own.
    """

    def __init__(
        self,
        loop: Loop,
        controller: Controller | None,
        events: EventLog,
        alarms: Alarms,
        on_takeover: Callable[[], None],
    ) -> None:
        self._loop, self._events, self._alarms = loop, events, alarms
        self._on_takeover = on_takeover
        self.signals, self.setpoints = Signals(loop, alarms, self.gains_without), Setpoints(loop)
        self.outputs = Outputs(loop, events, alarms)
        self.actuators = self.outputs.actuators
        self.quick_start = QuickStart(loop, self.actuators.values())
        self.goals, self.limiting = GoalsInForce(loop, alarms), LimitWatch(loop, alarms)
        schedule = loop.schedule
        self.scheduling = Scheduling(loop, schedule, self.signals, alarms) if schedule else None
        self._write_only = [signal.name for signal in loop.actuators if signal.write_only]
        self._masters = [each for each in self.actuators.values() if each.slave]
        stamps = [s.name + Suffix.NEW_VALUE * bool(s.new_value) for s in loop.measurements]
        self._stamps = stamps * any(signal.new_value for signal in loop.measurements)
        self._holding = [signal.name for signal in loop.actuators if signal.safe == "hold"]
        self._only_measurements = len(self.signals.columns) == len(loop.measurements)
        self.failed: set[str] = set()  # the actuators whose last write has
        self.auto = self._amiss = self._move_failed = False
        self.manual: str | None = None
        self.sets, self.coverage = GainSets(loop, controller), Coverage(-1)
        self.derive()

    # What is controlled.

    def gains_without(self, lost: Collection[str]) -> Controller | None:
        """Those that would be used, if any could."""
        coverage = self.sets.cover(lost, self.manual, self.coverage.without)
        return coverage and coverage.gains

    def use(self, sets: GainSets) -> None:
        """Carry on with other gains, which must do without all that is out."""
        self.sets, self.coverage = sets, self.coverage._replace(number=-1)
        self.derive()

    def detune(self, factor: float) -> None:
        """Scale the feedback of every set."""
        before = self.sets.factor
        self.outputs.retune(self.sets.detune(factor), factor / before)

    def derive(self) -> None:
        """After a change in what is lost, in manual or not following, or in the mode."""
        before, lost = self.coverage, self.signals.lost
        coverage = self.sets.cover(lost, self.manual, before.without, self.outputs.hindered)
        assert coverage is not None  # nothing is lost or goes to manual without gains for that
        local = [each.name for each in self._masters if each.is_local and self.auto]
        self.coverage = coverage = coverage.holding_for(self._loop, local)
        ramps_anew = before.too_few and not coverage.too_few and bool(self.setpoints.moves)
        if ramps_anew:
            self.setpoints.start_ramps_anew()
        others = (coverage.unprotected, coverage.held_by) != (before.unprotected, before.held_by)
        if ramps_anew or others or coverage.number != before.number:
            self.outputs.use(self.sets.tables, coverage)
            self._on_takeover()
        coverage.announce(self._loop, self._alarms, lost, self.auto)

    def left_at_safe(self) -> list[str]:
        """Rule 13. The actuators that are at `safe`, and that the gains in use may leave there."""
        gains, actuators = self.coverage.gains, self.actuators
        if gains is None:
            return []
        # With a measurement given up, the others can be held while any one actuator stays shut.
        free = self.coverage.given_up and len(gains.actuators) > len(gains.measurements)
        at_safe = {name: actuator.is_at_safe() for name, actuator in actuators.items()}
        for name in (name for name, known in at_safe.items() if known is None):
            at_safe[name] = name in self._write_only or any(at_safe.values())
        idle = {*self.coverage.idle, *self.signals.overridden}
        return [name for name in actuators if at_safe[name] and (free or name in idle)]

    # The cycle.

    def read(self, sample: Sample, time: float) -> None:
        """Settle each signal's status, and all that follows from that."""
        signals, setpoints = self.signals, self.setpoints
        for actuator in self._masters:
            self._amiss |= actuator.read_flags(sample.readings, time)
        amiss = signals.update(sample, time, self.outputs.hindered)
        if amiss or self._amiss:
            self._amiss = amiss
            self._follow_losses()
        if setpoints.tags:
            setpoints.follow_tags(signals)
        if self.goals.tags:
            self.goals.follow_tags(signals)
        if setpoints.trials:
            setpoints.end_trials(time)

    def move(self, time: float, received: float) -> Writes:
        """The commands of a good cycle in manual or auto."""
        outputs, signals = self.outputs, self.signals
        inputs = self._inputs() if self.auto else None
        commands = (
            {}
            if inputs is None or self.coverage.held_by
            else outputs.by_law(inputs, time, received)
        )
        if len(commands) == len(self.actuators) and not self._move_failed:
            return _new(Writes, (commands, False, ()))
        lost = signals.lost
        cut_off = [n for n in lost if n in self.actuators and signals.cannot_reach(n, time)]
        commands = outputs.with_the_others(commands, inputs, self.manual, cut_off, time)
        # After a failed move, each one that the loop could do without shows whether it is to blame.
        suspects = [n for n in commands if self._move_failed and self.gains_without([*lost, n])]
        return Writes(commands, False, tuple(n for n in commands if n in lost or n in suspects))

    def shown(self, sample: Sample, shadow: bool, received: float) -> Sample:
        """With the slaves' flags as 1 or 0, and what write-only actuators were last told.

        In shadow it also has what the law would write.
        """
        readings, told = sample.readings, dict[str, Reading]()
        for name, slave in ((each.name, each.slave) for each in self._masters if each.slave):
            told |= {f"{name}.{flag}": Reading(float(x)) for flag, x in slave.flags.items()}
        for name in self._write_only:
            if readings[name] is NOT_READ and not math.isnan(last := self.actuators[name].command):
                told[name] = Reading(last)
        if shadow:
            with suppress(FloatingPointError):
                told |= self.outputs.in_shadow(
                    self._inputs(), readings, self.signals.time, received
                )
        return sample._replace(readings={**readings, **told})

    def with_goals(self, sample: Sample, running: bool) -> Sample:
        """With the goals in force, and which limits the law is at if it is `running`."""
        state = self.outputs.law_state if running else None
        self.limiting.observe(state, self.coverage, self.goals.values, self.signals)
        shown = self.goals.values | self.limiting.flags
        return sample._replace(
            readings={**sample.readings, **{n: Reading(x) for n, x in shown.items()}}
        )

    def confirm(self, writes: Writes, failure: str, refusals: Mapping[str, str]) -> str:
        """Why these writes have failed; empty if they have not, or only for what can be spared."""
        spared = (
            bool(refusals) and not (failure or writes.in_order) and self.signals.spare(refusals)
        )
        one_by_one = spared or (writes.in_order and not failure)
        if not spared:
            failure = "; ".join(dict.fromkeys(filter(None, [failure, *refusals.values()])))
        failed = refusals.keys() if one_by_one or not failure else writes.outputs.keys()
        for name in writes.outputs:
            self.actuators[name].confirm(name not in failed, writes.in_order and not refusals)
            (self.failed.add if name in failed else self.failed.discard)(name)
            if name not in failed:
                self.signals.refusals.pop(name, None)
        if spared:
            self._follow_losses()
        if len(writes.outputs) > spared * len(failed):
            self._alarms.set(RUN, "write", failure)
            self._move_failed = bool(failure) and not writes.in_order
            if failure:
                self.outputs.undo()
        return failure

    # What the mode does to the actuators.

    def release(self) -> None:
        """The PLC has them."""
        self.outputs.change(Change.RELEASED)
        self.signals.refusals.clear()

    def trip(self) -> None:
        """Those that hold are not left where the failed sensors have taken them."""
        for watch in self.signals.suspects:
            self._take_back(watch, self._holding)

    def tripped(self, safe: Mapping[str, float], time: float) -> Writes:
        """These safe values, and the next move of any other actuator that is on its way back."""
        signals, commands = self.signals, {}
        if self._holding and self.outputs.remembers(time):  # two sensors can die together
            for watch in signals.suspects:
                if watch.channel.name in signals.newly_spoilt:
                    self._take_back(watch, self._holding)
        for name, actuator in self.actuators.items():
            cut_off = signals.cannot_reach(name)
            actuator.change(Change.CUT_OFF if cut_off else Change.TRIPPED)
            if name in safe:
                commands[name] = safe[name]
            elif actuator.is_local:
                if not (cut_off or math.isnan(working := actuator.in_local())):
                    commands[name] = working
            elif not cut_off and (move := actuator.way_back(time)):
                commands[name] = actuator.within_reach(actuator.command + move)
        # Only a write of its own tells of a move back, or of one that cannot be read.
        blind = any(self.actuators[n].command != safe[n] for n in self._write_only if n in safe)
        return Writes(commands, True, tuple(commands) if blind or commands.keys() - safe else ())

    def _follow_losses(self) -> None:
        signals = self.signals
        while signals.newly_lost:
            self._take_back(signals.newly_lost.pop(), self.actuators)
        for name in signals.lost:
            if name in self.actuators and signals.cannot_reach(name, signals.time):
                self.actuators[name].change(Change.CUT_OFF)
        self.derive()

    def _take_back(self, watch: Watch, among: Collection[str]) -> None:
        (name, role, *_), signals = watch.channel, self.signals
        if role not in (Role.PV, Role.DV) or name not in signals.spoilt:
            return
        n = signals.columns[name]
        good = [(time, float(all_[n])) for time, all_ in signals.history if not math.isnan(all_[n])]
        setpoints = self.outputs.setpoints_followed(n) if role is Role.PV else []
        setpoints = [each for each in setpoints if not math.isnan(each[1])]
        failure = signals.spoilt[name].quality
        if slide := slide_in(good, setpoints, self._loop.sensors[n], failure, self._loop):
            watch.trusted = slide.value
            moved = [
                each for each in self.sets.moved_by(name, self.coverage.number) if each in among
            ]
            self._on_takeover()
            if positions := self.outputs.take_back(slide, role, moved, signals.time):
                back = ", ".join(f"{each} to {position:g}" for each, position in positions.items())
                slid = f"{name} went from {slide.value:g} to {slide.end:g} just before it failed"
                slid = f"{name} froze at {slide.end:g}" if failure is Quality.FROZEN else slid
                self._events.add("fault", f"{slid}, so that is taken back: {back}", logging.WARNING)

    def _inputs(self) -> Inputs:
        signals, setpoints, coverage = self.signals, self.setpoints, self.coverage
        measured, disturbances, at = signals.history[-1][1], None, 0.0
        goals = stamps = None
        if not self._only_measurements:
            count = len(self._loop.measurements)
            measured, disturbances = measured[:count], measured[count : len(self._loop.sensors)]
            if held := [signals.columns[name] - count for name in signals.held_disturbances]:
                disturbances = disturbances.copy()
                disturbances[held] = math.nan
        if setpoints.moves:
            setpoints.advance(measured, coverage.given_up)
        if self.scheduling is not None:
            at = self.scheduling.follow(setpoints.working, coverage)
        if self.goals.values:
            goals, measured = self.goals.for_the_law(coverage.unprotected, measured)
        if self._stamps:
            stamps = np.array([signals.sample.readings[name].value for name in self._stamps])
        working = setpoints.working
        if self.quick_start.due:
            working = self.quick_start.setpoints(working, measured)
        inputs = working, measured, disturbances, at, coverage.number, 1, None, goals
        return _new(Inputs, (*inputs, stamps))
