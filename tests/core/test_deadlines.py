import asyncio

import pytest

from mimoloop.deadlines import Deadline
from support.virtual_clock import run_virtually


def test_a_deadline_counts_anew_for_each_call():
    async def calls():
        deadline, clock, ends = Deadline(), asyncio.get_running_loop().time, []
        for limit, needed in [(1, 0.9), (1, 0.9), (5, 3), (0.5, 9), (2, 9), (2, 0)]:
            began = clock()
            try:
                with deadline.within(limit):
                    await asyncio.sleep(needed)
                ends.append(clock() - began)
            except TimeoutError:
                ends.append(began - clock())
        await asyncio.sleep(9)  # the timer that is left cancels nothing
        return ends, asyncio.current_task().cancelling()

    assert run_virtually(calls()) == (pytest.approx([0.9, 0.9, 3, -0.5, -2, 0]), 0)


@pytest.mark.parametrize("when", [0.5, 1.0])
def test_a_deadline_lets_another_cancellation_through(when):
    async def cancelled():
        asyncio.get_running_loop().call_later(when, asyncio.current_task().cancel)
        with Deadline().within(1):
            await asyncio.sleep(9)

    with pytest.raises(asyncio.CancelledError):
        run_virtually(cancelled())
