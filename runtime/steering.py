"""The actuators' values in manual and in auto, and taking them over without a bump."""

import logging
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from operator import le, sub

import numpy as np

from mimoloop.arrays import Array
from mimoloop.controller import GAINS, Controller
from mimoloop.device import Reading
from mimoloop.errors import InputError
from mimoloop.law import ControlLaw
from mimoloop.loop import Loop
from mimoloop.runtime.alarms import Alarms
from mimoloop.runtime.events import Journal
from mimoloop.saturation import Limits

_FOREIGN_MOVE = 0.01  # of an actuator's range: a jump by more than this was not our doing
_RECENT_COMMANDS = 100  # how many cycles old a gateway's cached copy of a register may be
_STRAGGLING_CYCLES = 100  # in a row, of a read-back that is off its command, until an alarm


class Steering:
    """`alone` is the one actuator that stays in manual while the law has the others."""

    def __init__(
        self, loop: Loop, controller: Controller | None, journal: Journal, alarms: Alarms
    ) -> None:
        self._loop, self._journal, self._alarms = loop, journal, alarms
        self._limits, self._names = Limits.of(loop), [signal.name for signal in loop.actuators]
        self._foreign_move = (_FOREIGN_MOVE * (self._limits.highest - self._limits.lowest)).tolist()
        self._straggling = {n: 0 for n, signal in enumerate(loop.actuators) if signal.readback}
        self._commands: deque[list[float]] = deque(maxlen=_RECENT_COMMANDS)  # the newest last
        self._held = [0.0] * len(self._names)  # what the device last showed
        self._manual: Array = np.zeros(len(self._names))  # where the operator wants it
        self._ours: list[float] | None = None  # the last command, unless the PLC has had a turn
        self.engaged = False
        self._law: ControlLaw | None = None
        self.controller: Controller | None = None
        self.alone: str | None = None
        if controller is not None:
            self.configure(controller, None)

    def configure(self, controller: Controller, alone: str | None) -> None:
        """Change the gains, or which actuator is in manual. A refusal changes nothing."""
        gains, loop = controller.matched_to(self._loop), self._loop
        rows = [n for n, name in enumerate(self._names) if name != alone]
        if alone is not None:
            _check_verified(loop, controller, alone)
            # The model is of all the actuators, so here Ki stands in for it at the limits.
            loop = replace(loop, actuators=tuple(loop.actuators[n] for n in rows), plant=None)
            matrices = {key: getattr(gains, key)[rows] for key in GAINS}
            gains = replace(gains, actuators=tuple(self._names[n] for n in rows), **matrices)
        self._law, self._rows = ControlLaw(loop, gains), rows
        self.controller, self.alone, self.engaged = controller, alone, False

    def leave_alone(self, actuator: str | None) -> None:
        """Change only which actuator is in manual."""
        if self.controller is not None:
            self.configure(self.controller, actuator)

    def shares(self) -> dict[str, dict[str, float]]:
        """The law's `Shares`, for each actuator that it has."""
        if self._law is None or not self.engaged:
            return {}
        terms = self._law.shares._asdict().items()
        return {
            self._names[row]: {term: float(values[index]) for term, values in terms}
            for index, row in enumerate(self._rows)
        }

    def aim(self, index: int, value: float) -> None:
        """Where an actuator in manual is to go."""
        self._manual[index] = value

    def hold(self) -> None:
        """End the moves in manual where they have got to."""
        if self.engaged and self._commands:
            self._manual = np.array(self._commands[-1])

    def targets(self) -> dict[str, float]:
        """Where each actuator in manual is to go, once they have been taken over."""
        return dict(zip(self._names, self._manual.tolist(), strict=True)) if self.engaged else {}

    def let_go(self) -> None:
        """The PLC has the actuators."""
        self.engaged, self._ours = False, None
        for index in self._straggling:
            self._straggling[index] = 0
            self._alarms.switch_off(self._names[index], "read-back")

    def note_safe(self, outputs: Mapping[str, float]) -> None:
        """The safe values are our commands too."""
        last = self._ours or [math.nan] * len(self._names)
        self._ours = [outputs.get(name, was) for name, was in zip(self._names, last, strict=True)]

    def move(
        self,
        readings: Mapping[str, Reading],
        setpoints: Array,
        measured: Array,
        auto: bool,
        lost_cycles: int,
        reconnected: bool,
    ) -> dict[str, float]:
        """This cycle's command. Raises `FloatingPointError` rather than give one not finite."""
        held = [readings[name].value for name in self._names]
        if not self.engaged:
            carry_on = False
        elif lost_cycles or reconnected:
            # Taking over costs a cycle of control, so one lost cycle is passed over: otherwise a
            # link that failed every other cycle would never control.
            carry_on = lost_cycles <= 1 and all(self._still_ours(readings))
        else:
            carry_on = self._undisturbed(held, readings)
        self._held = held
        if not carry_on:
            output = self._take_over(readings, setpoints, measured)
        else:
            output = self._step(readings, setpoints, measured, auto)
        self._ours = output.tolist()
        self._commands.append(self._ours)
        return dict(zip(self._names, self._ours, strict=True))

    def _step(
        self, readings: Mapping[str, Reading], setpoints: Array, measured: Array, auto: bool
    ) -> Array:
        law = self._law if auto else None
        if self._straggling:
            shortfall = self._shortfall(readings)
            if law and shortfall.any():
                law.condition(shortfall[self._rows])
        if law and self.alone is None:
            return law.step(setpoints, measured)
        output = np.clip(self._manual, *self._limits.reachable_from(np.array(self._commands[-1])))
        if law:
            output[self._rows] = law.step(setpoints, measured)
        return output

    def _take_over(
        self, readings: Mapping[str, Reading], setpoints: Array, measured: Array
    ) -> Array:
        """Start from what is applied: the read-back, unless the command in place is our own."""
        found, ours = list(self._held), self._still_ours(readings)
        for index in self._straggling:
            if not ours[index]:
                signal = self._loop.actuators[index]
                found[index] = readings[f"{signal.name}.readback"].value
                if gap := signal.readback_gap(self._held[index], found[index]):
                    self._warn(f"{gap}; control starts from the read-back")
        output = self._limits.clip(np.array(found))
        if self._law is not None:
            self._law.engage(setpoints, measured, output[self._rows])
        if not (self.engaged and all(ours)):  # or else the operator's move goes on
            self._manual = output.copy()
        self.engaged = True
        for name, was, now in zip(self._names, found, output, strict=True):
            if not math.isclose(was, now, rel_tol=1e-6, abs_tol=1e-9):
                self._warn(f"{name} was found at {was:g}, beyond its limits; it goes to {now:g}")
        return output

    def _still_ours(self, readings: Mapping[str, Reading]) -> list[bool]:
        """Whether each actuator's tag holds our last command, as nearly as it can."""
        sent = self._ours or [math.nan] * len(self._names)
        return [
            math.isclose(reading.value, value, rel_tol=1e-6, abs_tol=reading.resolution + 1e-30)
            for reading, value in zip(map(readings.__getitem__, self._names), sent, strict=True)
        ]

    def _undisturbed(self, held: list[float], readings: Mapping[str, Reading]) -> bool:
        """Whether nothing else has moved an actuator."""
        if all(map(le, map(abs, map(sub, held, self._commands[-1])), self._foreign_move)):
            return True
        # A device that clamps, rounds or lags stays between its last value and our recent commands.
        known = np.array([self._held, *self._commands])
        beyond = np.maximum(held - known.max(axis=0), known.min(axis=0) - held)
        steps = [readings[name].resolution for name in self._names]
        moved = np.flatnonzero(beyond > np.maximum(self._foreign_move, steps))
        for index in moved:
            name = self._names[index]
            self._warn(f"something else set {name} to {held[index]:g}; carrying on from there")
        return len(moved) == 0

    def _shortfall(self, readings: Mapping[str, Reading]) -> Array:
        """How far each read-back is off the last command, beyond its tolerance.

        Without that tolerance, a position sensor's offset would leave a steady error.
        """
        shortfall = np.zeros(len(self._names))
        for index in self._straggling:
            signal, sent = self._loop.actuators[index], self._commands[-1][index]
            applied, (lowest, highest) = readings[f"{signal.name}.readback"].value, signal.limits
            off = min(max(applied, lowest), highest) - sent
            shortfall[index] = math.copysign(max(abs(off) - signal.allowed_shortfall, 0.0), off)
            self._straggling[index] = self._straggling[index] + 1 if shortfall[index] else 0
            if self._straggling[index] >= _STRAGGLING_CYCLES:
                text = f"it stays at {applied:g}, and is told {sent:g}"
                self._alarms.switch_on(signal.name, "read-back", text)
            elif not shortfall[index]:
                self._alarms.switch_off(signal.name, "read-back")
        return shortfall

    def _warn(self, message: str) -> None:
        self._journal.add("fault", message, logging.WARNING)


def _check_verified(loop: Loop, controller: Controller, name: str) -> None:
    stable = (controller.verification or {}).get("stable_when_held")
    reason = controller.unverified_for(loop)
    if reason or not (isinstance(stable, list) and name in stable):
        reason = reason or f"{controller.source} was not verified stable with it held"
        problem = f"cannot be in manual by itself: {reason}"
        raise InputError("command", name, problem, "Switch the whole loop to manual.")
