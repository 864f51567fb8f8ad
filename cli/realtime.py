"""Asking the operating system for a real-time priority, and for one processor."""

import os
from collections.abc import Callable
from pathlib import Path

from mimoloop.errors import InputError


def claim_priority(priority: int) -> None:
    """First in, first out, ahead of every ordinary process."""
    _for_each_thread(
        "--priority",
        lambda thread: os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority)),
        f"Allow it with `ulimit -r {priority}` or systemd's LimitRTPRIO, or leave it out.",
    )


def claim_cpu(cpu: int) -> None:
    """Run on this processor alone."""
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    remedy = f"Give one of {', '.join(map(str, usable))}, or leave it out."
    _for_each_thread("--cpu", lambda thread: os.sched_setaffinity(thread, {cpu}), remedy)


def _for_each_thread(option: str, apply: Callable[[int], None], remedy: str) -> None:
    """One that was left behind could hold the interpreter while it waits for its turn."""
    try:
        apply(0)
        for thread in Path("/proc/self/task").glob("*"):
            apply(int(thread.name))
    except AttributeError:
        raise InputError(option, "", "works only on Linux", "Leave it out.") from None
    except OSError as error:
        raise InputError(option, "", f"the system refuses it ({error.strerror})", remedy) from None
