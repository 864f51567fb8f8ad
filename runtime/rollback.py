"""The way back: putting an earlier version of a loop's two files in their place."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from mimoloop.errors import DeviceError, InputError
from mimoloop.files import back_up, is_file, read_bytes, replace_bytes
from mimoloop.runtime.changing import Outcome, ask_for_restart, occasion_of, one_change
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
    if not read_history(folder):
        raise InputError(str(folder), "", "has kept no version", "Name the folder that `run` uses.")
    with one_change(folder), ExitStack() as undo:
        versions, running = read_history(folder), is_in_use(folder)
        paths = path, path.resolve().parent / versions[-1].controller_file
        present = [read_bytes(each) if is_file(each) else None for each in paths]
        version = _wanted(versions, to, present, running)
        occasion = occasion._replace(how=f"rollback to version {version.number}")
        files = Files(*paths, contents_in(version.folder))
        for target, was, data in zip(paths, present, files.contents, strict=True):
            if was != data:
                if not _is_kept(was, versions):
                    back_up(target)
                _put(target, data)
                undo.callback(_put, target, was)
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


def _wanted(
    versions: Sequence[Version], to: int | None, present: Sequence[bytes | None], running: bool
) -> Version:
    """The one before what runs. Edits that have never run come after the newest."""
    source = str(versions[-1].folder.parent)
    if to is not None:
        if found := [version for version in versions if version.number == to]:
            return found[0]
        raise InputError(source, "", f"has no version {to}", "`mimoloop history` lists them.")
    if (not running or len(versions) == 1) and [*contents_in(versions[-1].folder)] != [*present]:
        return versions[-1]
    if len(versions) == 1:
        remedy = "The files are as they were when the first was kept."
        raise InputError(source, "", "has no earlier version", remedy)
    return versions[-2]


def _is_kept(data: bytes | None, versions: Sequence[Version]) -> bool:
    for version in reversed(versions):
        with suppress(InputError):
            if data in contents_in(version.folder):
                return True
    return False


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
