"""Carrying on without one signal that has `critical = false`.

It is lost in the first cycle in which it fails, and taken back once it has been good for a while.
There are gains for one loss at a time, so any other failure makes a bad cycle as it always does.
"""

import math
from collections.abc import Iterable, Mapping

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import non_critical_signals, verified_set
from mimoloop.control.controller import Controller
from mimoloop.device import NOT_READ, Quality, Reading
from mimoloop.runtime.supervisor.actuator import ActuatorState
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.modes import Owner
from mimoloop.time_units import SECONDS

_BACK_SECONDS, _BACK_SAMPLES = 5.0, 10  # whichever is longer
_NOT_OURS = (Owner.PLC, Owner.SAFE)


def time_to_take_back(loop: Loop) -> float:
    """For how long a signal that was lost must be good. It allows for rounding."""
    wait = max(_BACK_SECONDS / SECONDS[loop.time_unit], _BACK_SAMPLES * loop.sample_time)
    return wait * (1 - 1e-9)


class Losses:
    """`spare` are the signals that may be lost: those with gains that are verified for that."""

    def __init__(self, loop: Loop, actuators: Mapping[str, ActuatorState], alarms: Alarms) -> None:
        self._loop, self._actuators, self._alarms = loop, actuators, alarms
        self._wait = time_to_take_back(loop)
        self._good_since = math.inf
        self._refusal: dict[str, str] = {}  # of the one actuator that is to blame for a failed move
        self._move_failed = False
        self._time = self._retry_at = 0.0  # of an actuator that refuses, which may take a time-out
        self.spare: dict[str, Controller] = {}
        self.lost: str | None = None
        self.cause = ""

    def use(self, controller: Controller | None) -> None:
        """Take up a controller's sets, which must have one for the signal that is lost."""
        sets = {
            n: verified_set(self._loop, controller, n) for n in non_critical_signals(self._loop)
        }
        self.spare = {name: gains for name, gains in sets.items() if gains is not None}

    def update(
        self, readings: Mapping[str, Reading], in_manual: str | None, time: float
    ) -> dict[str, str]:
        """Lose a signal or take it back, and return what is wrong with each further spare one.

        An actuator in manual by itself has taken the one loss that there are gains for.
        """
        self._time = time
        failures = {n: cause for n in self.spare if (cause := self._failure(n, readings[n]))}
        if self.lost in failures:
            self._good_since = math.inf
        elif self.lost is not None:
            self._good_since = min(self._good_since, time)
            if time - self._good_since >= self._wait:
                self._alarms.switch_off(self.lost, "lost")
                self.lost = None
        if self.lost is None and len(failures) == 1 and in_manual in (None, *failures):
            self.lose(*next(iter(failures.items())))
        return {name: cause for name, cause in failures.items() if name != self.lost}

    def lose(self, name: str, cause: str) -> None:
        """Do without this spare signal."""
        self.lost, self.cause, self._good_since = name, cause, math.inf
        kept = ", ".join(self.spare[name].measurements)
        self._alarms.switch_on(name, "lost", f"{cause}. Auto controls only {kept}", "high")

    @property
    def any(self) -> bool:
        """Whether a signal is lost, or has just refused a write and so will be."""
        return self.lost is not None or bool(self._refusal)

    def left_out(self, readings: Mapping[str, Reading]) -> str | None:
        """The actuator that is lost, if nothing tells where it is or it has lately refused."""
        reading = readings[self.lost] if self.lost and self.lost in self._actuators else NOT_READ
        known = reading is NOT_READ or reading.quality in (Quality.GOOD, Quality.FORCED)
        return None if known and not self._rests else self.lost

    @property
    def _rests(self) -> bool:
        return self.lost in self._refusal and self._time < self._retry_at

    def to_write_apart(self, names: Iterable[str]) -> tuple[str, ...]:
        """The one that is lost; and after a failed move each spare one, to see who is to blame."""
        return tuple(n for n in names if n == self.lost or (self._move_failed and n in self.spare))

    def excuse(self, failure: str, apart: Mapping[str, str], in_manual: str | None) -> str:
        """Why the move has failed; empty if just one actuator refused, which the loop can spare."""
        alone = len(apart) == 1 and not failure and {self.lost, in_manual} <= {None, *apart}
        if alone:
            self._refusal, self._retry_at = dict(apart), self._time + self._wait
        elif not self._rests:
            self._refusal = {}
        self._move_failed = not alone and bool(failure or apart)
        if not alone:
            return "; ".join(dict.fromkeys(filter(None, [failure, *apart.values()])))
        self._actuators[next(iter(apart))].confirm(accepted=False)
        return ""

    def _failure(self, name: str, reading: Reading) -> str:
        if reading.quality is not Quality.GOOD and reading is not NOT_READ:
            return reading.cause
        if (actuator := self._actuators.get(name)) is None or actuator.owner in _NOT_OURS:
            self._refusal.pop(name, None)
            return ""
        return self._refusal.get(name) or "it does not follow its command" * actuator.is_stuck
