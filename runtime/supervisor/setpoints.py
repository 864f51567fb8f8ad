"""Set points: from the loop file, an operator or a PLC's tag, within limits and along ramps."""

from collections.abc import Mapping, Sequence

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.device import Quality, Reading
from mimoloop.errors import InputError
from mimoloop.runtime.supervisor.alarms import Alarms


class Setpoints:
    """`targets` are what was asked for, and `working` is how far each ramp has got.

    A test may put a value of its own in a target's place. Such a trial is never saved, and ends by
    itself, so no failure of the test can leave the plant at its step.

    Neither array is ever changed in place, so a cycle can keep the ones that it was given.
    """

    def __init__(self, loop: Loop, alarms: Alarms) -> None:
        self._signals, self._alarms = loop.measurements, alarms
        self._tagged = [n for n, signal in enumerate(self._signals) if signal.setpoint_tag]
        self._unread = dict.fromkeys(self._tagged, "")  # that have had no usable value, and why
        rates = np.array([signal.setpoint_rate or np.inf for signal in self._signals])
        self._moves, self._ramped = rates * loop.sample_time, bool(np.isfinite(rates).any())
        self._ramping = self._at_rest = np.zeros(len(self._signals), bool)
        self.left_at: dict[str, float] = {}  # where a restart has interrupted the ramps
        self.trials: dict[int, tuple[float, float]] = {}  # a value, and until when it holds
        self.targets = self.working = np.array([s.initial_setpoint for s in self._signals])
        self._aims = self.targets  # with the trials

    def set(self, index: int, value: float, until: float | None = None) -> None:
        """Take an operator's set point, or one on trial until that time; or refuse it."""
        signal = self._signals[index]
        if signal.setpoint_tag is not None:
            remedy = f"Change it in the PLC, at {signal.setpoint_tag}."
            raise InputError("command", signal.name, "takes its set point from a tag", remedy)
        if problem := signal.refuses_setpoint(value):
            remedy = "Give a value within that range."
            raise InputError("command", signal.name, f"the set point {problem}", remedy)
        if until is None:
            self._set_target(index, value)
        else:
            self.trials[index] = value, until
            self._aim()

    def end_trials(self, time: float = np.inf) -> None:
        """Those that have had their time; by default all."""
        self.trials = {index: trial for index, trial in self.trials.items() if time < trial[1]}
        self._aim()

    def read_tags(self, readings: Mapping[str, Reading]) -> str:
        """Follow the PLC's set points, and keep the last good one in place of one that is not.

        Returns what is wrong with a tag that has never given a usable one.
        """
        for index in self._tagged:
            signal = self._signals[index]
            value, quality, cause, _ = readings[f"{signal.name}.setpoint"]
            problem = signal.refuses_setpoint(value) if quality is Quality.GOOD else cause
            if not problem:
                self._alarms.switch_off(signal.name, "set point")
                self._unread.pop(index, None)
                if value != self.targets[index]:
                    self._set_target(index, value)
            elif index in self._unread:
                self._unread[index] = f"the set point of {signal.name} cannot be used: {problem}"
            elif quality is not Quality.NO_LINK:
                text = f"{problem}; it stays at {self.targets[index]:g}"
                self._alarms.switch_on(signal.name, "set point", text)
        return next(iter(self._unread.values())) if self._unread else ""

    def advance(self, measured: Array, controlled: Sequence[int] | None = None) -> None:
        """Move one sample along the ramps. Each starts where the plant is, when auto gets it."""
        if not self._ramped:
            return
        ramps = np.isfinite(self._moves) & np.isfinite(measured)
        if controlled is not None:
            ramps &= np.isin(np.arange(len(ramps)), controlled)
        ramps |= self._ramping
        start = [self.left_at.get(s.name, x) for s, x in zip(self._signals, measured, strict=True)]
        moved = np.clip(self._aims, self.working - self._moves, self.working + self._moves)
        self.working = np.where(ramps, np.where(self._ramping, moved, start), self._aims)
        self._ramping = ramps

    def ramps(self) -> dict[str, float]:
        """The working set point of each measurement that auto takes along a ramp."""
        return {self._signals[n].name: float(self.working[n]) for n in self._ramping.nonzero()[0]}

    def skip_ramps(self) -> None:
        """Outside auto there is nothing to ramp, and nothing to try."""
        if self.trials:
            self.end_trials()
        self.working, self._ramping = self.targets, self._at_rest

    def _set_target(self, index: int, value: float) -> None:
        self.targets = self.targets.copy()
        self.targets[index] = value
        self.trials.pop(index, None)
        self._aim()

    def _aim(self) -> None:
        self._aims = self.targets.copy() if self.trials else self.targets
        for index, (value, _) in self.trials.items():
            self._aims[index] = value
        if not self._ramped:
            self.working = self._aims
