"""Whether something else moves our heartbeat, as another run on the same PLC would."""

import math
import random
from collections import deque

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.heartbeats import HEARTBEAT_WRAP
from mimoloop.runtime.supervisor.permit import is_answer
from mimoloop.time_units import SECONDS

# A heartbeat that is found must stand still for longer than a sample, and than a restart takes.
_FIRST_SAMPLES, _FIRST_SECONDS = 1.5, 2.0
# Two values that are not ours prove another run: in a row, or within this time or the time-out.
_PROOF_SECONDS = 3.0
_LAG_SECONDS = 30.0  # for which a gateway may show one of our own
_MOST_REMEMBERED = 3000
_NO_COUNTS = (0, 1, 2)  # a register that the PLC clears, or a coil as the drivers give it


class SecondMaster:
    """It is looked for in the heartbeat's reading. A device that gives none is not watched."""

    def __init__(self, loop: Loop) -> None:
        second, self._timeout = 1 / SECONDS[loop.time_unit], loop.watchdog_time
        self._first_wait = max(_FIRST_SAMPLES * loop.sample_time, _FIRST_SECONDS * second)
        self._proof_time, self._odd_at = max(self._timeout, _PROOF_SECONDS * second), -math.inf
        samples = _LAG_SECONDS * second / loop.sample_time
        self._own = deque[int](maxlen=min(3 + math.ceil(samples), _MOST_REMEMBERED))
        self._beat_at = 0.0  # when the last of those was written
        self._seen: float | None = None  # the last value that was not ours
        self._harmless = (0, 0)  # to find at a start; one that holds 0 has never beaten
        self._just_moved = False  # whether no value of ours has been read since
        self._still_at = -math.inf  # when that will have stood still for long enough
        point = loop.points.get(HEARTBEAT)
        self._heartbeat = f"the heartbeat of device {point.device} ({point.tag})" if point else ""
        self.present = False

    def note_own(self, count: int, time: float) -> None:
        """Take note of a heartbeat that is about to be written."""
        self._own.append(count)
        self._beat_at = time

    def take_over_from(self, count: int, moved: bool) -> None:
        """The heartbeats up to this one were those of the run before a restart.

        A tag that has `moved` in the loop file may be another PLC's, unless it holds just that.
        """
        self._harmless = (0, count)
        if not moved:
            self._own.extend(n % HEARTBEAT_WRAP for n in range(count - _MOST_REMEMBERED, count + 1))

    def holds_back(self, time: float) -> bool:
        """Whether what has been read so far forbids a write."""
        return time < self._still_at

    def obstacle(self, reading: Reading | None, due: float) -> str:
        """Why nothing may be written, once this cycle's reading is noted; empty if it may."""
        if is_answer(reading):
            free = not self.holds_back(due)
            self.present &= not free
        elif self._own:
            free = not self.holds_back(due)
        else:  # at a start it is waited for, while its driver is still trying
            free = self._seen is None and not (reading and reading.quality is Quality.UNCERTAIN)
        return "" if free else self.cause

    @property
    def cause(self) -> str:
        """For which it holds back."""
        if self.present:
            moved = f"{self._heartbeat} is moved by another hand, so this run writes nothing"
            return f"{moved}. Stop the other mimoloop, or give this one tags of its own"
        return (
            f"{self._heartbeat} must first stand still for a moment, in case another run moves it"
        )

    def note(self, reading: Reading | None, time: float) -> None:
        """Take a reading of the heartbeat, whatever becomes of the rest of its sample."""
        if not is_answer(reading) or (value := reading.value) == self._seen:
            return
        moved = not (self._own and self._is_ours(value))
        in_a_row, self._just_moved = self._just_moved, moved
        if not moved:
            return
        if self._own and not in_a_row and time > self._odd_at + self._proof_time:
            self._odd_at = time  # a PLC may preset the tag, so a single odd value is no proof
            if time > self._beat_at + self._timeout:  # but another may have been given the PLC
                self._still_at = time + self._first_wait
        elif self._seen is None:
            self._still_at = -math.inf if value in self._harmless else time + self._first_wait
        elif value or self.present:
            # Two runs that have both given way must not come back in the same instant.
            self.present, self._still_at = True, time + self._timeout * random.uniform(1.2, 2.0)
            self._own.clear()
        self._seen = value

    def _is_ours(self, value: float) -> bool:
        """A tag of eight bits has only the rest of our count."""
        small = value < 256 and any(value in (count % 256, count % 128) for count in self._own)
        return value in _NO_COUNTS or small or value in self._own
