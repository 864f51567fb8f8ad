"""A restart: the new code checks the new files, and then takes the place of this process.

`process.json` in the state folder tells `mimoloop restart` whom to signal, and how that went.
"""

import asyncio
import json
import os
import secrets
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from filelock import FileLock, Timeout

from mimoloop.cli import early_signals
from mimoloop.cli.endings import RestartError
from mimoloop.errors import DeviceError, InputError
from mimoloop.files import replacing
from mimoloop.runtime.restart import Handoff, parse_handoff
from mimoloop.runtime.storage.lock import is_in_use

_HANDOFF = "MIMOLOOP_HANDOFF"
_NOTICE, _LOCK = "process.json", "process.lock"
_GOES_ON = "The run carries on as it was."
_UNWIND_SECONDS = 0.5
_CHECK_SECONDS, _START_SECONDS, _POLL_SECONDS = 60.0, 30.0, 0.05


def received_handoff() -> Handoff | None:
    """From the run whose place this one takes."""
    text = os.environ.pop(_HANDOFF, None)
    return None if text is None else parse_handoff(text)


async def refusal_of(files: Sequence[Path], handoff: Handoff) -> str:
    """Why the installed code would not run the files as they are now; empty if it would."""
    before = await asyncio.to_thread(_contents, files)
    refusal = await _check(handoff)
    changed = await asyncio.to_thread(_contents, files) != before
    return refusal or "a file was changed while it was being checked, so try again" * changed


def _contents(files: Sequence[Path]) -> list[bytes]:
    with suppress(OSError):
        return [path.read_bytes() for path in files]
    return []


async def _check(handoff: Handoff) -> str:
    try:
        checker = await asyncio.create_subprocess_exec(
            *_command_line(),
            "--only-check",
            env=_environment(handoff),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            process_group=0,
        )
    except OSError as error:
        return f"{sys.executable} cannot be started ({error.strerror})"
    try:
        _give_way(checker.pid)
        async with asyncio.timeout(_CHECK_SECONDS):
            said = (await checker.communicate())[1].decode(errors="replace").strip()
    except TimeoutError:
        return f"the check did not end within {_CHECK_SECONDS:g} s"
    finally:
        with suppress(ProcessLookupError):
            checker.kill()
    if checker.returncode == 0:
        return ""
    _, explained, reason = said.rpartition("error: ")
    return (reason if explained else said.rpartition("\n")[2]) or f"exit code {checker.returncode}"


def unwind(handoff: Handoff) -> NoReturn:
    """Nothing controls the plant now, so a stalled terminal gets only a moment to hold this up."""
    timer = threading.Timer(_UNWIND_SECONDS, _become_successor, [handoff])
    timer.daemon = True
    timer.start()
    raise RestartError(partial(_become_successor, handoff))


def _become_successor(handoff: Handoff) -> NoReturn:
    """The same command line, under the same process id."""
    early_signals.keep_through_exec()
    os.execve(sys.executable, _command_line(), _environment(handoff))


class Notice:
    """What a run tells `mimoloop restart`. On a full disk it tells nothing, and SIGUSR2 works."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._start, self._answers = folder, secrets.token_hex(8), 0
        self._news: dict[str, object] = {}

    @contextmanager
    def posted(
        self, warnings: Sequence[str], changes: Sequence[str], not_kept: str
    ) -> Iterator[None]:
        """The lock shows that the process id is not that of a run which has ended."""
        lock = FileLock(self._folder / _LOCK, timeout=0.2, thread_local=False)
        self._news = {"warnings": warnings, "changes": changes, "not_kept": not_kept}

        def post() -> None:
            with suppress(OSError):
                self.tell("")
                lock.acquire()

        threading.Thread(target=post, daemon=True).start()  # since no cycle may wait for the disk
        try:
            yield
        finally:
            lock.release()

    def tell(self, refusal: str) -> None:
        """Say that this run is there, or why it has not restarted."""
        self._answers += 1
        notice = {"pid": os.getpid(), "start": self._start, "answers": self._answers}
        with suppress(OSError), replacing(self._folder / _NOTICE) as file:
            json.dump(notice | self._news | {"refusal": refusal}, file)


def restart_run(folder: Path) -> tuple[int, list[str], list[str]]:
    """Restart the run that keeps its state here. Gives its process id, warnings and changes."""
    if sys.platform == "win32":
        raise InputError("restart", "", "does not work on Windows", "Stop the loop and start it.")
    end = time.monotonic() + _START_SECONDS
    while (before := _notice_in(folder)) is None:  # it may be starting, or restarting already
        if not is_in_use(folder):
            remedy = "Start it, or check --state-dir."
            raise InputError(str(folder), "", "has no running loop", remedy)
        if time.monotonic() > end:
            remedy = "Stop it, and start it anew."
            raise InputError(str(folder), "", "is in use by a run that cannot restart", remedy)
        time.sleep(_POLL_SECONDS)
    pid: int = before["pid"]
    try:
        os.kill(pid, signal.SIGUSR2)
        end = time.monotonic() + _CHECK_SECONDS + _START_SECONDS
        while time.monotonic() < end:
            time.sleep(_POLL_SECONDS)
            os.kill(pid, 0)
            if (now := _notice_in(folder)) is not None and now["start"] != before["start"]:
                if cause := now.get("not_kept"):
                    raise DeviceError(f"process {pid} has restarted, but {cause.rstrip('.')}.")
                return pid, now.get("warnings", []), now.get("changes", [])
            if now is not None and now["answers"] > before["answers"]:
                refusal = now["refusal"].rstrip(".")
                raise InputError("the restart is refused", "", refusal, _GOES_ON)
    except PermissionError:
        problem = f"process {pid} is another user's"
        raise InputError("restart", "", problem, "Be the user that runs the loop.") from None
    except ProcessLookupError:
        raise DeviceError(f"process {pid} has ended. Check the actuators, and its log.") from None
    raise DeviceError(f"process {pid} has not told how its restart went. See its log.")


def _notice_in(folder: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        try:
            if (folder / _LOCK).exists():
                with FileLock(folder / _LOCK, blocking=False):
                    pass
        except Timeout:
            notice: dict[str, Any] = json.loads((folder / _NOTICE).read_text())
            return notice
    return None


def _command_line() -> list[str]:
    return [sys.executable, *sys.orig_argv[1:]]


def _environment(handoff: Handoff) -> dict[str, str]:
    return os.environ | {_HANDOFF: handoff.as_json()}


def _give_way(pid: int) -> None:
    """The check must not take the run's real-time priority along."""
    if hasattr(os, "sched_setscheduler"):
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_OTHER, os.sched_param(0))
