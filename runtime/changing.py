"""Asking the run that holds a state folder to restart, from another program."""

import getpass
import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mimoloop.errors import DeviceError, InputError
from mimoloop.files import is_file, read_bytes, replace_bytes
from mimoloop.runtime.storage import REQUEST, REQUEST_LOCK
from mimoloop.runtime.storage.disk import disk_trouble
from mimoloop.runtime.storage.lock import is_held_by, is_in_use, unusable
from mimoloop.runtime.storage.notice import Request, notice_in, original_of, withdraw_request
from mimoloop.runtime.storage.versions import (
    Occasion,
    digest_of,
    folder_of,
)

CHECK_SECONDS = 60.0  # which the check of the new files may take

_START_SECONDS, _KEEP_SECONDS, _POLL_SECONDS = 30.0, 5.0, 0.05
_LONGEST = {"by": 100, "reason": 500}
_GOES_ON = "The run carries on as it was."


@dataclass(frozen=True)
class Outcome:
    """`pid` is the run's, or None if the loop is stopped. `notes` say what has changed."""

    pid: int | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    restored: int | None = None  # the version that a rollback has put back


def restart_loop(
    loop_path: str | os.PathLike[str],
    state_dir: str | os.PathLike[str],
    *,
    by: str | None = None,
    reason: str = "",
) -> Outcome:
    """Have the `mimoloop run` that holds this state folder take up its files anew.

    `by` is the user's login name unless it is given. Raises `InputError` if the restart is
    refused, and then the run carries on; and `DeviceError` if the new run stands worse.
    """
    occasion, path, folder = occasion_of("restart", by, reason), Path(loop_path), Path(state_dir)
    _require_a_run(folder)
    with one_change(folder):
        digests = (digest_of(read_bytes(path)),) if is_file(path) else ()
        return ask_for_restart(folder, Request(occasion, digests))


def occasion_of(how: str, by: str | None, reason: str) -> Occasion:
    """With the texts checked, and each on one line."""
    if by is None:
        with suppress(OSError, KeyError):  # a container's user may have no name
            by = getpass.getuser()
    texts = {"by": " ".join((by or "").split()), "reason": " ".join(reason.split())}
    for key, text in texts.items():
        if len(text) > _LONGEST[key] or not text.isprintable():
            remedy = f"Give up to {_LONGEST[key]} printable characters."
            raise InputError(f"--{key}", "", "is too long, or is not plain text", remedy)
    return Occasion(how, **texts)


def refuse_a_copy(folder: Path) -> None:
    """As it is when the loop's folder was replaced with its state folder inside."""
    if found := original_of(folder):
        problem = f"is a copy. Process {found[0]} runs the loop, with its state in {found[1]}"
        remedy = "If this folder has taken that one's name, SIGUSR2 restarts the run in it."
        raise InputError(str(folder), "", problem, remedy)


def _require_a_run(folder: Path) -> None:
    if sys.platform == "win32":
        raise InputError("restart", "", "does not work on Windows", "Stop the loop and start it.")
    if not is_in_use(folder):
        refuse_a_copy(folder)
        raise InputError(str(folder), "", "has no running loop", "Start it, or check --state-dir.")


@contextmanager
def one_change(folder: Path) -> Iterator[None]:
    """One change at a time, and none that could not be recorded."""
    if trouble := disk_trouble(folder):
        problem = f"{trouble}, so the change could not be recorded"
        raise InputError(str(folder), "", problem, "Make room. Nothing has changed.")
    try:
        with FileLock(folder / REQUEST_LOCK, CHECK_SECONDS + 2 * _START_SECONDS, mode=0o666):
            yield
    except Timeout:
        problem = "is being changed by another command"
        raise InputError(str(folder), "", problem, "Wait until that has ended.") from None
    except OSError as error:
        raise unusable(folder, error) from None


def ask_for_restart(folder: Path, request: Request) -> Outcome:
    """After an `InputError` the run is as it was."""
    pid = (before := run_in(folder))["pid"]
    try:
        replace_bytes(folder / REQUEST, json.dumps(request).encode())
        (folder / REQUEST).chmod(0o644)  # for the run, if this is root
    except OSError as error:
        raise unusable(folder, error) from None
    try:
        os.kill(pid, signal.SIGUSR2)
        now = _answer_to(before, folder)
    except PermissionError:
        withdraw_request(folder)
        problem = f"process {pid} is another user's"
        raise InputError("restart", "", problem, "Be the user that runs the loop.") from None
    except ProcessLookupError:
        withdraw_request(folder)
        raise DeviceError(f"process {pid} has ended. Check the actuators, and its log.") from None
    withdraw_request(folder)  # which a run of an earlier release leaves
    if now["start"] == before["start"]:
        raise InputError("the restart is refused", "", now["refusal"].rstrip("."), _GOES_ON)
    warnings, end = list(now.get("warnings", ())), time.monotonic() + _KEEP_SECONDS
    warnings += ["that release keeps no history, so this change is in none"] * (
        "version" not in now
    )
    while (number := now.get("version")) and not folder_of(folder, number).exists():
        if time.monotonic() > end:
            warnings.append(f"version {number} is not kept yet: the disk is slow or full")
            break
        time.sleep(_POLL_SECONDS)
    if cause := now.get("not_kept"):
        back = "`mimoloop rollback` puts the files before these back."
        raise DeviceError(f"process {pid} has restarted, but {cause.rstrip('.')}. {back}")
    return Outcome(pid, tuple(now.get("changes", ())), tuple(warnings))


def run_in(folder: Path) -> dict[str, Any]:
    """The notice of the process that holds the folder. It may be starting, or restarting."""
    end, strange = time.monotonic() + _START_SECONDS, None
    while True:
        _require_a_run(folder)
        if (notice := notice_in(folder)) is not None:
            if is_held_by(notice["pid"], folder):
                return notice
            if notice == strange:  # twice, so it was not just between two runs
                problem = f"is held by a run that is not process {notice['pid']} here"
                remedy = "Give the command as the run's own user, and in its own container."
                raise InputError(str(folder), "", problem, remedy)
            strange = notice
        if time.monotonic() > end:
            remedy = "See its log: its disk may be full. A test, or a Python program, cannot."
            raise InputError(str(folder), "", "is in use by a run that cannot restart", remedy)
        time.sleep(_POLL_SECONDS)


def _answer_to(before: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The successor's notice, or the refusal of the same run."""
    end = time.monotonic() + CHECK_SECONDS + _START_SECONDS
    while time.monotonic() < end:
        time.sleep(_POLL_SECONDS)
        os.kill(before["pid"], 0)
        now = notice_in(folder)
        if now and (now["start"] != before["start"] or now["answers"] > before["answers"]):
            return now
    cause = f": {trouble}" if (trouble := disk_trouble(folder)) else ""
    raise DeviceError(
        f"process {before['pid']} has not told how its restart went{cause}. See its log."
    )
