"""A span of the recording, as rows or as arrays. The loop may be running meanwhile."""

import datetime
import logging
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.device import Quality
from mimoloop.errors import InputError
from mimoloop.files import as_text
from mimoloop.magnitudes import LARGEST
from mimoloop.roles import Suffix
from mimoloop.runtime.storage import RECORDING
from mimoloop.runtime.storage.rows import utc_stamp
from mimoloop.runtime.storage.segments import Part, cells_of, segments_in
from mimoloop.time_units import SECONDS

MAX_CYCLES = 20_000_000

_ROWS_AT_ONCE = 500

_log = logging.getLogger(__name__)


class Rows(NamedTuple):
    """Some of a file's."""

    header: list[str]
    cells: list[list[str]]


@dataclass(frozen=True, eq=False)
class Cycles:
    """By the names of the recording's columns. A value whose quality is not good is NaN.

    `time` is in the loop's unit, and rises from zero across all runs, unlike the column of that
    name. `utc` is a Unix time.
    """

    time: Array
    utc: Array
    values: Mapping[str, Array]
    texts: Mapping[str, NDArray[np.object_]]


class RecordedEvent(NamedTuple):
    """With its Unix time."""

    utc: float
    message: str


def rows_in(
    state_dir: Path,
    part: Part,
    start: datetime.datetime | None,
    end: datetime.datetime | None,
    warn: bool = True,
    first_file: int = 0,
    required: bool = True,
) -> Iterator[Rows]:
    """In the order in which they happened. A time without a zone is this PC's local time."""
    folder = state_dir / RECORDING
    files = [path for n, path in segments_in(folder, part) if n >= first_file]
    if required and not files:
        remedy = "Name the folder that `run` uses."
        raise InputError(str(state_dir), "", "holds no recording", remedy)
    first = utc_stamp(start.timestamp()) if start else ""
    last = utc_stamp(end.timestamp()) if end else "~"
    seen, found = list[str](), False
    for header, cells in (rows for path in files for rows in _whole_rows(path, warn)):
        utc = header.index("utc")
        seen = [min(stamps := [*seen, *(row[utc] for row in cells)]), max(stamps)]
        if kept := [row for row in cells if first <= row[utc] <= last]:
            found = True
            yield Rows(header, kept)
    if required and not found:
        remedy = f"It runs from {seen[0]} to {seen[1]}." if seen else "It is still empty."
        raise InputError(str(folder), "", "has nothing in that span", remedy)


def read_cycles(
    state_dir: Path,
    loop: Loop,
    start: datetime.datetime | None = None,
    end: datetime.datetime | None = None,
    first_file: int = 0,
) -> Cycles:
    """The loop's signals, with their set points, read-backs and qualities."""
    read = [signal.name for signal in loop.all_signals]
    read += [signal.name + Suffix.READBACK for signal in loop.actuators if signal.readback]
    numbers = ["time", "run", "cycle.wrote", *read]
    numbers += [signal.name + Suffix.SETPOINT for signal in loop.measurements]
    words = ["mode", *(name + Suffix.QUALITY for name in read)]
    pieces, count, headings = defaultdict[str, list[Any]](list), 0, set[str]()
    for header, cells in rows_in(state_dir, "cycles", start, end, first_file=first_file):
        if (count := count + len(cells)) > MAX_CYCLES:
            problem = f"has over {MAX_CYCLES:,} cycles in that span"
            raise InputError(str(state_dir), "", problem, "Shorten it with --from or --last.")
        columns, blank = dict(zip(header, zip(*cells, strict=True), strict=True)), [""] * len(cells)
        headings.update(header)
        pieces["utc"].append(_unix_times(columns["utc"]))
        for name in numbers:
            pieces[name].append(_numbers(columns.get(as_text(name), blank)))
        for name in words:
            pieces[name].append(_words(columns.get(as_text(name), blank)))
    for name in (signal.name for signal in loop.signals if as_text(signal.name) not in headings):
        remedy = f"Name the folder in which {loop.source} runs, or a later span."
        raise InputError(str(state_dir), "", f"has no recording of {name!r}", remedy)

    joined = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
    time = _one_time(loop, joined["time"], joined["utc"], joined["run"])
    if not len(rows := np.flatnonzero(time > np.fmax.accumulate(np.append(-np.inf, time[:-1])))):
        raise InputError(str(state_dir), "", "has no row with a time", "Its files are damaged.")
    for name in read:
        joined[name][joined[name + Suffix.QUALITY] != Quality.GOOD.value] = np.nan
    return Cycles(
        time=time[rows] - time[rows[0]],
        utc=joined["utc"][rows],
        values={name: joined[name][rows] for name in numbers},
        texts={name: joined[name][rows] for name in words},
    )


def read_events(
    state_dir: Path, start: datetime.datetime | None, end: datetime.datetime | None
) -> list[RecordedEvent]:
    """A span may well have none."""
    events = list[RecordedEvent]()
    for header, cells in rows_in(state_dir, "events", start, end, required=False):
        rows = [dict(zip(header, row, strict=True)) for row in cells]
        times = _unix_times(row["utc"] for row in rows).tolist()
        events += map(RecordedEvent, times, (row.get("message", "") for row in rows))
    return events


def _unix_times(stamps: Iterable[str]) -> Array:
    """NaN for one that is damaged."""

    def each(stamp: str) -> float:
        with suppress(ValueError, OverflowError, OSError):
            return datetime.datetime.fromisoformat(stamp).timestamp()
        return math.nan

    return np.array(list(map(each, stamps)))


def _one_time(loop: Loop, time: Array, utc: Array, runs: Array) -> Array:
    """Each run counts its own. The PC's clock only says how long the pauses between them are."""
    joined, reached, unit = np.full(len(time), np.nan), -math.inf, SECONDS[loop.time_unit]
    rows = np.flatnonzero(np.isfinite(time + utc + runs))
    for run in np.split(rows, 1 + np.flatnonzero(np.diff(runs[rows]))) if len(rows) else ():
        begin = max((utc[run[0]] - utc[rows[0]]) / unit, reached + loop.sample_time)
        joined[run] = begin + time[run] - time[run[0]]
        reached = joined[run[-1]]
    return joined


def _numbers(cells: Sequence[str]) -> Array:
    def each(cell: str) -> float:
        with suppress(ValueError):
            return float(cell or "nan")
        return math.nan

    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.array(list(map(each, cells)))
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def _words(cells: Sequence[str]) -> NDArray[np.object_]:
    return np.array(list(map(sys.intern, cells)), object)


def _whole_rows(path: Path, warn: bool) -> Iterator[Rows]:
    """A last line without its end is still being written, or was cut by a crash."""
    damaged = 0
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = cells_of(next(file, ""))
            width = len(header) if "utc" in header else -1
            while lines := list(islice(file, _ROWS_AT_ONCE)):
                whole = [cells for cells in map(cells_of, lines) if len(cells) == width]
                damaged += len(lines) - len(whole) - (not lines[-1].endswith("\n"))
                if whole:
                    yield Rows(header, whole)
    except FileNotFoundError:  # a running loop has just deleted its oldest
        return
    except OSError as error:
        problem, remedy = f"cannot be read ({error.strerror})", "Check its permissions."
        raise InputError(str(path), "", problem, remedy) from None
    if damaged and warn:
        _log.warning("%s: %d damaged line(s) are left out", path, damaged)
