"""Modes and fail-safe decisions: samples and commands in, writes and events out. No I/O, no clock.

These hold at all times:

- Nothing is written before the device has answered, except `safe` on the way out.
- Every write is finite and within the magnitude limits. Only `safe` ignores the rate limits.
- A move starts from the value that the device holds, never from a remembered one.
- A bad cycle writes nothing and leaves the integrator alone. `max_bad_cycles` in a row trip.
- Only a reset leaves the tripped mode.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from mimoloop.arrays import Array
from mimoloop.controller import Controller
from mimoloop.device import Quality, Sample
from mimoloop.errors import InputError
from mimoloop.law import ControlLaw
from mimoloop.loop import Loop
from mimoloop.saturation import Limits
from mimoloop.schema import suggestion


class Mode(StrEnum):
    """Who decides what the actuators get."""

    WAITING = "waiting"  # nobody: the device has not answered yet
    MANUAL = "manual"  # the operator
    AUTO = "auto"  # the control law
    TRIPPED = "tripped"  # the loop file's safe values


class Trigger(StrEnum):
    """What can change the mode."""

    DEVICE_UP = "device up"
    AUTO = "auto"
    MANUAL = "manual"
    TRIP = "trip"
    RESET = "reset"


TRANSITIONS = {
    (Mode.WAITING, Trigger.DEVICE_UP): Mode.MANUAL,
    (Mode.MANUAL, Trigger.AUTO): Mode.AUTO,
    (Mode.MANUAL, Trigger.MANUAL): Mode.MANUAL,
    (Mode.MANUAL, Trigger.TRIP): Mode.TRIPPED,
    (Mode.AUTO, Trigger.AUTO): Mode.AUTO,
    (Mode.AUTO, Trigger.MANUAL): Mode.MANUAL,
    (Mode.AUTO, Trigger.TRIP): Mode.TRIPPED,
    (Mode.TRIPPED, Trigger.RESET): Mode.MANUAL,
}


@dataclass(frozen=True, slots=True)
class Event:
    """Something that an operator should know, with its `logging` level."""

    level: int
    message: str


@dataclass(frozen=True, slots=True)
class Writes:
    """Values for the actuators, by name."""

    outputs: Mapping[str, float] = field(default_factory=dict)
    in_order: bool = False


class Supervisor:
    """Each cycle calls `decide`, makes the writes, then calls `conclude`."""

    def __init__(self, loop: Loop, controller: Controller, auto: bool = False) -> None:
        self._loop, self._start_in_auto = loop, auto
        self._law, self._limits = ControlLaw(loop, controller), Limits.of(loop)
        self._measurements = [signal.name for signal in loop.measurements]
        self._actuators = [signal.name for signal in loop.actuators]
        self._events: list[Event] = []
        self._fault = ""  # of the cycle under way
        self._announced = ""  # the last fault that was reported
        self._bad_in_a_row = 0
        self._engaged = False
        self._output: Array = np.zeros(len(loop.actuators))  # the last command
        self._manual: Array = np.zeros(len(loop.actuators))  # where the operator wants it

        self.mode = Mode.WAITING
        self.trip_reason = ""
        self.setpoints = np.array([signal.initial_setpoint for signal in loop.measurements])
        self.safe_writes = Writes(
            {a.name: a.safe for a in loop.actuators if isinstance(a.safe, float)}, in_order=True
        )

    # Commands. One that is refused raises `InputError` and changes nothing.

    def switch_to_auto(self) -> None:
        """Hand the actuators to the control law."""
        self._fire(Trigger.AUTO)

    def switch_to_manual(self) -> None:
        """Hold the actuators where they are."""
        self._fire(Trigger.MANUAL)

    def reset(self) -> None:
        """Leave a trip, for manual."""
        self._fire(Trigger.RESET)
        self.trip_reason, self._bad_in_a_row = "", 0

    def set_setpoint(self, name: str, value: float) -> None:
        """Move a measurement's set point."""
        index = _index(name, self._measurements)
        if not (math.isfinite(value) and self._loop.measurements[index].admits(value)):
            remedy = "Give a finite value within the measurement's valid range."
            raise InputError("command", name, f"the set point {value:g} is refused", remedy)
        self.setpoints = self.setpoints.copy()  # earlier snapshots keep the array they were given
        self.setpoints[index] = value

    def set_output(self, name: str, value: float) -> None:
        """In manual, move an actuator to a value, no faster than its rate limit."""
        index = _index(name, self._actuators)
        if self.mode is not Mode.MANUAL or not self._engaged:
            remedy = "Switch to manual, and wait for one good cycle."
            raise InputError("command", name, "the loop is not running in manual", remedy)
        if not (math.isfinite(value) and self._loop.actuators[index].admits(value)):
            remedy = "Give a value between the actuator's min and max."
            raise InputError("command", name, f"the output {value:g} is refused", remedy)
        self._manual[index] = value

    # The cycle.

    def decide(self, sample: Sample) -> Writes:
        """What to write in answer to this sample."""
        self._fault = self._find_fault(sample)
        if self.mode is Mode.WAITING:
            if any(reading.quality is Quality.NO_LINK for reading in sample.readings.values()):
                return Writes()
            self._fire(Trigger.DEVICE_UP, Trigger.AUTO if self._start_in_auto else Trigger.MANUAL)
        if self.mode is not Mode.TRIPPED and not self._fault:
            try:
                self._output = self._move(sample)
                return Writes(dict(zip(self._actuators, self._output.tolist(), strict=True)))
            except FloatingPointError as error:
                self._fault = str(error)
        self._trip_if_due()
        return self.safe_writes if self.mode is Mode.TRIPPED else Writes()

    def conclude(self, write_failure: str = "") -> list[Event]:
        """End the cycle, and hand over the events since the last one."""
        if write_failure and not self._fault:
            self._fault = write_failure
            self._trip_if_due()
        self._bad_in_a_row = self._bad_in_a_row + 1 if self._fault else 0
        if self.mode is Mode.WAITING:
            self._bad_in_a_row = 0
            self._announce(f"waiting for the device: {self._fault}")
        elif write_failure:
            self._announce(f"a write failed: {write_failure}")
        elif self.mode is Mode.TRIPPED:
            self._announce("the outputs are safe, and stay so until the trip is reset")
        elif self._fault:
            self._announce(f"bad cycle: {self._fault}")
        elif self._announced:
            self._announced = ""
            self._events.append(Event(logging.INFO, "all readings and writes are good"))
        events, self._events = self._events, []
        return events

    def _move(self, sample: Sample) -> Array:
        measured = np.array([sample.readings[name].value for name in self._measurements])
        if not (self._engaged and self._undisturbed(sample)):
            held = self._held(sample)
            output = self._law.engage(self.setpoints, measured, held)
            self._engaged, self._manual = True, output.copy()
            for name, was, now in zip(self._actuators, held, output, strict=True):
                if not math.isclose(was, now, rel_tol=1e-6):
                    message = f"{name} was found at {was:g}, beyond its limits, and goes to {now:g}"
                    self._events.append(Event(logging.WARNING, message))
            return output
        if self.mode is Mode.AUTO:
            return self._law.step(self.setpoints, measured)
        return np.clip(self._manual, *self._limits.reachable_from(self._output))

    def _undisturbed(self, sample: Sample) -> bool:
        """Whether to carry on, rather than take over afresh from what the device holds.

        Taking over costs a cycle of control. So one lost cycle is passed over if the device still
        holds the last command: otherwise a link that failed every other cycle would never control.
        """
        if self._bad_in_a_row == 0 and not sample.reconnected:
            return True
        unchanged = np.allclose(self._held(sample), self._output, rtol=1e-6, atol=1e-30)
        return self._bad_in_a_row <= 1 and unchanged

    def _held(self, sample: Sample) -> Array:
        return np.array([sample.readings[name].value for name in self._actuators])

    def _find_fault(self, sample: Sample) -> str:
        for name in self._measurements + self._actuators:
            reading = sample.readings.get(name)
            if reading is None:
                return f"the device gave no reading of {name}"
            if reading.quality is not Quality.GOOD:
                return reading.cause or f"{name} is flagged {reading.quality}"
            if not math.isfinite(reading.value):
                return f"{name} reads {reading.value}"
        for signal in self._loop.measurements:
            if not signal.admits(value := sample.readings[signal.name].value):
                return f"{signal.name} reads {value:g}, outside its valid range"
        return ""

    def _trip_if_due(self) -> None:
        count = self._bad_in_a_row + 1
        if self._fault and self.mode is not Mode.TRIPPED and count >= self._loop.max_bad_cycles:
            self.trip_reason = f"{count} bad cycle(s) in a row; the last: {self._fault}"
            self._fire(Trigger.TRIP)

    def _fire(self, *triggers: Trigger) -> None:
        mode = self.mode
        for trigger in triggers:
            if (mode, trigger) not in TRANSITIONS:
                remedy = "Reset the trip first." if mode is Mode.TRIPPED else "Check the mode."
                raise InputError("command", trigger, f"is refused in mode {mode}", remedy)
            mode = TRANSITIONS[mode, trigger]
        if mode is Mode.TRIPPED:
            self._events.append(Event(logging.ERROR, f"tripped after {self.trip_reason}"))
        elif mode is not self.mode:
            self._events.append(Event(logging.INFO, f"mode {mode}"))
        self._engaged &= mode is self.mode
        self.mode = mode

    def _announce(self, message: str) -> None:
        """Report a fault, without filling the log when it lasts."""
        if message != self._announced:
            self._announced = message
            self._events.append(Event(logging.WARNING, message))


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError("command", repr(name), "is not known", suggestion(name, names))
    return names.index(name)
