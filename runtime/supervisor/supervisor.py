"""The supervisor as programs see it: views of the engine, and commands that are checked first."""

import math
import numbers
from collections.abc import Callable, Mapping
from types import MappingProxyType

from mimoloop.arrays import Array
from mimoloop.config.approval import require_approval
from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT
from mimoloop.control.controller import Controller
from mimoloop.device import NOT_READ, Quality, Sample
from mimoloop.errors import InputError, index_of
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.actuator_states import OWNERS, Owner, State
from mimoloop.runtime.supervisor.alarms import RUN, Alarm
from mimoloop.runtime.supervisor.coverage import GainSets, detuning_not_kept
from mimoloop.runtime.supervisor.engine import Engine
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.following import Following
from mimoloop.runtime.supervisor.modes import IN_CONTROL, REMEDIES, Choices, Mode, Trigger
from mimoloop.runtime.supervisor.permit import Permit
from mimoloop.runtime.supervisor.regulator import Writes
from mimoloop.runtime.supervisor.slave import OUT_OF_CASCADE

_NO_REFUSALS: Mapping[str, str] = MappingProxyType({})


class Supervisor:
    """Each cycle calls `decide`, `signal` and `conclude`, and makes the writes of the first two.

    Without a controller there is no auto. `on_command` is called after each command that is taken,
    and after a trip. `engine` is the runtime's, and is not public.
    """

    def __init__(
        self, loop: Loop, controller: Controller | None, *, auto: bool = False, shadow: bool = False
    ) -> None:
        self._loop, self.engine = loop, Engine(loop, controller, auto, shadow)
        self._regulator = self.engine.regulator
        self._actuators = self._regulator.actuators
        self._regulator.sets.require(auto)
        self.on_command: Callable[[], None] = lambda: None
        self.engine.on_trip = lambda: self.on_command()

    @property
    def mode(self) -> Mode:
        """Who decides what the actuators get."""
        return self.engine.mode

    @property
    def sample(self) -> Sample:
        """The last one, with every quality set."""
        return self.engine.sample

    @property
    def setpoints(self) -> Array:
        """The set points that were asked for; NaN for a measurement that has none."""
        return self._regulator.setpoints.targets

    @property
    def working_setpoints(self) -> Array:
        """What the law follows: the same, except in a test or along a ramp of `setpoint_rate`."""
        return self._regulator.setpoints.working

    @property
    def goals(self) -> dict[str, float]:
        """The limits and the targets in force, by names such as "level.high" and "steam.target"."""
        return dict(self._regulator.goals.values)

    @property
    def limits_in_control(self) -> dict[str, str]:
        """For each measurement whose limit holds the law back: "low" or "high"."""
        return self._regulator.limiting.in_control

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The alarms that are on."""
        return tuple(self.engine.alarms.active.values())

    @property
    def fault(self) -> str:
        """Why the last cycle was bad; empty if it was not."""
        return "" if self.engine.fault is None else self.engine.fault.cause

    @property
    def trip_reason(self) -> str:
        """Empty unless the loop has tripped."""
        return "" if self.engine.trip is None else self.engine.trip.reason

    @property
    def trip_may_end(self) -> bool:
        """Whether there is a trip that `resume_after` would end."""
        return self.engine.trip is not None and self.engine.trip.may_end

    @property
    def permitted(self) -> bool:
        """Whether the actuators may be written."""
        return self.engine.contact.permit.state is Permit.GIVEN

    @property
    def manual_actuator(self) -> str | None:
        """The actuator that is in manual by itself, if any."""
        return self.engine.choices.manual_actuator

    @property
    def lost(self) -> str | None:
        """The signal without which the loop is carrying on, if any. Of several, the first."""
        return next(iter(self._regulator.signals.lost), None)

    @property
    def held_disturbances(self) -> list[str]:
        """Those that have failed, and so are not followed by the feedforward."""
        return self._regulator.signals.held_disturbances

    @property
    def gains(self) -> Controller | None:
        """The set of gains that auto uses. Its `measurements` are those that are controlled."""
        return self._regulator.coverage.gains

    @property
    def detuning(self) -> float:
        """The factor on the feedback's gains, which is 1 unless they are detuned."""
        return self._regulator.sets.factor

    @property
    def manual_targets(self) -> dict[str, float]:
        """For each actuator that is running in manual, where it is or is being moved to."""
        return {
            name: actuator.target
            for name, actuator in self._actuators.items()
            if actuator.state is State.OPERATOR and not math.isnan(actuator.target)
        }

    @property
    def owners(self) -> dict[str, Owner]:
        """Who has each actuator."""
        tripped = {State.UNREACHABLE: Owner.SAFE} if self.mode is Mode.TRIPPED else {}
        return {name: (OWNERS | tripped)[each.state] for name, each in self._actuators.items()}

    @property
    def not_following(self) -> list[str]:
        """The actuators whose tags do not take what is written to them."""
        return [name for name, a in self._actuators.items() if a.tag.state is Following.STUCK]

    @property
    def auto_pending(self) -> bool:
        """Whether it will go to auto by itself, as soon as it can."""
        resumes = self.trip_may_end and self._loop.resume_after is not None
        waits = resumes if self.mode is Mode.TRIPPED else self.mode is not Mode.AUTO
        return waits and self.engine.wanted is Mode.AUTO

    @property
    def auto_overruled(self) -> bool:
        """Whether it was started in auto, and an operator has chosen manual since."""
        return self.engine.start_mode is Mode.AUTO and self.engine.wanted is Mode.MANUAL

    @property
    def shares(self) -> dict[str, dict[str, float]]:
        """For each actuator in auto: the law's `Shares` of its output, by their names."""
        return self._regulator.outputs.shares()

    @property
    def leaves_safe(self) -> bool:
        """Whether leaving now would write `safe`, and not the values of `leave_at`."""
        return self.engine.exit_outputs is None or self.mode is Mode.TRIPPED

    def age(self, name: str) -> float:
        """How long a signal has not been good, in the loop's unit; infinite if it never was."""
        good = self.sample.readings.get(name, NOT_READ).quality is Quality.GOOD
        return 0.0 if good else self._regulator.signals.age(name)

    # Commands. One that is refused raises `InputError` and changes nothing.

    def switch_to_auto(self) -> None:
        """Hand all the actuators to the control law."""
        self._regulator.sets.require(auto=True)
        self._command(Trigger.AUTO, Mode.AUTO)
        self._regulator.sets.asked = self.detuning

    def switch_to_manual(self, actuator: str | None = None) -> None:
        """Hold the actuators where they are; or in auto just one, if that case was verified."""
        if actuator is None:
            self._command(Trigger.MANUAL, Mode.MANUAL)
            return
        index_of(actuator, list(self._actuators))
        if self.mode is not Mode.AUTO or self.manual_actuator not in (None, actuator):
            remedy = "Switch to auto first, or the whole loop to manual."
            raise InputError("command", actuator, "the others are not all in auto", remedy)
        sets, present = self._regulator.sets, self._regulator.coverage.without
        sets.require(True, actuator)
        if (left := sets.cover(self._regulator.signals.lost, actuator, present)) is None:
            remedy = "Switch the whole loop to manual."
            raise InputError("command", actuator, f"{self.lost} is lost already", remedy)
        controlled = left.gains.measurements if left.gains and left.given_up else ()
        reduced = f", so auto controls only {', '.join(controlled)}" * bool(controlled)
        self.engine.events.add("operator", f"{actuator} switched to manual{reduced}")
        self.engine.choose(self.engine.choices._replace(manual_actuator=actuator))
        self._actuators[actuator].stop()
        self.on_command()

    def reset(self) -> None:
        """Leave a trip, for manual."""
        self._command(Trigger.RESET, Mode.MANUAL)

    def trip(self, reason: str = "", *, may_end: bool = False) -> None:
        """Trip now, until a reset or, if it `may_end`, until `resume_after`."""
        self.engine.trip_now(str(reason) or "a command", may_end)

    def set_setpoint(self, name: str, value: float, duration: float | None = None) -> None:
        """Move a measurement's set point: for good, or in auto just for a `duration`."""
        index = index_of(name, [signal.name for signal in self._loop.measurements])
        until, limit = None, ""
        if duration is not None:
            if not 0 <= _number(name, duration) < math.inf:
                raise InputError("command", name, "has no usable duration", "Give 0 or more.")
            if self.mode is not Mode.AUTO:
                remedy = "Switch to auto, or give the set point without a duration."
                raise InputError("command", name, "the loop is not in auto", remedy)
            until = self.engine.time + duration + self._loop.sample_time / 2
            limit = f", for {duration:g} {self._loop.time_unit}"
        if name in self._regulator.setpoints.tracking and self.engine.tracks_setpoints:
            problem = "has `setpoint_tracking`, so in manual its set point follows it"
            raise InputError("command", name, problem, "Switch to auto first.")
        before = self.setpoints[index]
        self._regulator.setpoints.set(index, _number(name, value), until)
        move = f"back to {before:g}" if duration == 0 else f"from {before:g} to {value:g}{limit}"
        self._record(f"set point of {name} {move}")

    def set_limit(self, name: str, side: str, value: float) -> None:
        """Move a measurement's "low" or "high" limit."""
        index_of(name, [signal.name for signal in self._loop.measurements])
        if side not in ("low", "high"):
            raise InputError("command", name, f"{side!r:.40} is no limit", 'Use "low" or "high".')
        self._record(self._regulator.goals.set(f"{name}.{side}", _number(name, value)))

    def set_target(self, name: str, value: float) -> None:
        """Move an actuator's target."""
        index_of(name, list(self._actuators))
        self._record(self._regulator.goals.set(name + Suffix.TARGET, _number(name, value)))

    def set_output(self, name: str, value: float) -> None:
        """Move an actuator that is in manual to a value, no faster than its rate limit."""
        index_of(name, list(self._actuators))
        if self.mode in IN_CONTROL and (cause := self._regulator.signals.cannot_reach(name)):
            remedy = "Give the value again once it is back."
            raise InputError("command", name, f"cannot be reached: {cause}", remedy)
        if self.mode in IN_CONTROL and self._actuators[name].is_local:
            remedy = "Move the slave's own set point in the PLC, or close the cascade first."
            raise InputError("command", name, OUT_OF_CASCADE, remedy)
        if self._actuators[name].state is not State.OPERATOR:
            remedy = "Switch to manual, and wait for one good cycle."
            remedy = remedy if self.mode in IN_CONTROL else REMEDIES[self.mode]
            raise InputError("command", name, "the loop is not running in manual", remedy)
        self._check_output(name, value)
        self._actuators[name].order(float(value), self.engine.time)
        self.engine.events.add("operator", f"output {name} to {value:g}")
        if self.auto_pending:  # auto must not start under the operator's hand
            self.engine.choose(Choices(Mode.MANUAL))
        self.on_command()

    def detune(self, factor: float) -> None:
        """Scale the feedback's gains, without a bump. 1 gives those of the controller file."""
        before = self.detuning
        self._regulator.detune(_number("detune", factor))
        self._record(f"detune from {before:g} to {factor:g}")

    def swap(self, controller: Controller) -> None:
        """Carry on with other gains, without a bump. Any detuning stays."""
        sets, regulator = GainSets(self._loop, controller), self._regulator
        if not self.engine.shadow:
            require_approval(self._loop, controller)
        sets.require(True, self.manual_actuator)
        if self.detuning < sets.least_factor:
            raise detuning_not_kept(sets, self.detuning)
        sets.detune(self.detuning)
        if not sets.cover(
            lost := regulator.signals.lost, regulator.manual, regulator.coverage.without
        ):
            problem = f"has no verified gains for the loss of {', '.join(lost)}, which is lost now"
            raise InputError(controller.source, "sets", problem, "Tune again, or wait for it.")
        fingerprint = gains_fingerprint(controller)
        self._record(f"gains swapped for those in {controller.source} ({fingerprint})")
        regulator.use(sets)

    def leave_at(self, outputs: Mapping[str, float]) -> None:
        """Write these in place of `safe` on leaving. After a trip they only replace "hold"."""
        for name, value in outputs.items():
            self._check_output(name, value)
        self.engine.exit_outputs = dict(outputs)

    def set_run_alarm(self, kind: str, text: str) -> None:
        """Raise an alarm on something that control does not need; without a text, clear it."""
        self.engine.alarms.set(RUN, kind, text)

    # The cycle.

    def decide(self, sample: Sample, time: float, received: float | None = None) -> Writes:
        """What the actuators get in answer to this sample.

        Times are in the loop's unit: when it was due, and when it had arrived if that is later.
        """
        return self.engine.decide(sample, time, time if received is None else received)

    def signal(self, write_failure: str = "", apart: Mapping[str, str] = _NO_REFUSALS) -> Writes:
        """The heartbeat and the status, once the actuators have been written or have failed.

        `apart` has the failures of those that were written apart.
        """
        return self.engine.signal(write_failure, apart)

    def conclude(self, write_failure: str = "") -> list[Event]:
        """End the cycle, and hand over the events since the last one."""
        return self.engine.conclude(write_failure)

    def take_events(self) -> list[Event]:
        """The events that have not been handed over yet."""
        return self.engine.events.take()

    def safe_writes(self, sample: Sample | None = None) -> Writes:
        """The safe values, if the permit allows them: in this sample, or else as last read."""
        if sample is not None:
            self.engine.contact.permit.note(sample.readings.get(PERMIT))
        return Writes(self.engine.safe_values(), in_order=True)

    def farewell(self) -> Writes:
        """What tells the PLC that the runtime has stopped."""
        return Writes(self.engine.contact.heartbeats.signals("stopped", False), in_order=True)

    def _command(self, trigger: Trigger, mode: Mode) -> None:
        self.engine.command(trigger, Choices(mode))
        self.on_command()

    def _record(self, command: str) -> None:
        self.engine.events.add("operator", command)
        self.on_command()

    def _check_output(self, name: str, value: float) -> None:
        signal = self._loop.actuators[index_of(name, list(self._actuators))]
        if not (math.isfinite(_number(name, value)) and signal.admits(value)):
            remedy = f"Give a value from {signal.limits[0]:g} to {signal.limits[1]:g}."
            raise InputError("command", name, f"the output {value:g} is refused", remedy)


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise InputError("command", name, f"{value!r:.40} is not a number", "Give one.")
    return float(value)
