"""The recording's files: numbered pairs of CSV, only ever appended to, and deleted oldest first."""

import csv
import io
import math
import os
import time
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from mimoloop.config.tables.recording import RecordingSettings

Part = Literal["cycles", "events"]

_SEGMENTS = 20  # the oldest twentieth goes at a time
_LARGEST_SEGMENT_BYTES = 50_000_000
_BLOCK_BYTES = 4096  # what even a tiny file takes
_DAY_SECONDS = 86_400
_SYNC_SECONDS = 5.0
_DOUBTED_LEAPS = 3
_LEAP = 1.5  # times the longest that a pair lasts


def segments_in(folder: Path, part: Part | Literal["*"]) -> list[tuple[int, Path]]:
    """The files with their numbers, oldest first. The wall clock plays no part in the order."""
    named = ((path.name.partition("-")[0], path) for path in folder.glob(f"*-{part}.csv"))
    return sorted((int(number), path) for number, path in named if number.isdecimal())


def cells_of(line: str) -> list[str]:
    """Empty unless it is whole. Line by line, a damaged one cannot swallow those after it."""
    if not line.endswith("\n") or "\0" in line:
        return []
    try:
        return next(csv.reader([line]), []) if '"' in line else line[:-1].split(",")
    except csv.Error:
        return []


class Segments:
    """Each run starts a pair of its own, so all rows of a file fit its header."""

    def __init__(
        self, folder: Path, headers: dict[Part, Sequence[str]], settings: "RecordingSettings | None"
    ) -> None:
        self._folder, self._headers, self._settings = folder, headers, settings
        self._files: dict[Part, io.FileIO] = {}
        self._begun = self._synced = time.monotonic()
        self._size = 0
        self.number = 1 + max((number for number, _ in segments_in(folder, "*")), default=0)

    def append(self, part: Part, rows: Iterable[Sequence[object]]) -> None:
        """Add all of the rows, or raise `OSError` and leave none."""
        if self._files and self._is_full():
            self.close()
            self.number += 1
        if not self._files:
            self._begun, self._size = time.monotonic(), 0
            self._folder.mkdir(exist_ok=True)
            self._prune()
        if part not in self._files:
            self._files[part] = io.FileIO(self._folder / f"{self.number:06}-{part}.csv", "a")
        file, text = self._files[part], io.StringIO()
        length = os.fstat(file.fileno()).st_size
        csv.writer(text, lineterminator="\n").writerows([self._headers[part]] * (length == 0))
        csv.writer(text, lineterminator="\n").writerows(rows)
        data = text.getvalue().encode(errors="backslashreplace")
        try:
            done = 0
            while done < len(data):
                done += file.write(data[done:]) or 0
        except OSError:
            file.truncate(length)
            raise
        self._size += len(data)

    def sync_if_due(self) -> None:
        """What is written survives a kill at once, but a power cut only after this."""
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            self._synced = time.monotonic()
            for file in self._files.values():
                os.fsync(file.fileno())

    def close(self, sync: bool = True) -> None:
        """Close the present pair."""
        files, self._files = self._files, {}
        for file in files.values():
            with file:
                if sync:
                    os.fsync(file.fileno())

    @property
    def _room(self) -> tuple[float, float]:
        """In bytes: for the whole recording, and for one pair."""
        total = float("inf") if self._settings is None else self._settings.max_megabytes * 1e6
        return total, min(total / _SEGMENTS, _LARGEST_SEGMENT_BYTES)

    @property
    def _longest(self) -> float:
        """In seconds, for one pair."""
        days = min((self._settings and self._settings.max_days) or _SEGMENTS, _SEGMENTS) / _SEGMENTS
        return days * _DAY_SECONDS

    def _is_full(self) -> bool:
        return self._size >= self._room[1] or time.monotonic() > self._begun + self._longest

    def _prune(self) -> None:
        """Leave room for the pair that is about to start.

        A file is old only if the files after it bear that out. A leap from one to the next may be
        a pause or a wrong clock, and so the largest leaps count for nothing.
        """
        most = ((self._settings and self._settings.max_days) or math.inf) * _DAY_SECONDS
        left, times, leaps = self._room[0] - 2 * self._room[1], list[float](), list[float]()
        for _, files in groupby(reversed(segments_in(self._folder, "*")), itemgetter(0)):
            pair = {path: path.stat() for _, path in files}
            ended = max(about.st_mtime for about in pair.values())
            if times and times[-1] - ended > _LEAP * self._longest:
                leaps = sorted([*leaps, times[-1] - ended])[-_DOUBTED_LEAPS:]
            times.append(ended)
            age = times[0] - ended - sum(leaps)
            for path, about in pair.items():
                left -= max(about.st_size, _BLOCK_BYTES)
                if left < 0 or min(age, time.time() - ended) > most:
                    path.unlink()
