"""Deadlines that hold.

Before Python 3.12 `asyncio.wait_for` can swallow a cancellation, and both protocol libraries use
it. One cancellation, which is all that `asyncio.timeout` makes, is then not enough.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

_AGAIN_SECONDS = 0.01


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


async def end_within(task: asyncio.Task[Any], seconds: float) -> bool:
    """Give the task this long, then cancel it until it has ended. Tells if it ended by itself."""
    try:
        await asyncio.wait([task], timeout=seconds)
    finally:
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=_AGAIN_SECONDS)
    return not task.cancelled()
