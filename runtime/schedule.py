"""Deadlines that do not drift."""

import math


class Schedule:
    """Cycle k is due at start + k · period, in seconds on a monotonic clock."""

    def __init__(self, start: float, period: float) -> None:
        self._start, self._period = start, period
        self.index = 0

    def advance(self, now: float) -> int:
        """Move to the next deadline that is still ahead, and return how many were missed."""
        following = max(self.index + 1, math.ceil((now - self._start) / self._period))
        missed, self.index = following - self.index - 1, following
        return missed

    def catch_up(self, now: float) -> int:
        """After waking a period late or more: take the last deadline, and return those missed."""
        missed = max(math.floor((now - self._start) / self._period) - self.index, 0)
        self.index += missed
        return missed

    @property
    def deadline(self) -> float:
        """When the present cycle is due."""
        return self._start + self.index * self._period
