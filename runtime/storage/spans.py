"""A span of the recording, as rows of text. The loop may be running meanwhile."""

import datetime
import io
import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mimoloop.errors import InputError
from mimoloop.runtime.storage import RECORDING
from mimoloop.runtime.storage.extents import blocks, extent_of, probes, seconds_set_back
from mimoloop.runtime.storage.rows import utc_stamp
from mimoloop.runtime.storage.segments import Part, cells_of, segments_in

READING = "reading the recording, in MB"

_log = logging.getLogger(__name__)


class Rows(NamedTuple):
    """Some of a file's."""

    header: list[str]
    cells: list[list[str]]


class Excerpt(NamedTuple):
    """The part of a file outside which no row is in the span."""

    path: Path
    header: list[str]
    extent: range  # of bytes


class _Block(NamedTuple):
    cells: list[list[str]]  # of the rows that are in the span
    damaged: int
    size: int


class Span:
    """The rows from `start` to `end`. A time without a zone is this PC's local time."""

    def __init__(
        self,
        state_dir: Path,
        part: Part,
        start: datetime.datetime | None = None,
        end: datetime.datetime | None = None,
        first_file: int = 0,
    ) -> None:
        self.state_dir, self._folder, self._part = state_dir, state_dir / RECORDING, part
        self._first = utc_stamp(start.timestamp()) if start else ""
        self._last = utc_stamp(end.timestamp()) if end else "~"
        self._files = {n: path for n, path in segments_in(self._folder, part) if n >= first_file}
        times = start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf
        self._excerpts = list(excerpts_in(self._folder, part, *times, first_file))

    def columns(self) -> list[str]:
        """Of all files that have a row in it. It is an error if none has."""
        if not self._files:
            remedy = "Name the folder that `run` uses."
            raise InputError(str(self.state_dir), "", "holds no recording", remedy)
        found = dict[str, None]()
        for each in self._excerpts:
            if set(each.header) - set(found) and any(block.cells for block in self._read(each)):
                found |= dict.fromkeys(each.header)
        if not found:
            raise InputError(str(self._folder), "", "has nothing in that span", self._what_it_has())
        return list(found)

    def rows(self, progress: Callable[[str], None] | None = None) -> Iterator[Rows]:
        """In the order in which they happened."""
        done, total = 0, sum(len(each.extent) for each in self._excerpts)
        for each in self._excerpts:
            damaged = 0
            for block in self._read(each):
                damaged, done = damaged + block.damaged, min(done + block.size, total)
                if progress is not None:
                    progress(f"{READING} ({done // 10**6} of {math.ceil(total / 1e6)})")
                if block.cells:
                    yield Rows(each.header, block.cells)
            if damaged:
                _log.warning("%s: %d damaged line(s) are left out", each.path, damaged)

    def _read(self, excerpt: Excerpt) -> Iterator[_Block]:
        """A last line without its end is still being written, or was cut by a crash."""
        path, header, extent = excerpt
        width, utc = (len(header), header.index("utc")) if "utc" in header else (-1, 0)
        with _reading(path), path.open("rb") as file:
            for block in blocks(file, extent):
                lines = _lines(block)
                whole = [cells for cells in map(cells_of, lines) if len(cells) == width]
                kept = [row for row in whole if self._first <= row[utc] <= self._last]
                damaged = len(lines) - len(whole) - (not lines[-1].endswith("\n"))
                yield _Block(kept, damaged, len(block))

    def _what_it_has(self) -> str:
        """Its earliest row is no later than any probe, and its latest no earlier."""
        times = list[float]()
        for path in self._files.values():
            with _reading(path), path.open("rb") as file:
                times += (each.utc for each in probes(file, *_layout(file)))
        if not times:
            return "It is still empty."
        first, last = (datetime.datetime.fromtimestamp(f(times), datetime.UTC) for f in (min, max))
        earliest = min(Span(self.state_dir, self._part, end=first)._stamps(), default="")
        latest = max(Span(self.state_dir, self._part, start=last)._stamps(), default="")
        return f"It runs from {earliest} to {latest}."

    def _stamps(self) -> Iterator[str]:
        return (row[header.index("utc")] for header, cells in self.rows() for row in cells)


def excerpts_in(
    folder: Path, part: Part, start: float, end: float, first_file: int = 0
) -> Iterator[Excerpt]:
    """Of a recording's files, between two Unix times."""
    set_back = dict[int, float]()
    for number, path in segments_in(folder, "events"):
        with _reading(path), path.open("rb") as file:
            set_back[number] = seconds_set_back(file)
    for number, path in (each for each in segments_in(folder, part) if each[0] >= first_file):
        # A new pair of files may begin between a step's event and its cycle.
        seconds = sum(set_back.get(number + n, 0.0) for n in (-1, 0, 1))
        with _reading(path), path.open("rb") as file:
            header, rows = _layout(file)
            if extent := extent_of(file, header, rows, start, end, seconds):
                yield Excerpt(path, header, extent)


def _layout(file: BinaryIO) -> tuple[list[str], range]:
    """Its header, and the bytes of its rows."""
    header = cells_of("".join(_lines(file.readline())).removeprefix("\ufeff"))
    return header, range(file.tell(), os.fstat(file.fileno()).st_size)


def _lines(data: bytes) -> list[str]:
    return io.StringIO(data.decode(errors="replace"), newline=None).readlines()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:  # a running loop has just deleted its oldest
        return
    except OSError as error:
        problem, remedy = f"cannot be read ({error.strerror})", "Check its permissions."
        raise InputError(str(path), "", problem, remedy) from None
