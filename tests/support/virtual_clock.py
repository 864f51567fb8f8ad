"""An event loop whose clock jumps to the next timer, so that timing tests are exact and instant."""

import asyncio
import selectors


class _JumpingSelector(selectors.SelectSelector):
    now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "nothing is scheduled, so this would wait for ever"
        self.now += timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(selector := _JumpingSelector())
        self.time = lambda: selector.now

    def run_in_executor(self, executor, function, *arguments):
        """Work for a thread is done at once, since no time can pass here while it is awaited."""
        (result := self.create_future()).set_result(function(*arguments))
        return result


def stall(seconds):
    """The PC stands still for this long."""
    asyncio.get_running_loop()._selector.now += seconds


def run_virtually(coroutine):
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(coroutine)
