"""The ways in which a command ends other than by its own result or error."""

import atexit
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class RestartError(Exception):
    """Unwinds a run that has handed over, so that its log and its terminal are left in order."""

    def __init__(self, become_successor: Callable[[], NoReturn]) -> None:
        self.become_successor = become_successor


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind a command as Ctrl-C does, so that it leaves nothing half written.

    It still dies of the signal, after all else that is done at exit. One that is ignored, or that
    `run` keeps for itself, stays so.
    """
    received = list[int]()

    def unwind(number: int, _: object) -> None:
        if not isinstance(sys.exception(), SystemExit):  # a second must not cut the tidying short
            received.append(number)
            sys.exit(128 + number)

    def die() -> None:
        for number in received:
            signal.raise_signal(number)

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():  # the only one that gets them
            atexit.register(die)
            for number in _ENDING:
                if signal.getsignal(number) == signal.SIG_DFL:
                    undo.callback(signal.signal, number, signal.signal(number, unwind))
        yield
