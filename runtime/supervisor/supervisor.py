"""The supervisor's commands and its cycle. The package's own docstring is the map."""

import logging
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import verified_set
from mimoloop.config.points import HEARTBEAT, PERMIT, PLC_HEARTBEAT
from mimoloop.control.controller import Controller
from mimoloop.device import NOT_READ, Quality, Reading, Sample
from mimoloop.errors import InputError, suggestion
from mimoloop.runtime.supervisor.alarms import RUN, Alarm, Alarms
from mimoloop.runtime.supervisor.bad_cycles import BadCycles
from mimoloop.runtime.supervisor.disturbances import Disturbances
from mimoloop.runtime.supervisor.events import Event, EventLog
from mimoloop.runtime.supervisor.following import Following
from mimoloop.runtime.supervisor.heartbeats import Heartbeats
from mimoloop.runtime.supervisor.losses import Losses
from mimoloop.runtime.supervisor.modes import (
    IN_CONTROL,
    OWNERS,
    REMEDIES,
    TRANSITIONS,
    Choices,
    FirstContact,
    Mode,
    Owner,
    Trigger,
)
from mimoloop.runtime.supervisor.outputs import Measured, Outputs
from mimoloop.runtime.supervisor.permit import Permit, PermitMonitor
from mimoloop.runtime.supervisor.scheduling import Scheduling
from mimoloop.runtime.supervisor.second_master import SecondMaster
from mimoloop.runtime.supervisor.setpoints import Setpoints
from mimoloop.runtime.supervisor.shadow import Shadow
from mimoloop.runtime.supervisor.signal_quality import Fault, SignalQuality
from mimoloop.runtime.supervisor.standing import Standing, Succession, wiring_of


class Writes(NamedTuple):
    """Values for tags, by name. Those that are `apart` are written one by one, after the others."""

    outputs: Mapping[str, float] = MappingProxyType({})
    in_order: bool = False
    apart: tuple[str, ...] = ()


@dataclass
class _Trip:
    reason: str
    may_end: bool  # by `resume_after`
    good_since: float = math.inf


_NOTHING = Writes()
_USABLE = (Quality.GOOD, Quality.FORCED)  # of an actuator's tag
_NO_REFUSALS: Mapping[str, str] = MappingProxyType({})
_EXPIRED = "it has not been read for the handover's timeout, so no actuator is written"
# Looking up a member of an enum is slow in Python 3.11, and every cycle needs these.
_AUTO, _AWAITED, _MADE, _GIVEN = Mode.AUTO, FirstContact.AWAITED, FirstContact.MADE, Permit.GIVEN


class Supervisor:
    """Each cycle calls `decide`, `signal` and `conclude`, and makes the writes of the first two.

    Without a controller there is no auto. `on_command` is called after each command that is taken.
    """

    def __init__(
        self, loop: Loop, controller: Controller | None, *, auto: bool = False, shadow: bool = False
    ) -> None:
        self._loop, self._event_log = loop, EventLog()
        self._alarms = Alarms(loop, self._event_log)
        self._quality, self._heartbeats = SignalQuality(loop), Heartbeats(loop, shadow)
        self._setpoints = Setpoints(loop, self._alarms)
        self._bad_cycles = BadCycles(loop, self._alarms)
        self._outputs = Outputs(loop, controller, self._event_log, self._alarms)
        self._actuators = self._outputs.actuators
        self._losses = Losses(loop, self._actuators, self._alarms)
        self._losses.use(controller)
        self._disturbances = Disturbances(loop, self._alarms)
        self.scheduling = Scheduling(loop, loop.schedule, self._alarms) if loop.schedule else None
        self._measurements = [signal.name for signal in loop.measurements]
        self._write_only = [signal.name for signal in loop.actuators if signal.write_only]
        self._safe = {a.name: a.safe for a in loop.actuators if isinstance(a.safe, float)}
        self._exit_outputs: dict[str, float] | None = None  # in place of `safe`
        self._start_mode = Mode.AUTO if auto and self._require_controller() else Mode.MANUAL
        self.on_command: Callable[[], None] = lambda: None

        self.mode, self.contact, self.choices = Mode.WAITING, FirstContact.AWAITED, Choices()
        self.permit = PermitMonitor(loop, shadow)
        self._trip: _Trip | None = None
        self.rival = SecondMaster(loop) if self.permit.is_read else None
        self.succession: Succession | None = None
        self._held_back = False  # by another run, or while one is looked for
        self._shadow = Shadow(loop, controller, self._setpoints) if shadow and controller else None

        # Of the cycle under way, or else the last one.
        self.sample = Sample({})  # with every quality set
        self._time, self._writes = 0.0, _NOTHING
        self._fault: Fault | None = None

    @property
    def setpoints(self) -> Array:
        """The set points that were asked for."""
        return self._setpoints.targets

    @property
    def working_setpoints(self) -> Array:
        """What the law follows: the same, except in a test or along a ramp of `setpoint_rate`."""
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
    def trip_reason(self) -> str:
        """Empty unless the loop has tripped."""
        return "" if self._trip is None else self._trip.reason

    @property
    def trip_may_end(self) -> bool:
        """Whether there is a trip that `resume_after` would end."""
        return self._trip is not None and self._trip.may_end

    @property
    def permitted(self) -> bool:
        """Whether the actuators may be written."""
        return self.permit.state is Permit.GIVEN

    @property
    def manual_actuator(self) -> str | None:
        """The actuator that is in manual by itself, if any."""
        return self.choices.manual_actuator

    @property
    def lost(self) -> str | None:
        """The signal without which the loop is carrying on, if any."""
        return self._losses.lost

    @property
    def held_disturbances(self) -> list[str]:
        """Those that have failed, and so are not followed by the feedforward."""
        return list(self._disturbances.held)

    @property
    def gains(self) -> Controller | None:
        """The set of gains that auto uses. Its `measurements` are those that are controlled."""
        return self._outputs.in_use

    @property
    def manual_targets(self) -> dict[str, float]:
        """For each actuator that is running in manual, where it is or is being moved to."""
        return {
            name: actuator.target
            for name, actuator in self._actuators.items()
            if actuator.owner is Owner.OPERATOR and not math.isnan(actuator.target)
        }

    @property
    def owners(self) -> dict[str, Owner]:
        """Who has each actuator."""
        return {name: actuator.owner for name, actuator in self._actuators.items()}

    @property
    def not_following(self) -> list[str]:
        """The actuators whose tags do not take what is written to them."""
        return [name for name, a in self._actuators.items() if a.tag.state is Following.STUCK]

    @property
    def auto_pending(self) -> bool:
        """Whether it will go to auto by itself: with the device, the permit, or `resume_after`."""
        resumes = self.trip_may_end and self._loop.resume_after is not None
        waits = resumes if self.mode is Mode.TRIPPED else self.mode not in IN_CONTROL
        return waits and self._wanted_mode is Mode.AUTO

    @property
    def auto_overruled(self) -> bool:
        """Whether it was started in auto, and an operator has chosen manual since."""
        return self._start_mode is Mode.AUTO and self._wanted_mode is Mode.MANUAL

    @property
    def shares(self) -> dict[str, dict[str, float]]:
        """For each actuator in auto: the law's `Shares` of its output, by their names."""
        return self._outputs.shares()

    @property
    def leaves_safe(self) -> bool:
        """Whether leaving now would write `safe`, and not the values of `leave_at`."""
        return self._exit_outputs is None or self.mode is Mode.TRIPPED

    def age(self, name: str) -> float:
        """How long a signal has not been good, in the loop's unit; infinite if it never was."""
        good = self.sample.readings.get(name, NOT_READ).quality is Quality.GOOD
        return 0.0 if good else self._quality.age(name)

    # Commands. One that is refused raises `InputError` and changes nothing.

    def switch_to_auto(self) -> None:
        """Hand all the actuators to the control law."""
        self._require_controller()
        self._command(Trigger.AUTO, Choices(Mode.AUTO))

    def switch_to_manual(self, actuator: str | None = None) -> None:
        """Hold the actuators where they are; or in auto just one, if that case was verified."""
        if actuator is None:
            self._command(Trigger.MANUAL, Choices(Mode.MANUAL))
            return
        _index(actuator, list(self._actuators))
        if self.mode is not Mode.AUTO or self.manual_actuator not in (None, actuator):
            remedy = "Switch to auto first, or the whole loop to manual."
            raise InputError("command", actuator, "the others are not all in auto", remedy)
        if self.lost not in (None, actuator):
            remedy = "Switch the whole loop to manual."
            raise InputError("command", actuator, f"{self.lost} is lost already", remedy)
        self._choose(self.choices._replace(manual_actuator=actuator))
        self._actuators[actuator].stop()
        kept = self.gains.measurements if self.gains and self._outputs.columns else ()
        reduced = f", so auto controls only {', '.join(kept)}" * bool(kept)
        self._record(f"{actuator} switched to manual{reduced}")

    def reset(self) -> None:
        """Leave a trip, for manual."""
        self._command(Trigger.RESET, Choices(Mode.MANUAL))

    def trip(self, reason: str = "", *, may_end: bool = False) -> None:
        """Trip now, until a reset or, if it `may_end`, until `resume_after`."""
        if self._trip is not None:
            self._trip.may_end &= may_end
        else:
            mode = self._next_mode(Trigger.TRIP)
            self._trip = _Trip(str(reason) or "a command", may_end)
            self._enter(mode)
        self.on_command()

    def set_setpoint(self, name: str, value: float, duration: float | None = None) -> None:
        """Move a measurement's set point: for good, or in auto just for a `duration`."""
        index, until, limit = _index(name, self._measurements), None, ""
        if duration is not None:
            if not 0 <= _number(name, duration) < math.inf:
                raise InputError("command", name, "has no usable duration", "Give 0 or more.")
            if self.mode is not Mode.AUTO:
                remedy = "Switch to auto, or give the set point without a duration."
                raise InputError("command", name, "the loop is not in auto", remedy)
            until = self._time + duration + self._loop.sample_time / 2
            limit = f", for {duration:g} {self._loop.time_unit}"
        before = self.setpoints[index]
        self._setpoints.set(index, _number(name, value), until)
        move = f"back to {before:g}" if duration == 0 else f"from {before:g} to {value:g}{limit}"
        self._record(f"set point of {name} {move}")

    def set_output(self, name: str, value: float) -> None:
        """Move an actuator that is in manual to a value, no faster than its rate limit."""
        _index(name, list(self._actuators))
        if self._actuators[name].owner is not Owner.OPERATOR:
            remedy = "Switch to manual, and wait for one good cycle."
            remedy = remedy if self.mode in IN_CONTROL else REMEDIES[self.mode]
            raise InputError("command", name, "the loop is not running in manual", remedy)
        self._check_output(name, value)
        self._actuators[name].target = float(value)
        self._record(f"output {name} to {value:g}")

    def swap(self, controller: Controller) -> None:
        """Carry on with other gains, without a bump."""
        if self.lost is not None and verified_set(self._loop, controller, self.lost) is None:
            problem = f"has no verified gains for the loss of {self.lost}, which is lost now"
            raise InputError(controller.source, "sets", problem, "Tune again, or wait for it.")
        self._outputs.configure(controller, self.manual_actuator, self.lost)
        self._losses.use(controller)
        self._shadow = self._shadow and Shadow(self._loop, controller, self._setpoints)
        self._bad_cycles.excuse_takeover()
        fingerprint = gains_fingerprint(controller)
        self._record(f"gains swapped for those in {controller.source} ({fingerprint})")

    def leave_at(self, outputs: Mapping[str, float]) -> None:
        """Write these in place of `safe` on leaving. After a trip they only replace "hold"."""
        for name, value in outputs.items():
            self._check_output(name, value)
        self._exit_outputs = dict(outputs)

    def restore(self, choices: Choices) -> None:
        """Before the first cycle, take up what operators had chosen in a run that was cut off."""
        if choices.mode is Mode.AUTO:
            self._require_controller()
        if choices.manual_actuator is not None:
            _index(choices.manual_actuator, list(self._actuators))
        self._choose(choices)

    def begin(self, heartbeat: int) -> None:
        """Before the first cycle, have the heartbeat count on from this number."""
        self._heartbeats.begin(heartbeat, plc_runs=False)

    def standing(self) -> Standing | None:
        """For the successor in a restart; None if there has been no contact to hand on."""
        if self.contact is not _MADE:
            return None
        return Standing(
            wiring=wiring_of(self._loop),
            heartbeat=self._heartbeats.count,
            plc_runs=self._heartbeats.plc_runs,
            in_control=self._owner is not Owner.PLC,
            actuators={name: each.as_left(self._time) for name, each in self._actuators.items()},
            ramps=self._setpoints.ramps(),
            lost=self.lost,
            lost_by=self._losses.cause,
            frozen=self._quality.frozen(),
            scheduled_at=self.scheduling.as_left() if self.scheduling else {},
        )

    def resume(self, standing: Standing) -> None:
        """In place of `begin`: carry on from a run that had the devices until just now."""
        rewired = standing.rewired_in(self._loop)
        self.succession = Succession(self._loop, standing.in_control, rewired)
        plc_runs = standing.plc_runs and PLC_HEARTBEAT not in rewired
        self._heartbeats.begin(standing.heartbeat, plc_runs)
        self._quality.take_as_frozen(standing.frozen)
        self._setpoints.left_at = {n: x for n, x in standing.ramps.items() if n not in rewired}
        if self.scheduling is not None:
            self.scheduling.resume(standing.scheduled_at, rewired)
        if self.rival is not None:
            self.rival.take_over_from(standing.heartbeat, moved=HEARTBEAT in rewired)
        if standing.lost is not None and standing.lost in self._losses.spare:
            self._losses.lose(standing.lost, standing.lost_by)
            self._outputs.configure(self._outputs.controller, self.manual_actuator, self.lost)
        for name, actuator in self._actuators.items():
            if standing.in_control and name not in rewired:
                actuator.left = standing.actuators.get(name)

    def set_run_alarm(self, kind: str, text: str) -> None:
        """Raise an alarm on something that control does not need; without a text, clear it."""
        self._alarms.set(RUN, kind, text)

    # The cycle.

    def decide(self, sample: Sample, time: float, received: float | None = None) -> Writes:
        """What the actuators get in answer to this sample.

        Times are in the loop's unit: when it was due, and when it had arrived if that is later.
        """
        received = time if received is None else received
        self._time, self._outputs.stepped = time, False
        readings = self._screen(sample)
        if self._setpoints.trials:
            self._setpoints.end_trials(time)
        if self.permit.is_read:
            self.permit.note(sample.readings.get(PERMIT), time)
            expired = not self.permit.allows(received) and self.permit.state is Permit.EXPIRED
            self._alarms.set(RUN, "permit", _EXPIRED * expired)
            if expired:
                self._fault = self._fault or Fault("the permit that was read is too old", "permit")
        rival = self.rival
        if rival and (HEARTBEAT in readings or self._held_back or rival.holds_back(time)):
            self._give_way(rival, readings.get(HEARTBEAT), received)
        if self.mode not in IN_CONTROL or self.permit.state is not _GIVEN:
            if self.contact is FirstContact.AWAITED and self._ready(readings):
                self.contact = FirstContact.ON_TRIAL
            self._follow_permit(may_take_over=self._fault is None)
        if self.contact is not _AWAITED:
            for actuator in self._actuators.values():
                actuator.observe(readings, time)

        auto, writes = self.mode is _AUTO, _NOTHING
        if self.mode in IN_CONTROL and self._fault is None:
            writes = self._move(readings, auto, received)
        if self._shadow is not None:
            given = readings, self._disturbances.values, time, self.lost, self.scheduling
            would = {} if self._fault else self._shadow.commands(*given)
            self.sample = self.sample._replace(readings={**self.sample.readings, **would})
        elif not auto:
            self._setpoints.skip_ramps()
        if self.scheduling is not None:  # for the page, in any mode
            self.scheduling.follow(self._setpoints.working)
        self._alarms.check(readings, self._setpoints.working, auto)
        if not self._outputs.stepped:
            self._trip_if_due()
        self._writes = writes = writes if self._trip is None else self._writes_of_a_trip()
        for name, value in writes.outputs.items():
            self._actuators[name].send(value, time)
        return writes

    def signal(self, write_failure: str = "", apart: Mapping[str, str] = _NO_REFUSALS) -> Writes:
        """The heartbeat and the status, once the actuators have been written or have failed.

        `apart` has the failures of those that were written apart.
        """
        written = self._writes.outputs
        if self._losses.spare and written and not self._writes.in_order:
            write_failure = self._losses.excuse(write_failure, apart, self.manual_actuator)
            written = {n: x for n, x in written.items() if write_failure or n not in apart}
        if written:
            self._outputs.confirm(written, write_failure)
        if write_failure:
            self._write_failed(write_failure)
        if self._loop.handover is None or self.contact is FirstContact.AWAITED:
            return _NOTHING
        healthy = self._fault is None
        # After a bad cycle the status goes out as `safe` does, however old the sample is.
        status = "reduced" if self.mode is _AUTO and self._losses.any else self.mode
        signals = self._heartbeats.signals(status, healthy)
        if healthy and self.rival is not None:
            self.rival.note_own(self._heartbeats.count, self._time)
        return Writes(signals, in_order=not healthy)

    def conclude(self, write_failure: str = "") -> list[Event]:
        """End the cycle, and hand over the events since the last one."""
        if write_failure and self._fault is None:
            self._write_failed(write_failure)
        if self.contact is FirstContact.ON_TRIAL:
            self.contact = FirstContact.MADE
            if self.mode is not Mode.TRIPPED:
                self._event_log.add("mode", f"mode {self.mode}")
        if self._fault is None:
            self._event_log.no_fault()
        else:
            what = "bad cycle" if self.contact is FirstContact.MADE else "waiting for the device"
            self._event_log.fault(f"{what}: {self._fault.cause}", self._fault.identity)
        if self.contact is _MADE:
            self._bad_cycles.count(self.mode, self.fault, self._outputs.stepped)
        if self.succession is not None:
            self._follow_succession(self.succession)
        if self._trip is not None:
            self._resume_if_due(self._trip)
        return self._event_log.take()

    def take_events(self) -> list[Event]:
        """The events that have not been handed over yet."""
        return self._event_log.take()

    def safe_writes(self, sample: Sample | None = None) -> Writes:
        """The safe values, if the permit allows them: in this sample, or else as last read."""
        if sample is not None:
            self.permit.note(sample.readings.get(PERMIT))
        inherited = self.succession is not None and self.succession.has_actuators
        if not self.permitted or (self._owner is Owner.PLC and not inherited):
            return _NOTHING
        outputs = self._safe if self._exit_outputs is None else self._exit_outputs
        if self.mode is Mode.TRIPPED:
            both = outputs | self._safe
            outputs = {name: both[name] for name in self._actuators if name in both}
        return Writes(outputs, in_order=True)

    def farewell(self) -> Writes:
        """What tells the PLC that the runtime has stopped."""
        return Writes(self._heartbeats.signals("stopped", healthy=False), in_order=True)

    def _writes_of_a_trip(self) -> Writes:
        return _NOTHING if self.contact is _AWAITED else self.safe_writes()

    def _screen(self, sample: Sample) -> Mapping[str, Reading]:
        """Settle each signal's quality, and whether this is a bad cycle."""
        self.sample, self._fault = self._quality.apply(sample, self._time)
        readings = self.sample.readings
        if self._losses.spare:
            self._follow_losses(readings)
        if PLC_HEARTBEAT in readings and (
            cause := self._heartbeats.plc_fault(readings, self._time)
        ):
            self._fault = self._fault or Fault(cause, cause)
        if cause := self._setpoints.read_tags(readings):
            self._fault = self._fault or Fault(cause, "set point")
        if self._loop.disturbances:
            self._disturbances.update(readings, self._time, self._fault is not None)
        if self.scheduling is not None:
            distrusted = self.lost, *self._disturbances.held
            self.scheduling.update(readings, distrusted, self.gains, self._fault is not None)
        if self._write_only:  # the page and the recording show what these were last told
            told = {
                name: Reading(command)
                for name in self._write_only
                if readings[name] is NOT_READ
                and not math.isnan(command := self._actuators[name].command)
            }
            self.sample = self.sample._replace(readings={**readings, **told})
        return readings

    def _give_way(self, rival: SecondMaster, heartbeat: Reading | None, received: float) -> None:
        """While another run may have the PLC, this one waits as it does for its devices."""
        cause = rival.obstacle(heartbeat, self._time, received)
        self._held_back = bool(cause)
        self._alarms.set(RUN, "another run", cause * rival.present)
        if cause:
            self._fault = (
                Fault(cause, cause) if rival.present else self._fault or Fault(cause, cause)
            )
            if self.contact is not FirstContact.AWAITED:
                self.contact = FirstContact.AWAITED
                self._enter(self._next_mode(Trigger.DEVICE_REFUSED))
                self._outputs.assign(Owner.PLC)

    def _follow_losses(self, readings: Mapping[str, Reading]) -> None:
        """Carry on without one spare signal that has failed. A second one makes a bad cycle."""
        before = self.lost
        others = self._losses.update(readings, self.manual_actuator, self._time)
        if self.lost != before:
            self._outputs.configure(self._outputs.controller, self.manual_actuator, self.lost)
            self._bad_cycles.excuse_takeover()
        if self.lost is not None:
            self._fault = self._quality.fault_without(self.lost)
        for name, cause in others.items() if self.mode is _AUTO else ():
            second = f"{name} is lost too ({cause}), and there are gains for one loss at a time"
            self._fault = self._fault or Fault(second, name)

    def _ready(self, readings: Mapping[str, Reading]) -> bool:
        """Rule 6. A saved trip needs only the devices, since it may be about a sensor."""
        if self._trip is None or self._fault is None or self._held_back:
            return self._fault is None
        answered = [readings[name] for name in self._actuators if readings[name] is not NOT_READ]
        good = all(reading.quality in _USABLE for reading in answered)
        return good and bool(answered) and not self._quality.link_failed

    def _move(self, readings: Mapping[str, Reading], auto: bool, received: float) -> Writes:
        values = np.array([readings[name].value for name in self._measurements])
        if auto:
            self._setpoints.advance(values, self._outputs.columns)
        try:
            at = self.scheduling.follow(self._setpoints.working) if self.scheduling else None
            measured = Measured(values, self._time, received, self._disturbances.values, at)
            left_out = self._losses.left_out(readings) if self._losses.lost else None
            outputs = self._outputs.move(auto, self._setpoints.working, measured, left_out)
            return Writes(
                outputs, False, self._losses.to_write_apart(outputs) if self._losses.spare else ()
            )
        except FloatingPointError as error:
            self._fail(Fault(str(error), str(error)))
            return _NOTHING

    def _write_failed(self, cause: str) -> None:
        """It is told even beside a bad reading, since it may be `safe` that was not written."""
        if (earlier := self._fault) is None:
            self._fail(Fault(f"a write failed: {cause}", cause))
            self._trip_if_due()
        else:
            both = f"{earlier.cause}; and a write failed: {cause}"
            self._fault = Fault(both, (earlier.identity, cause))

    def _fail(self, fault: Fault) -> None:
        """A cycle whose readings were good has turned out bad."""
        self._fault = fault
        if self.contact is FirstContact.ON_TRIAL:
            for name in self._writes.outputs:
                self._actuators[name].on_trial = self._actuators[name].command
            self._enter(self._next_mode(Trigger.DEVICE_REFUSED))
            self.contact = FirstContact.AWAITED
            self._heartbeats.start_over()

    def _trip_if_due(self) -> None:
        if reason := self._bad_cycles.reason_to_trip(self.mode, self.fault, self._outputs.stepped):
            self.trip(reason, may_end=True)

    def _follow_succession(self, succession: Succession) -> None:
        if self.contact is _AWAITED and not self._held_back:
            if not succession.gives_up(self._quality.link_failed, self._time):
                return
            self.contact = _MADE
            if self._trip is None:
                self.trip(f"bad cycles since the restart; the last: {self.fault}", may_end=True)
        self.succession, self._setpoints.left_at = None, {}

    def _resume_if_due(self, trip: _Trip) -> None:
        trip.good_since = math.inf if self._fault else min(trip.good_since, self._time)
        wait = self._loop.resume_after if trip.may_end else None
        if wait is not None and self._time - trip.good_since >= wait * (1 - 1e-9):
            unit = self._loop.time_unit
            self._event_log.add("mode", f"resuming after {wait:g} {unit} without fault")
            self._leave_trip()

    # Changes of mode.

    @property
    def _wanted_mode(self) -> Mode:
        return self.choices.mode or self._start_mode

    @property
    def _owner(self) -> Owner:
        held_back = self.permit.state in (Permit.UNKNOWN, Permit.WITHDRAWN)
        return Owner.PLC if held_back or self.contact is FirstContact.AWAITED else OWNERS[self.mode]

    def _follow_permit(self, may_take_over: bool) -> None:
        """Take or give up the actuators. A permit that has only expired changes no mode."""
        mode = self.mode
        if mode is Mode.WAITING and self.contact is not FirstContact.AWAITED:
            mode = TRANSITIONS[mode, Trigger.DEVICE_UP]
        if self.permit.state is Permit.WITHDRAWN:
            mode = TRANSITIONS[mode, Trigger.WITHHELD] if mode in IN_CONTROL else mode
            self._alarms.switch_off(RUN, "write")
            if self.succession is not None:
                self.succession.has_actuators, self.succession.was_tracking = False, True
            for actuator in self._actuators.values():
                actuator.left = actuator.on_trial = None
            if self.choices.mode is Mode.AUTO and self._start_mode is Mode.MANUAL:
                self.choices = self.choices._replace(mode=None)  # the PLC has overruled it
        elif mode is Mode.TRACKING and may_take_over:
            mode = TRANSITIONS[mode, Trigger.PERMITTED]
            mode = TRANSITIONS[mode, Trigger(self._wanted_mode)]
        self._enter(mode)
        if mode is Mode.TRIPPED:
            self._outputs.assign(self._owner)

    def _leave_trip(self) -> None:
        self.mode, self._trip = self._next_mode(Trigger.RESET), None  # which is only passed through
        self._follow_permit(may_take_over=self.permitted)

    def _command(self, trigger: Trigger, choices: Choices) -> None:
        mode = self._next_mode(trigger)
        self._choose(choices)
        self._event_log.add("operator", f"command: {trigger}")
        self._leave_trip() if trigger is Trigger.RESET else self._enter(mode)
        for actuator in self._actuators.values():
            actuator.stop()
        self.on_command()

    def _choose(self, choices: Choices) -> None:
        if choices.manual_actuator != self.manual_actuator:
            self._outputs.configure(self._outputs.controller, choices.manual_actuator, self.lost)
            self._outputs.assign(self._owner)
            self._bad_cycles.excuse_takeover()
        self.choices = choices

    def _record(self, command: str) -> None:
        self._event_log.add("operator", command)
        self.on_command()

    def _next_mode(self, trigger: Trigger) -> Mode:
        if (self.mode, trigger) not in TRANSITIONS:
            problem = f"is refused in mode {self.mode}"
            raise InputError("command", trigger, problem, REMEDIES[self.mode])
        return TRANSITIONS[self.mode, trigger]

    def _enter(self, mode: Mode) -> None:
        before, self.mode = self.mode, mode
        if mode is before:
            return
        self._outputs.assign(self._owner)
        self._bad_cycles.excuse_takeover()
        self._setpoints.skip_ramps()
        if mode is Mode.TRIPPED:
            action = "the safe values are" if self._safe else "nothing is"
            end = " or `resume_after`" if self._loop.resume_after and self.trip_may_end else ""
            message = f"tripped after {self.trip_reason}. Until a reset{end}, {action} written"
            self._event_log.add("mode", message, logging.ERROR)
        elif mode is Mode.TRACKING and before in IN_CONTROL:
            self._event_log.add(
                "mode", "mode tracking: the PLC withdrew its permit", logging.WARNING
            )
        elif self.contact is FirstContact.MADE:  # or else `conclude` tells, if the cycle ends well
            self._event_log.add("mode", f"mode {mode}")

    def _require_controller(self) -> bool:
        if self._outputs.controller is None:
            raise InputError("command", "auto", "there is no controller", "Give one.")
        return True

    def _check_output(self, name: str, value: float) -> None:
        signal = self._loop.actuators[_index(name, list(self._actuators))]
        if not (math.isfinite(_number(name, value)) and signal.admits(value)):
            remedy = f"Give a value from {signal.limits[0]:g} to {signal.limits[1]:g}."
            raise InputError("command", name, f"the output {value:g} is refused", remedy)


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise InputError("command", name, f"{value!r:.40} is not a number", "Give one.")
    return float(value)


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError("command", repr(name), "is not known", suggestion(str(name), names))
    return names.index(name)
