"""A restart: the new code checks the new files, and then takes the place of this process."""

import asyncio
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from mimoloop.cli import early_signals
from mimoloop.cli.endings import RestartError
from mimoloop.runtime.changing import CHECK_SECONDS
from mimoloop.runtime.restart import Handoff, parse_handoff

_HANDOFF = "MIMOLOOP_HANDOFF"
_UNWIND_SECONDS = 0.5


def working_folder() -> Path:
    """By the name under which it was entered. Another folder may have that name by a restart."""
    with suppress(OSError, KeyError):
        if (entered := Path(os.environ["PWD"])).is_absolute() and entered.samefile("."):
            return entered
    with suppress(OSError):
        return Path.cwd()
    return Path()


def received_handoff() -> Handoff | None:
    """From the run whose place this one takes."""
    text = os.environ.pop(_HANDOFF, None)
    return None if text is None else parse_handoff(text)


async def refusal_of(home: Path, files: Sequence[Path], handoff: Handoff) -> str:
    """Why the installed code would not run the files as they are now; empty if it would."""
    files = [home / path for path in files]
    before = await asyncio.to_thread(_contents, files)
    refusal = await _check(home, handoff)
    changed = await asyncio.to_thread(_contents, files) != before
    return refusal or "a file was changed while it was being checked, so try again" * changed


def _contents(files: Sequence[Path]) -> list[bytes]:
    with suppress(OSError):
        return [path.read_bytes() for path in files]
    return []


async def _check(home: Path, handoff: Handoff) -> str:
    try:
        checker = await asyncio.create_subprocess_exec(
            *_command_line(),
            "--only-check",
            cwd=home,
            env=_environment(handoff),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            process_group=0,
        )
    except OSError as error:
        return f"{sys.executable} cannot be started in {home} ({error.strerror})"
    try:
        _give_way(checker.pid)
        async with asyncio.timeout(CHECK_SECONDS):
            said = (await checker.communicate())[1].decode(errors="replace").strip()
    except TimeoutError:
        return f"the check did not end within {CHECK_SECONDS:g} s"
    finally:
        with suppress(ProcessLookupError):
            checker.kill()
    if checker.returncode == 0:
        return ""
    _, explained, reason = said.rpartition("error: ")
    return (reason if explained else said.rpartition("\n")[2]) or f"exit code {checker.returncode}"


def unwind(home: Path, handoff: Handoff) -> NoReturn:
    """Nothing controls the plant now, so a stalled terminal gets only a moment to hold this up."""
    timer = threading.Timer(_UNWIND_SECONDS, _become_successor, [home, handoff])
    timer.daemon = True
    timer.start()
    raise RestartError(partial(_become_successor, home, handoff))


def _become_successor(home: Path, handoff: Handoff) -> NoReturn:
    """The same command line, under the same process id."""
    early_signals.keep_through_exec()
    with suppress(OSError):
        os.chdir(home)
    os.execve(sys.executable, _command_line(), _environment(handoff))


def _command_line() -> list[str]:
    return [sys.executable, *sys.orig_argv[1:]]


def _environment(handoff: Handoff) -> dict[str, str]:
    return os.environ | {_HANDOFF: handoff.as_json()}


def _give_way(pid: int) -> None:
    """The check must not take the run's real-time priority along."""
    if hasattr(os, "sched_setscheduler"):
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_OTHER, os.sched_param(0))
