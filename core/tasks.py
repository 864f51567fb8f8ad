"""Deadlines that hold.

Before Python 3.12 `asyncio.wait_for` can swallow a cancellation, and both protocol libraries use
it. One cancellation, which is all that `asyncio.timeout` makes, is then not enough.
"""

import asyncio
from typing import Any

_AGAIN_SECONDS = 0.01


async def end_within(task: asyncio.Task[Any], seconds: float) -> bool:
    """Give the task this long, then cancel it until it has ended. Tells if it ended by itself."""
    try:
        await asyncio.wait([task], timeout=seconds)
    finally:
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=_AGAIN_SECONDS)
    return not task.cancelled()
