"""What `restart` and a run tell each other. Either may be of an earlier release.

The command leaves a request and sends SIGUSR2. The run posts a notice of which process it is, and
of how that went. A notice counts only while its lock is held, so no stale one is ever believed.
"""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from mimoloop.errors import InputError
from mimoloop.runtime.storage import NOTICE, NOTICE_LOCK, REQUEST
from mimoloop.runtime.storage.disk import save_vital
from mimoloop.runtime.storage.versions import Files, Occasion, digest_of
from mimoloop.runtime.storage.writer import Writer

_RETRY_SECONDS = 1.0


class Request(NamedTuple):
    """`digests` are of the loop file, and perhaps the controller file, that its sender means."""

    occasion: Occasion = Occasion("restart")
    digests: tuple[str, ...] = ()

    def check(self, files: Files) -> None:
        """Refuse to take up other files than those."""
        for path, data, meant in zip(files[:2], files.contents, self.digests, strict=False):
            if digest_of(data) != meant:
                problem = "is what this run reads, and it differs from the file that was named"
                remedy = "Name the run's own file. Or stop the loop, and start it on the new one."
                raise InputError(str(Path.cwd() / path), "", problem, remedy)


def request_in(folder: Path) -> Request:
    """A bare SIGUSR2 leaves none, and so says nothing."""
    with suppress(OSError, ValueError, TypeError):
        occasion, digests = json.loads((folder / REQUEST).read_bytes())
        return Request(Occasion(*map(str, occasion)), tuple(digests))
    return Request()


def withdraw_request(folder: Path) -> None:
    """Once it is answered."""
    with suppress(OSError):
        (folder / REQUEST).unlink()


class Notice:
    """The run's end. A thread posts it, and keeps trying on a full disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writer: Writer | None = None
        self._lock = FileLock(folder / NOTICE_LOCK, timeout=0.2, thread_local=False)
        self._keys: dict[str, Any] = {"pid": os.getpid(), "start": secrets.token_hex(8)}
        self._keys |= {"answers": 1, "refusal": ""}
        self._written: dict[str, Any] | None = None
        self._up = False

    @contextmanager
    def posted(self, news: Mapping[str, object]) -> Iterator[None]:
        """Say that this run is there, with what a `restart` that waits for it should know."""
        self._keys, self._up = {**self._keys, **news}, True
        self._writer = Writer(str(self._folder / NOTICE), self._flush, _RETRY_SECONDS)
        self._writer.wake()
        try:
            yield
        finally:
            self._up = False
            self._writer.finish()
            self._lock.release()

    def refuse(self, refusal: str) -> None:
        """Say why it has not restarted."""
        self._keys = self._keys | {"answers": self._keys["answers"] + 1, "refusal": refusal}
        if self._writer is not None:
            self._writer.wake()

    def _flush(self) -> None:
        if self._up and (keys := self._keys) is not self._written:
            if keys["refusal"]:
                withdraw_request(self._folder)
            save_vital(self._folder / NOTICE, keys)
            if not self._lock.is_locked:
                self._lock.acquire()
            self._written = keys
        if not self._up:
            self._lock.release()


def notice_in(folder: Path) -> dict[str, Any] | None:
    """Of the run that is there now, if it has posted one."""
    with suppress(OSError, ValueError):
        try:
            if (folder / NOTICE_LOCK).exists():
                with FileLock(folder / NOTICE_LOCK, blocking=False):
                    pass
        except Timeout:
            return dict(json.loads((folder / NOTICE).read_text()))
    return None


def original_of(folder: Path) -> tuple[int, Path] | None:
    """If it was copied from under a run that still goes on: that process, and its own folder."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        copied = json.loads((folder / NOTICE).read_text())
        for descriptor in Path(f"/proc/{copied['pid']:d}/fd").iterdir():
            if (path := descriptor.resolve()).name == NOTICE_LOCK:
                same = (notice_in(path.parent) or {}).get("start") == copied["start"]
                return (
                    (copied["pid"], path.parent)
                    if same and not folder.samefile(path.parent)
                    else None
                )
    return None
