"""Deadlines that do not drift, and waking on time for them.

asyncio's own timers round up to a millisecond, and Linux's timerfd does not.
From the timer to the first line of a cycle takes about 0.1 ms more. So the timer is set that much
early, as learnt from the last wake-ups, and whatever is then left is waited out.
"""

import asyncio
import ctypes
import math
import os
import sys
import time
from contextlib import suppress

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_LEAD_STEP_SECONDS, _MOST_LEAD_SECONDS = 2e-6, 3e-4


class CycleClock:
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


class DeadlineTimer:
    """Sleeps until a time on the event loop's clock. Make it in that loop, and close it."""

    def __init__(self) -> None:
        self._event_loop = asyncio.get_running_loop()
        self._sleep: asyncio.Future[None] | None = None
        self._timer, self._lead = -1, 0.0
        monotonic = abs(self._event_loop.time() - time.monotonic()) < 0.01
        if sys.platform == "linux" and monotonic and ctypes.sizeof(ctypes.c_long) == 8:
            self._libc = ctypes.PyDLL(None)  # its calls do not block, so they keep the interpreter
            self._timer = self._libc.timerfd_create(
                time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC
            )
        if self._timer >= 0:
            self._times = (ctypes.c_long * 4)()  # an interval, which stays zero, and the deadline
            self._event_loop.add_reader(self._timer, self._expired)

    async def sleep_until(self, deadline: float) -> None:
        """Or until `wake`. Other tasks always get a turn."""
        self._sleep = self._event_loop.create_future()
        if self._timer >= 0:
            self._times[2], self._times[3] = divmod(
                max(int((deadline - self._lead) * 1e9), 0) + 2, 10**9
            )
            if self._libc.timerfd_settime(self._timer, _ABSOLUTE, self._times, None) == 0:
                await self._sleep
                return self._wait_out(deadline)
        timer = self._event_loop.call_at(deadline, self.wake)
        try:
            await self._sleep
        finally:
            timer.cancel()

    def wake(self) -> None:
        """End a sleep now."""
        if self._sleep is not None and not self._sleep.done():
            self._sleep.set_result(None)

    def close(self) -> None:
        """Release the timer."""
        if self._timer >= 0:
            self._event_loop.remove_reader(self._timer)
            os.close(self._timer)
        self._timer = -1

    def _wait_out(self, deadline: float) -> None:
        """The lead settles where a quarter of the wake-ups come early."""
        early = deadline - time.monotonic()
        if early <= self._lead:  # or else it was `wake`
            step = _LEAD_STEP_SECONDS * (-3 if early > 0 else 1)
            self._lead = min(max(self._lead + step, 0.0), _MOST_LEAD_SECONDS)
            while time.monotonic() < deadline:
                pass

    def _expired(self) -> None:
        with suppress(BlockingIOError):  # it has been set anew since
            os.read(self._timer, 8)
            self.wake()
