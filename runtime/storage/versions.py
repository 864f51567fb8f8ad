"""Each version of the loop file and the controller file that has run, byte for byte."""

import datetime
import hashlib
import json
import logging
import os
import shutil
import time
import tomllib
from collections import deque
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple, Self

from mimoloop.errors import InputError
from mimoloop.files import decoded, read_bytes, replace_bytes
from mimoloop.runtime.storage import VERSIONS
from mimoloop.runtime.storage.differences import differences

_LOOP, _CONTROLLER, _ABOUT = "loop.toml", "controller.json", "version.json"

_log = logging.getLogger(__name__)


class Contents(NamedTuple):
    """Of the two files."""

    loop: bytes
    controller: bytes

    @property
    def digests(self) -> tuple[str, ...]:
        """Of each."""
        return tuple(map(digest_of, self))


class Files(NamedTuple):
    """The two files of a run, as it has read them."""

    loop_path: Path
    controller_path: Path
    contents: Contents

    @classmethod
    def read(cls, loop_path: Path, controller_path: Path) -> Self:
        """Once, so that what is kept is what runs."""
        contents = Contents(read_bytes(loop_path), read_bytes(controller_path))
        return cls(loop_path, controller_path, contents)

    @property
    def controller_place(self) -> str:
        """From the loop file's folder if it lies in that, since the folder may be moved."""
        folder, path = self.loop_path.resolve().parent, self.controller_path
        path = path.parent.resolve() / path.name
        return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


class Occasion(NamedTuple):
    """How files came into use, such as by a "start" or a "rollback to version 2"."""

    how: str
    by: str = ""
    reason: str = ""

    @property
    def signature(self) -> str:
        """For the end of a sentence."""
        return f", by {self.by}" * bool(self.by) + f": {self.reason}" * bool(self.reason)


@dataclass(frozen=True)
class Version:
    """`folder` holds its loop.toml and controller.json. `changes` are against the one before."""

    number: int
    unix_time: float
    how: str
    by: str
    reason: str
    approval: str  # of its gains, at that time
    changes: tuple[str, ...]
    controller_file: str  # as the loop file's folder sees it
    folder: Path


def read_history(state_dir: str | os.PathLike[str]) -> list[Version]:
    """The versions that this state folder has kept, oldest first."""
    versions = []
    try:
        folders = _folders_in(Path(state_dir))
    except OSError as error:
        problem, remedy = f"cannot be read ({error.strerror})", "Be the user that runs the loop."
        raise InputError(str(state_dir), "", problem, remedy) from None
    for number, folder in folders:
        try:
            keys = json.loads((folder / _ABOUT).read_bytes())
            datetime.datetime.fromtimestamp(keys["unix_time"], datetime.UTC)  # or it is no time
            texts = (str(keys[key]) for key in ("how", "by", "reason", "approval"))
            how, by, reason, approval = texts
            told = tuple(map(str, keys["changes"])), str(keys["controller_file"]), folder
            versions.append(
                Version(number, float(keys["unix_time"]), how, by, reason, approval, *told)
            )
        except (OSError, ValueError, KeyError, TypeError, OverflowError):
            _log.warning("%s is damaged, so version %d is left out", folder / _ABOUT, number)
    return versions


def contents_in(folder: Path) -> Contents:
    """Of one version, just as they were kept."""
    contents = Contents(read_bytes(folder / _LOOP), read_bytes(folder / _CONTROLLER))
    with suppress(ValueError, KeyError, TypeError):
        if json.loads(read_bytes(folder / _ABOUT))["sha256"] == [*contents.digests]:
            return contents
    remedy = "Name another version with --to, or copy the files by hand."
    raise InputError(str(folder), "", "is damaged, or has been edited", remedy)


def digest_of(data: bytes) -> str:
    """By which a file is known."""
    return hashlib.sha256(data).hexdigest()


def folder_of(state_dir: Path, number: int) -> Path:
    """It is there once that version is whole."""
    return state_dir / VERSIONS / f"{number:06}"


class VersionKeeper:
    """For whoever holds the state folder's lock. Only `flush` writes."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir, self._waiting = state_dir, deque[tuple[Version, Contents]]()
        self._last: Contents | None = None
        self.number = 0  # of the newest
        try:
            for self.number, folder in _folders_in(state_dir)[-1:]:
                self._last = contents_in(folder)
        except (OSError, InputError) as error:
            _log.warning("the last version of the files cannot be read: %s", error)

    def changes_in(self, contents: Contents) -> list[str]:
        """Against the newest version; none if the files are the same, or there is no other."""
        if self._last is None or self._last == contents:
            return []
        old, new = (tomllib.loads(_text(each.loop)) for each in (self._last, contents))
        old_gains, new_gains = (
            json.loads(_text(each.controller)) for each in (self._last, contents)
        )
        found = [*differences(old, new), *differences(old_gains, new_gains, "the controller's ")]
        if old_gains != new_gains and not found:
            return ["only the record of verification and acceptance"]
        return found or ["only comments or layout"]

    def add(self, files: Files, occasion: Occasion, approval: str) -> bool:
        """Have them kept as the next version. False if they are the newest already."""
        if files.contents == self._last:
            return False
        changes, number = tuple(self.changes_in(files.contents)), self.number + 1
        folder, place = folder_of(self._state_dir, number), files.controller_place
        version = Version(
            number, round(time.time(), 3), *occasion, approval, changes, place, folder
        )
        self._waiting.append((version, files.contents))
        self.number, self._last = number, files.contents
        return True

    def flush(self) -> None:
        """Write those that wait, each whole or not at all. Raises `OSError`."""
        while self._waiting:
            version, contents = self._waiting[0]
            about = {
                key: x for key, x in asdict(version).items() if key not in ("number", "folder")
            }
            text = json.dumps(about | {"sha256": contents.digests}, indent=2) + "\n"
            (draft := version.folder.with_name("draft")).mkdir(parents=True, exist_ok=True)
            try:
                for name, data in zip(
                    (_LOOP, _CONTROLLER, _ABOUT), (*contents, text.encode()), strict=True
                ):
                    replace_bytes(draft / name, data)
                draft.rename(version.folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
            self._waiting.popleft()


def _folders_in(state_dir: Path) -> list[tuple[int, Path]]:
    folders = (state_dir / VERSIONS).iterdir() if (state_dir / VERSIONS).exists() else ()
    return sorted((int(folder.name), folder) for folder in folders if folder.name.isdecimal())


def _text(data: bytes) -> str:
    return decoded(data, Path(VERSIONS), quiet=True)
