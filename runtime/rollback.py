"""The way back: putting an earlier version of a loop's two files in their place."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from mimoloop.errors import DeviceError, InputError
from mimoloop.files import back_up, is_file, read_bytes, replace_bytes
from mimoloop.runtime.changing import (
    Outcome,
    ask_for_restart,
    occasion_of,
    one_change,
    refuse_a_copy,
    run_in,
)
from mimoloop.runtime.storage.lock import acquire, is_in_use, lock_of
from mimoloop.runtime.storage.notice import Request
from mimoloop.runtime.storage.versions import (
    Files,
    Occasion,
    Version,
    VersionKeeper,
    contents_in,
    read_history,
)


def roll_back(
    loop_path: str | os.PathLike[str],
    state_dir: str | os.PathLike[str],
    *,
    to: int | None = None,
    by: str | None = None,
    reason: str = "",
) -> Outcome:
    """Put both files back as they were in the version before, or in version `to`.

    A running loop restarts on them. If that is refused, the files are left as they were. A file
    that is in no version is first copied to NAME.1.bak.
    """
    occasion, path, folder = occasion_of("", by, reason), Path(loop_path), Path(state_dir)
    if not is_file(path):
        raise InputError(str(path), "", "is not a file", "Check the path.")
    refuse_a_copy(folder)
    if not read_history(folder):
        raise InputError(str(folder), "", "has kept no version", "Name the folder that `run` uses.")
    with one_change(folder), ExitStack() as undo:
        versions, running = read_history(folder), is_in_use(folder)
        paths = path, path.resolve().parent / versions[-1].controller_file
        present = [read_bytes(each) if is_file(each) else None for each in paths]
        version = (
            _named(versions, to) if to is not None else _last(folder, versions, present, running)
        )
        occasion = occasion._replace(how=f"rollback to version {version.number}")
        files = Files(*paths, contents_in(version.folder))
        for target, was, data in zip(paths, present, files.contents, strict=True):
            if was != data:
                if not _is_kept(was, versions):
                    back_up(target)
                _put(target, data)
                undo.callback(_take_back, target, data, was)
        try:
            if running:
                outcome = ask_for_restart(folder, Request(occasion, files.contents.digests))
            else:
                outcome = _keep(folder, files, occasion, version.approval)
        except (DeviceError, KeyboardInterrupt, SystemExit):  # the run may well have these files
            undo.pop_all()
            raise
        undo.pop_all()
    return replace(outcome, restored=version.number)


def _named(versions: Sequence[Version], number: int) -> Version:
    if found := [version for version in versions if version.number == number]:
        return found[0]
    source = str(versions[-1].folder.parent)
    raise InputError(source, "", f"has no version {number}", "`mimoloop history` lists them.")


def _last(
    folder: Path, versions: Sequence[Version], present: Sequence[bytes | None], running: bool
) -> Version:
    """The one before the last change. That may be an edit which has not started, or was refused."""
    notice, newest = run_in(folder) if running else {}, versions[-1]
    if (running and not notice.get("version")) or VersionKeeper(folder).number != newest.number:
        cause = "it is damaged, or the run is in shadow, or of an earlier release"
        problem = f"cannot tell which version was the last: {cause}"
        raise InputError(str(folder), "", problem, "Name one from `mimoloop history` with --to.")
    is_edited = [*contents_in(newest.folder)] != [*present]
    if is_edited and (not running or notice["refusal"] or len(versions) == 1):
        return newest
    if len(versions) == 1:
        remedy = "The files are as they were when the first was kept."
        raise InputError(str(folder), "", "has no earlier version", remedy)
    return versions[-2]


def _is_kept(data: bytes | None, versions: Sequence[Version]) -> bool:
    for version in reversed(versions):
        with suppress(InputError):
            if data in contents_in(version.folder):
                return True
    return False


def _take_back(path: Path, put: bytes, was: bytes | None) -> None:
    """Not over an edit that has been made meanwhile."""
    if read_bytes(path) == put:
        _put(path, was)


def _put(path: Path, data: bytes | None) -> None:
    try:
        path.unlink() if data is None else replace_bytes(path, data)
    except OSError as error:
        problem, remedy = f"cannot be written ({error.strerror})", "Be a user who may edit it."
        raise InputError(str(path), "", problem, remedy) from None


def _keep(folder: Path, files: Files, occasion: Occasion, approval: str) -> Outcome:
    """For a loop that is stopped, whose next start then finds nothing new."""
    acquire(lock := lock_of(folder), folder)
    try:
        changes = (keeper := VersionKeeper(folder)).changes_in(files.contents)
        keeper.add(files, occasion, approval)
        keeper.flush()
    finally:
        lock.release()
    return Outcome(None, tuple(f"changed: {each}" for each in changes))
