"""Modes and fail-safe decisions: samples and commands in, writes and events out. No I/O, no clock.

These hold at all times:

- No actuator is written while the PLC withholds its permit, and no tag at all in shadow.
- Nothing is written while waiting for the devices.
- Every write is finite and within the magnitude limits. Only `safe` ignores the rate limits.
- After a change of mode or gains, an interruption or a move by something else, control starts from
  the values that the device holds, never from remembered ones.
- A bad cycle writes no command and no heartbeat, and leaves the integrator alone.
  `max_bad_cycles` in a row trip, but not while waiting or tracking.
- Only a reset leaves the tripped mode, or `resume_after` if bad cycles caused the trip.
"""

import logging
import math
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.controller import Controller
from mimoloop.controller_file import gains_fingerprint
from mimoloop.device import Sample
from mimoloop.errors import InputError
from mimoloop.loop import Loop
from mimoloop.runtime.alarms import Alarm, Alarms
from mimoloop.runtime.events import Event, Journal
from mimoloop.runtime.handover import Handover
from mimoloop.runtime.modes import REMEDIES, TRANSITIONS, Mode, Trigger
from mimoloop.runtime.screening import Fault, Screen
from mimoloop.runtime.setpoints import Setpoints
from mimoloop.runtime.steering import Steering
from mimoloop.schema import suggestion


class Writes(NamedTuple):
    """Values for tags, by name."""

    outputs: Mapping[str, float] = MappingProxyType({})
    in_order: bool = False


_NOTHING = Writes()
_IN_CONTROL = (Mode.AUTO, Mode.MANUAL)


class Supervisor:
    """Each cycle calls `decide`, `signal` and `conclude`, and makes the writes of the first two.

    Without a controller there is no auto.
    """

    def __init__(
        self, loop: Loop, controller: Controller | None, *, auto: bool = False, shadow: bool = False
    ) -> None:
        self._loop, self._journal = loop, Journal()
        self._alarms = Alarms(loop, self._journal)
        self._screen, self._handover = Screen(loop), Handover(loop, shadow)
        self._setpoints = Setpoints(loop, self._alarms)
        self._steering = Steering(loop, controller, self._journal, self._alarms)
        self._measurements = [signal.name for signal in loop.measurements]
        self._actuators = [signal.name for signal in loop.actuators]
        self._safe = {a.name: a.safe for a in loop.actuators if isinstance(a.safe, float)}
        self._parting = self._safe  # what is written on leaving
        self._started_in_auto = self._wants_auto = auto and self._require_controller()
        self._device_up = self._entering_auto = False
        self._fault: Fault | None = None  # of the cycle under way
        self._bad_in_a_row = 0
        self._time, self._good_since = 0.0, math.inf

        self.mode = Mode.WAITING
        self.trip_reason, self.trip_may_end = "", False  # by `resume_after`
        self.sample = Sample({})  # the last one, with every quality set

    @property
    def setpoints(self) -> Array:
        """The set points that were asked for."""
        return self._setpoints.targets

    @property
    def working_setpoints(self) -> Array:
        """What the law follows: the same, except along a ramp of `setpoint_rate`."""
        return self._setpoints.working

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The alarms that are on."""
        return tuple(self._alarms.active.values())

    @property
    def fault(self) -> str:
        """Why the last cycle was bad; empty if it was not."""
        return "" if self._fault is None else self._fault.cause

    @property
    def permitted(self) -> bool:
        """Whether the actuators may be written."""
        return self._handover.permitted

    @property
    def manual_actuator(self) -> str | None:
        """The actuator that is in manual by itself, if any."""
        return self._steering.alone

    @property
    def manual_targets(self) -> dict[str, float]:
        """For each actuator that is running in manual, where it is or is being moved to."""
        targets = self._steering.targets().items() if self.mode in _IN_CONTROL else ()
        return {n: x for n, x in targets if self.mode is Mode.MANUAL or n == self.manual_actuator}

    @property
    def auto_pending(self) -> bool:
        """Whether it will go to auto by itself: with the device, the permit, or `resume_after`."""
        resumes = self.trip_may_end and self._loop.resume_after is not None
        waits = resumes if self.mode is Mode.TRIPPED else self.mode not in _IN_CONTROL
        return waits and self._wants_auto

    @property
    def auto_overruled(self) -> bool:
        """Whether it was started in auto, and an operator has chosen manual since."""
        return self._started_in_auto and not self._wants_auto

    @property
    def shares(self) -> dict[str, dict[str, float]]:
        """For each actuator in auto: the law's `Shares` of its output, by their names."""
        return self._steering.shares() if self.mode is Mode.AUTO else {}

    @property
    def leaves_safe(self) -> bool:
        """Whether leaving now would write `safe`, and not the values of `leave_at`."""
        return self._parting is self._safe or self.mode is Mode.TRIPPED

    # Commands. One that is refused raises `InputError` and changes nothing.

    def switch_to_auto(self) -> None:
        """Hand all the actuators to the control law."""
        self._require_controller()
        self._command(Trigger.AUTO)
        self._wants_auto = True

    def switch_to_manual(self, actuator: str | None = None) -> None:
        """Hold the actuators where they are; or in auto just one, if that case was verified."""
        if actuator is None:
            self._command(Trigger.MANUAL)
            self._wants_auto = False
            self._steering.hold()
            return
        _index(actuator, self._actuators)
        if self.mode is not Mode.AUTO or self.manual_actuator not in (None, actuator):
            remedy = "Switch to auto first, or the whole loop to manual."
            raise InputError("command", actuator, "the others are not all in auto", remedy)
        self._steering.leave_alone(actuator)
        self._journal.add("operator", f"{actuator} switched to manual")

    def reset(self) -> None:
        """Leave a trip, for manual."""
        self._command(Trigger.RESET)
        self._wants_auto = False
        self._leave_trip()

    def trip(self, reason: str = "", *, may_end: bool = False) -> None:
        """Trip now, until a reset or, if it `may_end`, until `resume_after`."""
        if self.mode is Mode.TRIPPED:
            self.trip_may_end &= may_end
            return
        mode = self._after(Trigger.TRIP)
        self.trip_reason, self.trip_may_end = str(reason) or "a command", may_end
        self._good_since = math.inf
        self._enter(mode)

    def set_setpoint(self, name: str, value: float) -> None:
        """Move a measurement's set point."""
        index = _index(name, self._measurements)
        before = self.setpoints[index]
        self._setpoints.set(index, _number(name, value))
        self._journal.add("operator", f"set point of {name} from {before:g} to {value:g}")

    def set_output(self, name: str, value: float) -> None:
        """Move an actuator that is in manual to a value, no faster than its rate limit."""
        index = _index(name, self._actuators)
        if name not in self.manual_targets:
            remedy = "Switch to manual, and wait for one good cycle."
            raise InputError("command", name, "the loop is not running in manual", remedy)
        self._check_output(name, value)
        self._steering.aim(index, value)
        self._journal.add("operator", f"output {name} to {value:g}")

    def swap(self, controller: Controller) -> None:
        """Carry on with other gains, without a bump."""
        self._steering.configure(controller, self.manual_actuator)
        self._journal.add(
            "operator",
            f"gains swapped for those in {controller.source} ({gains_fingerprint(controller)})",
        )

    def leave_at(self, outputs: Mapping[str, float]) -> None:
        """Write these in place of `safe` on leaving. After a trip they only replace "hold"."""
        for name, value in outputs.items():
            self._check_output(name, value)
        self._parting = dict(outputs)

    # The cycle.

    def decide(self, sample: Sample, time: float) -> Writes:
        """What the actuators get in answer to this sample. The time is in the loop's unit."""
        self.sample, self._fault = self._screen.apply(sample, time)
        readings, self._time = self.sample.readings, time
        self._handover.read_permit(readings)
        not_ready = self._setpoints.read_tags(readings)
        if stopped := self._handover.plc_fault(readings, time):
            self._fault = self._fault or Fault(stopped, stopped)
        if not_ready:
            self._fault = self._fault or Fault(not_ready, "set point")
        if not self._device_up:
            answered = self.sample.link_failure is None
            self._device_up = answered and self._handover.plc_seen_running and not not_ready
        if self.mode not in _IN_CONTROL or not self._handover.permitted:
            self._follow_permit(cautious=self._loop.handover is not None)

        writes = _NOTHING
        if self.mode in _IN_CONTROL and self._fault is None:
            try:
                writes = Writes(self._move())
            except FloatingPointError as error:
                self._fault = Fault(str(error), str(error))
        if self.mode is not Mode.AUTO:
            self._setpoints.skip_ramps()
        self._alarms.check(readings, self._setpoints.working, self.mode is Mode.AUTO)
        if self._fault is not None:
            self._trip_if_due(self._fault)
        return self.safe_writes() if self.mode is Mode.TRIPPED else writes

    def signal(self, write_failure: str = "") -> Writes:
        """The heartbeat and the status, once the actuators have been written or have failed."""
        if write_failure:
            self._write_failed(write_failure)
        if self._loop.handover is None or self.mode is Mode.WAITING:
            return _NOTHING
        healthy = self._fault is None
        # After a bad cycle the status goes out as `safe` does, however old the sample is.
        return Writes(self._handover.signals(self.mode, healthy), in_order=not healthy)

    def conclude(self, write_failure: str = "") -> list[Event]:
        """End the cycle, and hand over the events since the last one."""
        if write_failure and self._fault is None:
            self._write_failed(write_failure)
        fault, counts = self._fault, self.mode in _IN_CONTROL
        self._bad_in_a_row = self._bad_in_a_row + 1 if fault and counts else 0
        if fault is None:
            self._journal.no_fault()
        elif self.mode is Mode.WAITING:
            self._journal.fault(f"waiting for the device: {fault.cause}", fault.identity)
        else:
            self._journal.fault(f"bad cycle: {fault.cause}", fault.identity)
        if self.mode is Mode.TRIPPED:
            self._resume_if_due()
        return self.take_events()

    def take_events(self) -> list[Event]:
        """The events that have not been handed over yet."""
        return self._journal.take()

    def safe_writes(self, sample: Sample | None = None) -> Writes:
        """The safe values, if the permit allows them: in this sample, or else in the last one."""
        if sample is not None:
            self._handover.read_permit(self._screen.apply(sample, self._time)[0].readings)
        if not self.permitted or self.mode in (Mode.WAITING, Mode.TRACKING):
            return _NOTHING
        outputs = self._parting
        if self.mode is Mode.TRIPPED:
            both = outputs | self._safe
            outputs = {name: both[name] for name in self._actuators if name in both}
        self._steering.note_safe(outputs)
        return Writes(outputs, in_order=True)

    def farewell(self) -> Writes:
        """What tells the PLC that the runtime has stopped."""
        return Writes(self._handover.signals("stopped", healthy=False), in_order=True)

    def _require_controller(self) -> bool:
        if self._steering.controller is None:
            raise InputError("command", "auto", "there is no controller", "Give one.")
        return True

    def _check_output(self, name: str, value: float) -> None:
        signal = self._loop.actuators[_index(name, self._actuators)]
        if not (math.isfinite(_number(name, value)) and signal.admits(value)):
            remedy = f"Give a value from {signal.limits[0]:g} to {signal.limits[1]:g}."
            raise InputError("command", name, f"the output {value:g} is refused", remedy)

    def _move(self) -> dict[str, float]:
        readings, auto = self.sample.readings, self.mode is Mode.AUTO
        measured = np.array([readings[name].value for name in self._measurements])
        if self._entering_auto:
            self._entering_auto = False
            self._setpoints.start_from(measured)
        elif auto:
            self._setpoints.advance()
        working, reconnected = self._setpoints.working, self.sample.reconnected
        return self._steering.move(
            readings, working, measured, auto, self._bad_in_a_row, reconnected
        )

    def _follow_permit(self, cautious: bool) -> None:
        """Take or give up the actuators. If `cautious`, they are taken only in a good cycle."""
        mode = self.mode
        if mode is Mode.WAITING and self._device_up:
            mode = TRANSITIONS[mode, Trigger.DEVICE_UP]
        if not self.permitted:
            self._steering.let_go()
            if mode in _IN_CONTROL:
                mode = TRANSITIONS[mode, Trigger.WITHHELD]
                self._wants_auto &= self._started_in_auto
        elif mode is Mode.TRACKING and not (cautious and self._fault):
            mode = TRANSITIONS[mode, Trigger.PERMITTED]
            mode = TRANSITIONS[mode, Trigger.AUTO if self._wants_auto else Trigger.MANUAL]
        self._enter(mode)

    def _write_failed(self, cause: str) -> None:
        """It is told even beside a bad reading, since it may be `safe` that was not written."""
        earlier = self._fault
        if earlier is None:
            self._fault = Fault(f"a write failed: {cause}", cause)
            self._trip_if_due(self._fault)
        else:
            both = f"{earlier.cause}; and a write failed: {cause}"
            self._fault = Fault(both, (earlier.identity, cause))

    def _trip_if_due(self, fault: Fault) -> None:
        count = self._bad_in_a_row + 1
        if self.mode in _IN_CONTROL and count >= self._loop.max_bad_cycles:
            self.trip(f"{count} bad cycle(s) in a row; the last: {fault.cause}", may_end=True)

    def _resume_if_due(self) -> None:
        self._good_since = math.inf if self._fault else min(self._good_since, self._time)
        wait = self._loop.resume_after if self.trip_may_end else None
        if wait is not None and self._time - self._good_since >= wait * (1 - 1e-9):
            self._journal.add(
                "mode", f"resuming after {wait:g} {self._loop.time_unit} without fault"
            )
            self.mode = self._after(Trigger.RESET)
            self._leave_trip()

    def _leave_trip(self) -> None:
        self.trip_reason = ""
        self._follow_permit(cautious=False)

    def _command(self, trigger: Trigger) -> None:
        mode = self._after(trigger)
        self._journal.add("operator", f"command: {trigger}")
        if self.manual_actuator is not None:
            self._steering.leave_alone(None)
        if trigger is Trigger.RESET:
            self.mode = mode  # which is only passed through
        else:
            self._enter(mode)

    def _after(self, trigger: Trigger) -> Mode:
        if (self.mode, trigger) not in TRANSITIONS:
            problem = f"is refused in mode {self.mode}"
            raise InputError("command", trigger, problem, REMEDIES[self.mode])
        return TRANSITIONS[self.mode, trigger]

    def _enter(self, mode: Mode) -> None:
        if mode is self.mode:
            return
        if mode is Mode.TRIPPED:
            action = "the safe values are" if self._safe else "nothing is"
            end = " or `resume_after`" if self._loop.resume_after and self.trip_may_end else ""
            message = f"tripped after {self.trip_reason}. Until a reset{end}, {action} written"
            self._journal.add("mode", message, logging.ERROR)
        elif mode is Mode.TRACKING and self.mode in _IN_CONTROL:
            self._journal.add("mode", "mode tracking: the PLC withdrew its permit", logging.WARNING)
        else:
            self._journal.add("mode", f"mode {mode}")
        self.mode, self._entering_auto, self._steering.engaged = mode, mode is Mode.AUTO, False


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise InputError("command", name, f"{value!r:.40} is not a number", "Give one.")
    return float(value)


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError("command", repr(name), "is not known", suggestion(str(name), names))
    return names.index(name)
