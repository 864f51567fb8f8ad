"""The cycle, and the loop's mode: when the regulator may move the plant, and when it trips."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.device import Sample
from mimoloop.runtime.supervisor.actuator_states import Change, State
from mimoloop.runtime.supervisor.alarms import RUN, Alarms
from mimoloop.runtime.supervisor.bad_cycles import BadCycles
from mimoloop.runtime.supervisor.contact import Contact, Restart, Stage
from mimoloop.runtime.supervisor.events import Event, EventLog, Fault
from mimoloop.runtime.supervisor.modes import IN_CONTROL, Choices, Mode, Trigger, after
from mimoloop.runtime.supervisor.permit import Permit
from mimoloop.runtime.supervisor.regulator import Regulator, Writes

NOTHING = Writes()
# Looking up a member of an enum is slow in Python 3.11, and every cycle needs these.
_AUTO, _AWAITED, _MADE, _GIVEN = Mode.AUTO, Stage.AWAITED, Stage.MADE, Permit.GIVEN


@dataclass
class Trip:
    """One that `may_end` does so by `resume_after`."""

    reason: str
    may_end: bool
    good_since: float = math.inf


class Engine:
    """`sample`, `time` and `fault` are those of the cycle under way, or else of the last one."""

    def __init__(self, loop: Loop, controller: Controller | None, auto: bool, shadow: bool) -> None:
        self.loop, self.events, self.shadow = loop, EventLog(), shadow
        self.alarms = Alarms(loop, self.events)
        self.contact = Contact(loop, shadow, self.alarms)
        self._bad_cycles = BadCycles(loop, self.alarms)
        excuse = self._bad_cycles.excuse_takeover
        self.regulator = Regulator(loop, controller, self.events, self.alarms, excuse)
        self._actuators, self._outputs = self.regulator.actuators, self.regulator.outputs
        self.mode, self.choices = Mode.WAITING, Choices()
        self.start_mode = Mode.AUTO if auto else Mode.MANUAL
        self.was_in_auto = False  # until a warm restart, so that this is no new start of it
        self.trip: Trip | None = None
        self.on_trip: Callable[[], None] = lambda: None
        self._safe = {a.name: a.safe for a in loop.actuators if isinstance(a.safe, float)}
        self.exit_outputs: dict[str, float] | None = None  # in place of those
        self._shows_more = shadow or any(s.write_only or s.cascade for s in loop.actuators)
        self._withdrawn = False
        self.sample, self.time, self._writes = Sample({}), 0.0, NOTHING
        self.fault: Fault | None = None

    @property
    def wanted(self) -> Mode:
        """The mode that it goes to when it can."""
        return self.choices.mode or self.start_mode

    @property
    def status(self) -> str:
        """The mode as the status tag and the page tell it."""
        return "reduced" if self.mode is _AUTO and self.regulator.coverage.reduced else self.mode

    @property
    def tracks_setpoints(self) -> bool:
        """Whether `setpoint_tracking` acts: in manual, but not in a step test or ahead of auto."""
        by_hand = self.mode is self.wanted is Mode.MANUAL and self.exit_outputs is None
        return by_hand and self.regulator.sets.controller is not None

    @property
    def has_actuators(self) -> bool:
        """Whether it is for this run to leave them safe."""
        taken = self.contact.is_ours and self.mode not in (Mode.WAITING, Mode.TRACKING)
        return taken or self.contact.restart is Restart.ACTUATORS

    def safe_values(self) -> Mapping[str, float]:
        """What a trip or a stop writes, if it may."""
        if not (self.has_actuators and self.contact.permit.state is _GIVEN):
            return {}
        if self.mode is not Mode.TRIPPED:
            return self._safe if self.exit_outputs is None else self.exit_outputs
        both = (self.exit_outputs or {}) | self._safe
        return {name: both[name] for name in self._actuators if name in both}

    # The cycle.

    def decide(self, sample: Sample, time: float, received: float) -> Writes:
        """What the actuators get in answer to this sample."""
        regulator, contact = self.regulator, self.contact
        self.time, self._outputs.stepped = time, False
        regulator.read(sample, time)
        self.sample, self.fault = regulator.signals.sample, regulator.signals.fault
        readings = self.sample.readings
        if self.loop.handover is not None:
            self.fault = contact.check(readings, time, received, self.fault)
        if contact.stage is not _MADE or contact.permit.state is not _GIVEN or contact.held_back:
            self._follow_contact()
        if contact.stage is not _AWAITED:
            for actuator in self._actuators.values():
                actuator.observe(readings, time)
        if self.mode is not _AUTO:
            self._advance(may_take_over=self.fault is None)

        auto, writes = self.mode is _AUTO, NOTHING
        if self._shows_more:
            would = self.shadow and self.fault is None and regulator.sets.tables is not None
            self.sample = regulator.shown(self.sample, would, received)
        if self.fault is None and (auto or self.mode is Mode.MANUAL):
            try:
                writes = regulator.move(time, received)
            except FloatingPointError as error:
                self._fail(Fault(str(error), str(error)))
        if regulator.goals.values:
            self.sample = regulator.with_goals(self.sample, auto or self.shadow)
        if not (auto or self.shadow):
            if self.tracks_setpoints:
                regulator.setpoints.track(regulator.signals)
            regulator.setpoints.skip_ramps()
        if regulator.scheduling is not None:  # for the page, in any mode
            regulator.scheduling.follow(regulator.setpoints.working, regulator.coverage)
        self.alarms.check(readings, regulator.setpoints.working, auto)
        if not self._outputs.stepped:
            self._trip_if_due()
        if self.trip is not None:
            ours = contact.is_ours and contact.permit.state is _GIVEN
            writes = regulator.tripped(self.safe_values(), time) if ours else NOTHING
        self._writes = writes
        for name, value in writes.outputs.items():
            self._actuators[name].send(value, received)  # from which a tag's lag counts
        return writes

    def signal(self, failure: str, refusals: Mapping[str, str]) -> Writes:
        """The heartbeat and the status, once the actuators have been written or have failed."""
        regulator = self.regulator
        if failure or refusals or regulator.failed:
            failure = regulator.confirm(self._writes, failure, refusals)
        if failure:
            self._write_failed(failure)
        elif self.mode is _AUTO and self.fault is None:
            self._outputs.note_written()
        if self.loop.handover is None or self.contact.stage is _AWAITED:
            return NOTHING
        healthy = self.fault is None
        # After a bad cycle the status goes out as `safe` does, however old the sample is.
        return Writes(self.contact.signals(self.status, healthy, self.time), in_order=not healthy)

    def conclude(self, failure: str) -> list[Event]:
        """End the cycle, and hand over the events since the last one."""
        contact = self.contact
        if failure and self.fault is None:
            self._write_failed(failure)
        if contact.stage is not _MADE:
            self._conclude_without_contact()
        if contact.stage is _MADE:
            self.events.fault("bad cycle", self.fault)
            self._bad_cycles.count(self.mode, self.fault, self._has_acted())
        if self.trip is not None:
            self._resume_if_due(self.trip)
        return self.events.take()

    # Commands.

    def command(self, trigger: Trigger, choices: Choices) -> None:
        """An operator's auto, manual or reset."""
        mode = after(self.mode, trigger)
        self.events.add("operator", f"command: {trigger}")
        if trigger is Trigger.AUTO and self.tracks_setpoints:
            for name, n in self.regulator.setpoints.tracking.items():
                value = self.regulator.setpoints.targets[n]
                self.events.add("mode", f"the set point of {name} has tracked it to {value:g}")
        self.choices, self.was_in_auto = choices, False
        self._leave_trip() if trigger is Trigger.RESET else self._enter(mode)
        self.choose(choices)
        for actuator in self._actuators.values():
            if trigger is not Trigger.AUTO:
                actuator.stop()

    def choose(self, choices: Choices) -> None:
        """Without a change of mode."""
        before, self.choices = self.regulator.manual, choices
        self.regulator.manual = choices.manual_actuator
        if before not in (None, choices.manual_actuator) and self.mode is _AUTO:
            self._actuators[str(before)].change(Change.NEW_MODE)
        self.regulator.derive()
        self.alarms.switch_off(RUN, "auto waits")

    def trip_now(self, reason: str, may_end: bool) -> None:
        """A trip that is there already keeps its reason."""
        if self.trip is not None:
            self.trip.may_end &= may_end
        else:
            mode = after(self.mode, Trigger.TRIP)
            self.trip, self.was_in_auto = Trip(reason, may_end), False
            self.regulator.trip()
            self._enter(mode)
        self.on_trip()

    # The first contact.

    def _follow_contact(self) -> None:
        """Make it, or give up the actuators. A permit that has only expired changes no mode."""
        contact = self.contact
        if contact.held_back:
            if contact.stage is not _AWAITED:
                self._lose_contact()
            self._disown()
        elif contact.stage is _AWAITED and self._is_ready():
            contact.stage = Stage.FIRST_WRITE
        if self.mode is Mode.WAITING and contact.stage is not _AWAITED:
            self._enter(after(self.mode, Trigger.DEVICE_UP))
        if contact.permit.state is Permit.WITHDRAWN:
            if self.mode in IN_CONTROL:
                self._enter(after(self.mode, Trigger.WITHHELD))
            if not self._withdrawn:
                self._withdrawn = True
                self._disown()
            if contact.restart is not Restart.NONE:
                contact.restart = Restart.TRACKING
            if self.choices.mode is Mode.AUTO and self.start_mode is Mode.MANUAL:
                self.choices = self.choices._replace(mode=None)  # the PLC has overruled it

    def _is_ready(self) -> bool:
        """Rule 6. A saved trip needs only the devices, since it may be about a sensor."""
        if self.trip is None or self.fault is None:
            return self.fault is None
        signals = self.regulator.signals
        read = [name for name, each in self._actuators.items() if not each.signal.write_only]
        return bool(read) and not (signals.link_failed or any(map(signals.cannot_reach, read)))

    def _lose_contact(self) -> None:
        self.contact.stage = _AWAITED
        self._enter(after(self.mode, Trigger.DEVICE_REFUSED))
        self.regulator.release()

    def _disown(self) -> None:
        """Another may move the actuators now, so nothing that this run knew of them holds."""
        self.regulator.release()
        self.alarms.switch_off(RUN, "write")
        self.was_in_auto = False
        for actuator in self._actuators.values():
            actuator.left = None
            actuator.tag.disown(self.time)

    def _conclude_without_contact(self) -> None:
        contact, link_failed = self.contact, self.regulator.signals.link_failed
        if contact.stage is Stage.FIRST_WRITE:
            contact.stage = _MADE
            if self.mode is not Mode.TRIPPED:
                self.events.add("mode", f"mode {self.mode}")
        else:
            self.events.fault("waiting for the device", self.fault)
            if not contact.held_back and contact.gives_up(link_failed, self.time):
                contact.stage, cause = _MADE, self.fault and self.fault.cause
                if self.trip is None:
                    self.trip_now(f"bad cycles since the restart; the last: {cause}", may_end=True)
        if contact.stage is _MADE or contact.held_back:
            contact.restart, self.regulator.setpoints.left_at = Restart.NONE, {}
            self.was_in_auto = False

    # Changes of mode.

    def _advance(self, may_take_over: bool) -> None:
        """As far towards the mode that is wanted as the loop may go by itself."""
        mode = self.mode
        self._withdrawn &= self.contact.permit.state is not _GIVEN
        if not (may_take_over and self.contact.permit.state is _GIVEN):
            return
        if mode is Mode.TRACKING and not self._unknown(State.PLC):
            mode = after(mode, Trigger.PERMITTED)
        left = []
        if mode is Mode.MANUAL and self.wanted is _AUTO:
            left = [] if self.was_in_auto else self.regulator.left_at_safe()
            mode = mode if left else after(mode, Trigger.AUTO)
        self._enter(mode)
        without = self.regulator.coverage.without
        text = f"without {without}, " * bool(without) + f"it may leave {', '.join(left)} at `safe`"
        self.alarms.set(RUN, "auto waits", f"{text}. A command starts it all the same" * bool(left))

    def _unknown(self, state: State) -> bool:
        """Whether the tag of an actuator in this state has yet to tell where that is."""
        return any(a.state is state and a.is_unknown(self.time) for a in self._actuators.values())

    def _enter(self, mode: Mode) -> None:
        before, self.mode = self.mode, mode
        if mode is before:
            return
        if before is _AUTO and self.contact.stage is _MADE:
            self.regulator.quick_start.leave(self.regulator.setpoints.working)
        self.regulator.quick_start.due = mode is _AUTO and not self.was_in_auto
        if mode in IN_CONTROL:
            self._outputs.change(Change.NEW_MODE)
        elif mode is not Mode.TRIPPED:
            self.regulator.release()
        elif self.contact.is_ours:
            self._outputs.change(Change.TRIPPED)
        self._bad_cycles.excuse_takeover()
        self.regulator.setpoints.skip_ramps()
        if mode is Mode.TRIPPED and self.trip is not None:
            action = "the safe values are" if self._safe else "nothing is"
            end = " or `resume_after`" if self.loop.resume_after and self.trip.may_end else ""
            message = f"tripped after {self.trip.reason}. Until a reset{end}, {action} written"
            self.events.add("mode", message, logging.ERROR)
        elif mode is Mode.TRACKING and before in IN_CONTROL:
            self.events.add("mode", "mode tracking: the PLC withdrew its permit", logging.WARNING)
        elif self.contact.stage is _MADE:  # or else `conclude` tells, if the cycle ends well
            self.events.add("mode", f"mode {mode}")
        self.regulator.auto = mode is _AUTO
        self.choose(self.choices)

    def _leave_trip(self) -> None:
        """On as at a start, but the actuators stay ours on the way through tracking."""
        self.mode, self.trip = after(self.mode, Trigger.RESET), None
        if self.contact.stage is _AWAITED:
            self.regulator.release()
            return
        self.mode = after(self.mode, Trigger.DEVICE_UP)
        self._advance(may_take_over=True)
        if self.mode is Mode.TRACKING:
            self.events.add("mode", f"mode {self.mode}")
            self.regulator.release()

    def _write_failed(self, cause: str) -> None:
        """It is told even beside a bad reading, since it may be `safe` that was not written."""
        if (earlier := self.fault) is None:
            self._fail(Fault(f"a write failed: {cause}", cause))
            self._trip_if_due()
        else:
            both = f"{earlier.cause}; and a write failed: {cause}"
            self.fault = Fault(both, (earlier.identity, cause))

    def _fail(self, fault: Fault) -> None:
        """A cycle whose readings were good has turned out bad."""
        self.fault = fault
        if self.contact.stage is Stage.FIRST_WRITE:
            if self.contact.restart is Restart.ACTUATORS:  # so the PLC has not had them
                for actuator in self._actuators.values():
                    actuator.left = actuator.as_left(self.time)
            self._lose_contact()
            self.contact.heartbeats.start_over()

    def _has_acted(self) -> bool:
        """By a step of the law, or by holding for a slave."""
        return self._outputs.stepped or (bool(self.regulator.coverage.held_by) and not self.fault)

    def _trip_if_due(self) -> None:
        if reason := self._bad_cycles.reason_to_trip(self.mode, self.fault, self._has_acted()):
            self.trip_now(reason, may_end=True)

    def _resume_if_due(self, trip: Trip) -> None:
        trip.good_since = math.inf if self.fault else min(trip.good_since, self.time)
        wait = self.loop.resume_after if trip.may_end else None
        due = wait is not None and self.time - trip.good_since >= wait * (1 - 1e-9)
        if due and not (self._unknown(State.SAFE) or self._outputs.is_going_back(self.time)):
            self.events.add("mode", f"resuming after {wait:g} {self.loop.time_unit} without fault")
            self._leave_trip()
