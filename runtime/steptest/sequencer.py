"""The operator of a step test. Like the supervisor that it commands, it has no I/O and no clock."""

import logging
import math
from array import array
from collections.abc import Iterable

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.saturation import Limits
from mimoloop.device import Quality
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import StepPlan
from mimoloop.runtime.steptest.setpoint_steps import (
    SetpointSteps,
    beyond_the_law,
    not_obeying,
    obstacle,
    unable,
)
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.modes import IN_CONTROL, Mode

_READ = (Quality.GOOD, Quality.OUT_OF_RANGE)
_FROM_AUTO = np.array(math.nan)  # the targets, until a cycle has given the actuators to manual

_log = logging.getLogger(__name__)


class StepSequencer:
    """Give it each cycle until it is `done`. Leaving then writes the starting values.

    The test's time 0 is the first cycle in which the supervisor has the actuators. A test in
    closed loop goes to manual only for the way back, if that takes more than one move.
    """

    def __init__(self, plan: StepPlan, supervisor: Supervisor) -> None:
        self._plan, self._loop, self._supervisor = plan, plan.loop, supervisor
        self._names, self._limits = [s.name for s in plan.loop.actuators], Limits.of(plan.loop)
        self._signals = supervisor.engine.regulator.signals
        actuators = supervisor.engine.regulator.actuators
        self._slaves = {name: each.slave for name, each in actuators.items() if each.slave}
        self._stamps = {
            s.name + Suffix.NEW_VALUE: array("d") for s in plan.loop.measurements if s.new_value
        }
        self._numbers, self._origin = array("d"), math.nan
        self._start: Array = np.zeros(0)
        self._target: Array = self._start
        self._last: Array = self._start
        self._unmoved_by_others = np.ones(len(self._names), bool)
        self._ending, self._cause, self._device_failed = False, "", False
        self._steps: SetpointSteps | None = None
        if plan.closed_loop:
            self._steps = SetpointSteps(plan, supervisor.setpoints.tolist(), supervisor.goals)
            if not supervisor.auto_pending or supervisor.manual_actuator:
                problem = "an operator had chosen manual when the last run was cut off"
                raise InputError(plan.loop.source, "", problem, "`mimoloop reset` forgets that.")
        self.done = False
        supervisor.leave_at({})

    @property
    def has_begun(self) -> bool:
        """Whether the starting values are known."""
        return len(self._start) > 0

    def add(self, cycle: Cycle) -> None:
        """Record a cycle, and command the next."""
        if self.done or not (self.has_begun or self._begin(cycle)):
            return
        sample = round((cycle.time - self._origin) / self._loop.sample_time)
        if not (self._plan.closed_loop and self._ending):
            self._record(cycle, sample)
        for index, name in enumerate(self._names):
            self._last[index] = cycle.written.get(name, self._last[index])
        self._leave_alone([*self._signals.lost, *(n for n, s in self._slaves.items() if s.local)])
        if cycle.mode is Mode.AUTO and self._steps is not None:
            self._step_setpoints(self._steps, cycle, sample + 1)
        elif cycle.mode is Mode.MANUAL:
            self._follow(cycle)
            self._advance(cycle, sample + 1)
        else:
            reason = f"the loop tripped after {self._supervisor.trip_reason}"
            self._cause = reason if cycle.mode is Mode.TRIPPED else "the PLC withdrew its permit"
            self._device_failed = self.done = True

    def interrupt(self) -> None:
        """End early: within the rate limits, or at once if it is asked a second time."""
        hurry = self._ending or not self.has_begun
        self._end("it was interrupted")
        # The law may be making a move just now, so only the next cycle knows how far it is back.
        unsure = self._supervisor.mode is Mode.AUTO and np.isfinite(self._limits.move).any()
        self.done = hurry or (not unsure and self._can_return_at_once())

    def result(self, started: float, left: str = "") -> StepTest:
        """What was recorded. `left` says why the actuators were not left as they should be."""
        ends = [len(self._loop.measurements), len(self._loop.signals), len(self._loop.all_signals)]
        width = 1 + ends[2] + ends[0] * self._plan.closed_loop
        table = np.frombuffer(self._numbers).reshape(-1, width).copy()
        left = left if self.has_begun or not self._cause else ""  # it would only repeat the cause
        measurements, actuators, disturbances, setpoints = np.hsplit(table[:, 1:], ends)
        return StepTest(
            loop=self._loop,
            started=started,
            time=table[:, 0],
            measurements=measurements,
            actuators=actuators,
            disturbances=disturbances,
            setpoints=setpoints,
            new_values={name: np.array(values) for name, values in self._stamps.items()},
            ended_early="; ".join(filter(None, [self._cause, left])),
            device_failed=self._device_failed or bool(left),
        )

    def _begin(self, cycle: Cycle) -> bool:
        """A device or a permit is waited for. A sensor that has failed is not."""
        readings = [cycle.sample.readings[signal.name] for signal in self._loop.measurements]
        failed = not self._signals.link_failed and any(r.quality not in _READ for r in readings)
        local = cycle.mode in IN_CONTROL and any(slave.local for slave in self._slaves.values())
        decided = failed or cycle.written or local or self._out_of_range(cycle)
        if cycle.mode is Mode.TRACKING or not decided:
            return False
        lost = self._supervisor.lost and f"{self._supervisor.lost} is lost"
        fault = self._supervisor.fault
        own = self._out_of_range(cycle) if fault else self._obstacle(cycle) or self._too_far(cycle)
        if cause := own or fault or lost:
            self._cause, self.done = f"nothing was moved, since {cause}", True
            self._device_failed = not own
            return False
        self._last = np.array([cycle.written[name] for name in self._names])
        self._start = self._target = self._limits.clip(self._last)
        self._origin = cycle.time
        self._set_exit_outputs()
        found = ", ".join(f"{name} = {cycle.written[name]:g}" for name in self._names)
        _log.info("the test starts from %s", found)
        return True

    def _record(self, cycle: Cycle, sample: int) -> None:
        self._numbers.append(sample * self._loop.sample_time)
        self._numbers.extend(
            cycle.value(s.name) if cycle.sample.readings[s.name].quality in _READ else math.nan
            for s in self._loop.signals
        )
        for value, quality, *_ in (cycle.sample.readings[s.name] for s in self._loop.disturbances):
            self._numbers.append(value if quality is Quality.GOOD else math.nan)
        self._numbers.extend(cycle.setpoints.tolist() * self._plan.closed_loop)
        for name, stamps in self._stamps.items():
            stamps.append(cycle.value(name))

    def _step_setpoints(self, steps: SetpointSteps, cycle: Cycle, sample: int) -> None:
        supervisor = self._supervisor
        alarms = [(alarm.signal, alarm.kind) for alarm in supervisor.alarms]
        self._leave_alone(unruly := not_obeying(alarms))
        cause = self._obstacle(cycle) or obstacle(supervisor.lost, unruly)
        cause = cause or beyond_the_law(alarms)
        if cause or sample >= self._plan.stages[-1].end:
            self._end(cause)
        if not self._ending:
            for step in steps.due(sample, supervisor.goals):
                supervisor.set_setpoint(*step)
        elif self._can_return_at_once() or not cycle.written:
            self.done = True
        else:
            supervisor.switch_to_manual()
            self._target = _FROM_AUTO

    def _leave_alone(self, names: Iterable[str]) -> None:
        for name in set(self._names).intersection(names):
            self._unmoved_by_others[self._names.index(name)] = False
            self._set_exit_outputs()

    def _follow(self, cycle: Cycle) -> None:
        """An actuator that something else moves or holds is left to that."""
        if self._target is _FROM_AUTO:
            if not cycle.written:
                return
            self._set_targets(self._start)
        targets, stuck = self._supervisor.manual_targets, self._supervisor.not_following
        for index, name in enumerate(self._names):
            if self._unmoved_by_others[index] and (
                name in stuck or targets[name] != self._target[index]
            ):
                self._leave_alone([name])
                if name in stuck:  # and it must not set off for its step when it is released
                    held, signal = cycle.sample.readings[name].value, self._loop.actuators[index]
                    if not self._signals.cannot_reach(name):
                        self._supervisor.set_output(name, float(np.clip(held, *signal.limits)))
                    self._end(f"{name} does not follow")
                else:
                    self._end(f"something else moved {name}, which stays there")

    def _advance(self, cycle: Cycle, sample: int) -> None:
        if (cause := self._obstacle(cycle)) or sample >= self._plan.stages[-1].end:
            self._end(cause)
        if self._ending:
            self._set_targets(self._start)
            self.done = self._can_return_at_once() or not cycle.written
        elif cycle.written:
            self._set_targets(self._limits.clip(self._start + self._plan.stage_at(sample).changes))

    def _out_of_range(self, cycle: Cycle) -> str:
        guards = (*self._loop.measurements, *self._plan.other_guards)
        readings = {signal.name: cycle.sample.readings[signal.shown_by] for signal in guards}
        return self._plan.out_of_range(
            {n: r.value for n, r in readings.items() if r.quality in _READ}, self._supervisor.goals
        )

    def _obstacle(self, cycle: Cycle) -> str:
        """Why a test in either kind of loop cannot go on; empty if it can."""
        ages = {s.name: self._supervisor.age(s.shown_by) for s in self._plan.other_guards}
        slaves = [(name, each.local, each.limited) for name, each in self._slaves.items()]
        return self._out_of_range(cycle) or self._plan.unwatched(ages) or unable(slaves)

    def _too_far(self, cycle: Cycle) -> str:
        """Why an actuator's own steps would end a test in open loop; empty if they would not."""
        if self._plan.closed_loop or not cycle.written.keys() >= {*self._names}:
            return ""
        start = self._limits.clip(np.array([cycle.written[name] for name in self._names]))
        for stage in self._plan.stages:
            for name, value in zip(
                self._names, self._limits.clip(start + stage.changes), strict=True
            ):
                lowest, highest = self._plan.ranges.get(name, (-math.inf, math.inf))
                if not lowest <= value <= highest:
                    return f"a step would take {name} to {value:g}, which its own range forbids"
        return ""

    def _end(self, cause: str) -> None:
        if not self._ending:
            self._ending, self._cause = True, cause
            if self.has_begun and self._supervisor.mode is Mode.MANUAL:
                self._set_targets(self._start)

    def _can_return_at_once(self) -> bool:
        return bool(
            np.all((np.abs(self._last - self._start) <= self._limits.move)[self._unmoved_by_others])
        )

    def _set_targets(self, target: Array) -> None:
        """Not after a bad cycle, when an actuator may refuse the command."""
        if self._supervisor.fault:
            return
        for index in np.flatnonzero(self._unmoved_by_others & (target != self._target)):
            self._supervisor.set_output(self._names[index], float(target[index]))
        self._target = target

    def _set_exit_outputs(self) -> None:
        each = zip(self._names, self._start.tolist(), self._unmoved_by_others, strict=True)
        self._supervisor.leave_at({name: value for name, value, ours in each if ours})
