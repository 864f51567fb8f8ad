"""Deadlines that hold.

Before Python 3.12 `asyncio.wait_for` can swallow a cancellation, and both protocol libraries use
it. One cancellation, which is all that `asyncio.timeout` makes, is then not enough.
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any, Self

_AGAIN_SECONDS = 0.01

# On the event loop's clock. After a stall a task can wake before the timer that would cancel it, so
# a driver looks here just before it sends a write.
writes_end_at = ContextVar("writes_end_at", default=math.inf)


@asynccontextmanager
async def time_limit(seconds: float) -> AsyncIterator[None]:
    """`asyncio.timeout`, which on Python 3.11 would let a subclass of `CancelledError` through.

    asyncua raises one when a reply arrives in the same instant as the time-out.
    """
    async with asyncio.timeout(seconds):
        try:
            yield
        except asyncio.CancelledError as cancellation:
            raise asyncio.CancelledError from cancellation


class Deadline:
    """`asyncio.timeout` for one call after another: `with deadline.within(seconds):`.

    It keeps its timer from call to call, since setting one each time is a tenth of a cycle's work.
    """

    def __init__(self) -> None:
        self._task: asyncio.Task[Any] | None = None  # while it is in the block
        self._timer: asyncio.TimerHandle | None = None
        self._when, self._cancellations, self._expired = 0.0, 0, False

    def within(self, seconds: float) -> Self:
        """Start the time."""
        task = self._task = asyncio.current_task()
        assert task is not None
        self._when = task.get_loop().time() + seconds
        self._cancellations, self._expired = task.cancelling(), False
        if self._timer is None or self._timer.when() > self._when:
            self.close()
            self._timer = task.get_loop().call_at(self._when, self._check, self._when)
        return self

    def close(self) -> None:
        """Release the timer."""
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        task, self._task = self._task, None
        ours_alone = self._expired and task is not None and task.uncancel() <= self._cancellations
        if ours_alone and kind is not None and issubclass(kind, asyncio.CancelledError):
            raise TimeoutError from None

    def _check(self, set_for: float) -> None:
        self._timer = None
        if self._task is None:
            return
        event_loop = self._task.get_loop()
        # It may have been set for an earlier call. After a stall the present one is due too.
        if self._when > max(set_for, event_loop.time()):
            self._timer = event_loop.call_at(self._when, self._check, self._when)
        else:
            self._expired = self._task.cancel()


async def end_within(task: asyncio.Task[Any], seconds: float) -> bool:
    """Give the task this long, then cancel it until it has ended. Tells if it ended by itself."""
    try:
        await asyncio.wait([task], timeout=seconds)
    finally:
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=_AGAIN_SECONDS)
    return not task.cancelled()
