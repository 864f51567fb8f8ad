"""Set points: from the loop file, an operator or a PLC's tag, within limits and along ramps."""

from collections.abc import Collection
from typing import Literal

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.signals import Signals

Source = Literal["file", "operator", "PLC"]


class Setpoints:
    """`targets` are those in force, from their `sources`. `working` is how far each ramp has got.

    A test may put a value of its own in a target's place. Such a trial is never saved, and ends by
    itself, so no failure of the test can leave the plant at its step.

    Neither array is ever changed in place, so a cycle can keep the ones that it was given.
    """

    def __init__(self, loop: Loop) -> None:
        self._signals = signals = loop.measurements
        self.tags = {s.name + Suffix.SETPOINT: n for n, s in enumerate(signals) if s.setpoint_tag}
        self.tracking = {s.name: n for n, s in enumerate(signals) if s.setpoint_tracking}
        rates = [(n, signal.setpoint_rate) for n, signal in enumerate(signals)]
        self.moves = {n: rate * loop.sample_time for n, rate in rates if rate}  # in one sample
        self._ramps: dict[int, float] = {}  # how far each has got, while auto has its measurement
        self.left_at: dict[str, float] = {}  # where a restart has interrupted the ramps
        self.trials: dict[int, tuple[float, float]] = {}  # a value, and until when it holds
        self.sources: list[Source] = ["file"] * len(signals)
        self.targets = self.working = np.array([signal.initial_setpoint for signal in signals])
        self._aims = self.targets  # with the trials

    def set(self, index: int, value: float, until: float | None = None) -> None:
        """Take an operator's set point, or one on trial until that time; or refuse it."""
        signal = self._signals[index]
        if not signal.has_setpoint:
            remedy = "Move one of its limits instead."
            raise InputError("command", signal.name, "has no set point", remedy)
        if signal.setpoint_tag is not None:
            remedy = f"Change it in the PLC, at {signal.setpoint_tag}."
            raise InputError("command", signal.name, "takes its set point from a tag", remedy)
        if problem := signal.refuses_setpoint(value):
            remedy = "Give a value within that range."
            raise InputError("command", signal.name, f"the set point {problem}", remedy)
        if until is None:
            self.put_in_force(index, value, "operator")
        else:
            self.trials[index] = value, until
            self._aim()

    def put_in_force(self, index: int, value: float, source: Source) -> None:
        """One that is known to be usable."""
        self.targets = self.targets.copy()
        self.targets[index], self.sources[index] = value, source
        self.trials.pop(index, None)
        self._aim()

    def end_trials(self, time: float = np.inf) -> None:
        """Those that have had their time; by default all."""
        self.trials = {index: trial for index, trial in self.trials.items() if time < trial[1]}
        self._aim()

    def follow_tags(self, signals: Signals) -> None:
        """While one is not in use, the set point stays as it is."""
        for name, index in self.tags.items():
            given = signals.value(name), "PLC"
            if name not in signals.out and given != (self.targets[index], self.sources[index]):
                self.put_in_force(index, given[0], "PLC")

    def track(self, signals: Signals) -> None:
        """Take those with `setpoint_tracking` to their measurements, as far as they may go."""
        for name, index in self.tracking.items():
            if not np.isnan(value := signals.value(name)):  # of one that has failed, the trusted
                lowest, highest = self._signals[index].allowed_setpoints
                self.put_in_force(index, min(max(value, lowest), highest), "operator")

    def advance(self, measured: Array, given_up: Collection[str]) -> None:
        """Move one sample along the ramps. Rule 15: each starts where the plant is."""
        before, self._ramps, self.working = self._ramps, {}, self._aims.copy()
        for n, move in self.moves.items():
            if (name := self._signals[n].name) in given_up:
                continue
            if n in before:
                value = min(max(float(self._aims[n]), before[n] - move), before[n] + move)
            else:
                value = self.left_at.get(name, float(measured[n]))
            self.working[n] = self._ramps[n] = value

    def ramps(self) -> dict[str, float]:
        """The working set point of each measurement that auto takes along a ramp."""
        return {self._signals[n].name: value for n, value in self._ramps.items()}

    def start_ramps_anew(self) -> None:
        """In the next cycle in auto."""
        self._ramps = {}

    def skip_ramps(self) -> None:
        """Outside auto there is nothing to ramp, and nothing to try."""
        if self.trials:
            self.end_trials()
        self.working, self._ramps = self.targets, {}

    def _aim(self) -> None:
        self._aims = self.targets.copy() if self.trials else self.targets
        for index, (value, _) in self.trials.items():
            self._aims[index] = value
        if not self.moves:
            self.working = self._aims
