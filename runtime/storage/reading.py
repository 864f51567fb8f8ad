"""A span of the recording, as arrays and events."""

import datetime
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mimoloop.arrays import Array, Indices
from mimoloop.config.loop import Loop
from mimoloop.device import Quality
from mimoloop.errors import InputError
from mimoloop.files import as_text
from mimoloop.magnitudes import LARGEST
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.recording import further_tags, goal_columns
from mimoloop.runtime.storage.spans import Span
from mimoloop.time_units import SECONDS

MAX_CYCLES = 20_000_000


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

    def __len__(self) -> int:
        return len(self.time)

    def at(self, rows: Indices) -> Self:
        """A copy of these."""
        values = {name: column[rows] for name, column in self.values.items()}
        texts = {name: column[rows] for name, column in self.texts.items()}
        return type(self)(self.time[rows], self.utc[rows], values, texts)

    @classmethod
    def joined(cls, pieces: Sequence["Cycles"]) -> Self:
        """One after another."""
        return cls(
            np.concatenate([each.time for each in pieces]),
            np.concatenate([each.utc for each in pieces]),
            {name: np.concatenate([p.values[name] for p in pieces]) for name in pieces[0].values},
            {name: np.concatenate([p.texts[name] for p in pieces]) for name in pieces[0].texts},
        )


class RecordedEvent(NamedTuple):
    """With its Unix time."""

    utc: float
    message: str


def read_cycles(
    span: Span, loop: Loop, progress: Callable[[str], None] | None = None
) -> Iterator[Cycles]:
    """The loop's signals, with their set points, goals, read-backs and qualities, in pieces."""
    source, headings = str(span.state_dir), span.columns()
    for name in (signal.name for signal in loop.signals if as_text(signal.name) not in headings):
        remedy = f"Name the folder in which {loop.source} runs, or a later span."
        raise InputError(source, "", f"has no recording of {name!r}", remedy)
    read = [signal.name for signal in loop.all_signals]
    read += [signal.name + Suffix.READBACK for signal in loop.actuators if signal.readback]
    numbers = ["time", "run", "cycle.wrote", *read]
    numbers += [signal.name + Suffix.SETPOINT for signal in loop.measurements]
    numbers += goal_columns(loop) + further_tags(loop)
    words = ["mode", *(name + Suffix.QUALITY for name in read)]
    clock, latest, count = _OneTime(loop), -math.inf, 0
    for header, cells in span.rows(progress):
        if (count := count + len(cells)) > MAX_CYCLES:
            problem = f"has over {MAX_CYCLES:,} cycles in that span"
            raise InputError(source, "", problem, "Shorten it with --from or --last.")
        columns, blank = dict(zip(header, zip(*cells, strict=True), strict=True)), [""] * len(cells)
        utc = unix_times(columns["utc"])
        values = {name: as_numbers(columns.get(as_text(name), blank)) for name in numbers}
        texts = {name: _words(columns.get(as_text(name), blank)) for name in words}
        for name in read:
            values[name][texts[name + Suffix.QUALITY] != Quality.GOOD.value] = np.nan
        time = clock.of(values["time"], utc, values["run"])
        if len(rows := np.flatnonzero(time > np.fmax.accumulate(np.append(latest, time[:-1])))):
            latest = time[rows[-1]]
            yield Cycles(time, utc, values, texts).at(rows)
    if latest == -math.inf:
        raise InputError(source, "", "has no row with a time", "Its files are damaged.")


def read_events(span: Span) -> Iterator[RecordedEvent]:
    """A span may well have none."""
    for header, cells in span.rows():
        rows = [dict(zip(header, row, strict=True)) for row in cells]
        times = unix_times(row["utc"] for row in rows).tolist()
        yield from map(RecordedEvent, times, (row.get("message", "") for row in rows))


class _OneTime:
    """Each run counts its own. The PC's clock only says how long the pauses between them are."""

    def __init__(self, loop: Loop) -> None:
        self._unit, self._sample_time = SECONDS[loop.time_unit], loop.sample_time
        self._first_utc: float | None = None
        self._run, self._reached = math.nan, -math.inf
        self._begin = self._own_begin = 0.0  # of that run: in this time, and in its own

    def of(self, time: Array, utc: Array, runs: Array) -> Array:
        """For the next rows; NaN for one that is damaged."""
        joined, rows = np.full(len(time), np.nan), np.flatnonzero(np.isfinite(time + utc + runs))
        for run in np.split(rows, 1 + np.flatnonzero(np.diff(runs[rows]))) if len(rows) else ():
            if self._first_utc is None:
                self._first_utc = utc[run[0]]
            if runs[run[0]] != self._run:
                by_the_clock = (utc[run[0]] - self._first_utc) / self._unit
                self._begin = max(by_the_clock, self._reached + self._sample_time)
                self._run, self._own_begin = runs[run[0]], time[run[0]]
            joined[run] = self._begin + time[run] - self._own_begin
            self._reached = joined[run[-1]]
        return joined


def unix_times(stamps: Iterable[str]) -> Array:
    """NaN for one that is damaged."""

    def each(stamp: str) -> float:
        with suppress(ValueError, OverflowError, OSError):
            return datetime.datetime.fromisoformat(stamp).timestamp()
        return math.nan

    return np.array(list(map(each, stamps)))


def as_numbers(cells: Sequence[str]) -> Array:
    """NaN for a cell that is blank or damaged."""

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
