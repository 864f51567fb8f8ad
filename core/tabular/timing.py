"""The time of a table's rows: by the best of its time columns, once the others bear that out."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.errors import InputError
from mimoloop.tabular.clock import Clock, read_clock
from mimoloop.tabular.data_table import DataTable
from mimoloop.tabular.time_column import is_own_recording, other_times
from mimoloop.tabular.time_stamps import DateOrder
from mimoloop.time_units import SECONDS, TimeUnit

_COMPARED = 2000  # rows, evenly spread
_DRIFT = 0.01  # of the span, by which two clocks may part


@dataclass(frozen=True)
class Timing:
    """What the user has said. `period` is the time from row to row, in `unit` or else seconds."""

    column: str | None = None
    unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    period: float | None = None

    def by_column(
        self, table: DataTable, index: int, signals: Sequence[int], warnings: list[str]
    ) -> Clock:
        """By this one. Unless it was named, one that states its unit or is finer goes before it."""
        own: list[str] = []
        clock = read_clock(table, index, self.unit, self.date_order, own)
        rows = _spread(table)
        for other in () if is_own_recording(table) else self._others(table, index, signals):
            if other.assumed and not (clock.assumed and np.all(np.diff(other.seconds) >= 0)):
                continue  # without a unit, it can speak only against another such count
            guessed = clock.assumed and not other.assumed and self.column is None
            if not guessed and (how := _disagreement(clock.seconds[rows], other.seconds)):
                names = " and ".join(repr(table.headings[n]) for n in (clock.index, other.index))
                problem = f"the time columns {names} disagree: {how}"
                if self.column is None:
                    raise InputError(table.source, "", problem, "Choose one with --time-column.")
                own.append(f"{problem}. The first is used, as it was named")
            elif guessed or (self.column is None and _is_finer(table, other.index, clock.index)):
                clock = read_clock(table, other.index, self.unit, self.date_order, own := [])
        warnings += own
        return clock

    def by_period(self, table: DataTable, signals: Sequence[int]) -> Clock:
        """For a table without a time column, or with one that is too coarse."""
        if self.column is not None:
            raise InputError("--period", "", "gives the times too", "Drop it, or --time-column.")
        if not (self.period is not None and 0 < self.period < 1e9):
            raise InputError("--period", "", f"is {self.period}", "Give the time from row to row.")
        steps = np.diff(table.lines)
        for row in np.flatnonzero(steps != steps.min(initial=len(steps)))[:1].tolist():
            problem = "is blank, and may or may not stand for a row that was not read"
            remedy = "Delete it, or write NaN in its cells."
            raise InputError(table.source, f"line {table.lines[row + 1] - 1}", problem, remedy)
        seconds = self.period * SECONDS[self.unit or "s"] * np.arange(len(table.lines), dtype=float)
        for other in self._others(table, None, signals):
            if not other.assumed and (how := _disagreement(seconds[_spread(table)], other.seconds)):
                problem = f"--period and the column {table.headings[other.index]!r} disagree: {how}"
                raise InputError(table.source, "", problem, "Drop --period, or that column.")
        return Clock(signals[0], seconds, self.unit or "s")

    def _others(
        self, table: DataTable, index: int | None, signals: Sequence[int]
    ) -> Iterator[Clock]:
        """For the rows that are compared. One that is constant tells nothing."""
        some = table.only(_spread(table))
        for other in other_times(some, index, signals):
            with suppress(InputError):
                clock = read_clock(some.unread(), other, self.unit, self.date_order, [])
                if _step(clock.seconds) < math.inf:
                    yield clock


def _spread(table: DataTable) -> Indices:
    return np.arange(0, len(table.lines), 1 + len(table.lines) // _COMPARED)


def _step(seconds: Array) -> float:
    """The usual one, which is at least the clock's resolution."""
    steps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    return float(np.median(steps)) if len(steps) else math.inf


def _disagreement(one: Array, other: Array) -> str:
    """Empty if they differ by a constant, apart from rounding and a few odd rows."""
    one, other = one[both := np.isfinite(one + other)], other[both]
    if len(one) < 3:
        return ""
    apart = np.ptp(np.quantile(one - other, [0.01, 0.99]))
    if apart <= 2 * max(_step(one), _step(other)) + _DRIFT * np.ptp(one):
        return ""
    first, second = (np.ptp(each) for each in (one, other))
    return f"they span {first:.6g} s and {second:.6g} s, and part by {apart:.3g} s"


def _is_finer(table: DataTable, one: int, other: int) -> bool:
    these, those = ({*table.first_cells(n, _COMPARED)} for n in (one, other))
    return len(these) > 1.2 * len(those)
