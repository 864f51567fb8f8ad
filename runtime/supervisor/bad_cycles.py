"""Rule 2: when bad cycles raise an alarm, and when they trip."""

from collections import deque

from mimoloop.config.loop import Loop
from mimoloop.runtime.supervisor.alarms import RUN, Alarms
from mimoloop.runtime.supervisor.events import Fault
from mimoloop.runtime.supervisor.modes import IN_CONTROL, Mode

_FREQUENT, _WINDOW = 3, 30  # so many bad cycles among so many raise the alarm; none clear it
_TAKEOVERS = 4  # in a row that never trip, as when one signal comes back and the next fails


class BadCycles:
    """Counts the cycles that have ended."""

    def __init__(self, loop: Loop, alarms: Alarms) -> None:
        self._most, self._alarms = loop.max_bad_cycles, alarms
        self._in_a_row = 0  # bad, in manual or auto
        self._idle = 0  # in auto, since the law last acted
        self._excused = 0  # how many of those cycles have been
        self._number, self._latest = 0, deque[int](maxlen=_FREQUENT)

    def reason_to_trip(self, mode: Mode, fault: Fault | None, acted: bool) -> str:
        """Why the cycle under way trips the loop, if it ends as it stands; empty if it does not."""
        if fault and mode in IN_CONTROL and self._in_a_row + 1 >= self._most:
            return f"{self._in_a_row + 1} bad cycle(s) in a row; the last: {fault.cause}"
        if not acted and mode is Mode.AUTO and self._idle + 1 >= 2 * self._most:
            last = fault.cause if fault else "it had to take over anew"
            return (
                f"{self._idle + 1} cycles in which the control law could not act; the last: {last}"
            )
        return ""

    def count(self, mode: Mode, fault: Fault | None, acted: bool) -> None:
        """End a cycle. `acted` is whether a step of the law was written."""
        self._number += 1
        self._in_a_row = self._in_a_row + 1 if fault and mode in IN_CONTROL else 0
        self._idle = self._idle + 1 if not acted and mode is Mode.AUTO else 0
        self._excused *= self._idle > 0
        if fault:
            self._latest.append(self._number)
            if len(self._latest) == _FREQUENT and self._latest[0] > self._number - _WINDOW:
                text = f"{_FREQUENT} of the last {_WINDOW} cycles were bad; the last: {fault.cause}"
                self._alarms.switch_on(RUN, "bad cycles", text)
        elif self._latest and self._latest[-1] <= self._number - _WINDOW:
            self._latest.clear()
            self._alarms.switch_off(RUN, "bad cycles")

    def excuse_takeover(self) -> None:
        """A change of mode or gains costs a cycle. That is no fault, unless they never end."""
        allowed = max(_TAKEOVERS + 1 - 2 * self._most, 1)
        if self._idle > 2 * self._most - 2 and self._excused < allowed:
            self._idle, self._excused = self._idle - 1, self._excused + 1
