"""Signals against one rising time, however the file lays them out.

Each signal has a column under a common time, a column with a time column of its own, or rows of its
own. Where their times differ, each is NaN at the times of the others: nothing is interpolated.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.errors import InputError
from mimoloop.tabular.clock import Clock, in_order, moment_of, read_clock
from mimoloop.tabular.data_table import (
    MAX_DATA_BYTES,
    DataTable,
    find_header,
    heading_key,
    named,
    split_unit,
    table_at,
)
from mimoloop.tabular.sheets import sheets_in
from mimoloop.tabular.tag_rows import TagRows, find_tag_rows
from mimoloop.tabular.time_column import find_time, is_own_recording, time_of_each
from mimoloop.tabular.timing import Timing
from mimoloop.time_units import TimeUnit

_FLAGS = "(quality|qualität|status|validity|valid)"
_GOOD = re.compile(r"good|ok$|192$", re.IGNORECASE)  # the last is OPC Classic's code
_BAD = re.compile(r"bad|uncertain|no link|frozen|out of range", re.IGNORECASE)
_TRUTHS = {"1": "good", "true": "good", "0": "bad", "false": "bad"}  # under a heading like Valid


@dataclass(frozen=True, eq=False)
class Column:
    """One signal's cells. Its `rows`, oldest first, have these `places` among `count` times."""

    table: DataTable
    index: int
    rows: Indices
    places: Indices
    count: int

    @property
    def heading(self) -> str:
        """As the file has it."""
        return self.table.headings[self.index]

    @property
    def unit(self) -> str:
        """One that stands in the cells is known once the values have been read."""
        return self.table.units[self.index]

    def name(self, asked: str) -> str:
        """The name as it was asked for, without a unit."""
        name, unit = split_unit(asked)
        twins = [heading_key(each) for each in self.table.headings].count(heading_key(name)) > 1
        is_unit = heading_key(unit) == heading_key(self.unit)
        return name if not unit or (is_unit and not twins) else asked.strip()

    def values(self, warnings: list[str]) -> Array:
        """At each time. NaN where it has no row, no number, or a flag that speaks against it."""
        values, spread = self.table.values(self.index), np.full(self.count, np.nan)
        if (flagged := self._flagged(warnings)) is not None:
            values[flagged] = np.nan
        if len(missing := self.rows[np.isnan(values[self.rows])]):
            cell = self.table.cells(self.index)[missing[0]]
            example = f"{cell!r:.30}" if cell else "a blank"
            example += ", which is flagged," * bool(flagged and flagged[missing[0]] and cell)
            warnings.append(
                f"{len(missing)} of {len(self.rows)} cells of {self.heading} have no usable value, "
                f"such as {example} in line {self.table.lines[missing[0]]}"
            )
        spread[self.places] = values[self.rows]
        return spread

    def texts(self) -> list[str]:
        """At each time, the last cell that was not blank; and before the first, that one."""
        cells = np.array(self.table.cells(self.index), object)[self.rows]
        if not (given := cells != "").any():
            return [""] * self.count
        latest = np.searchsorted(self.places[given], np.arange(self.count), "right") - 1
        return list(cells[given][np.maximum(latest, 0)])

    def _flagged(self, warnings: list[str]) -> list[bool] | None:
        """The rows that a column of quality speaks against: one named for it, or next to it."""
        table, (name, unit) = (
            self.table,
            map(re.escape, map(heading_key, (self.heading, self.unit))),
        )
        own = rf"{name}([(\[]{unit}[])])?"
        keys = list(map(heading_key, table.headings))
        found = [n for n, key in enumerate(keys) if re.fullmatch(f"{own}[._:-]?{_FLAGS}", key)]
        found += [
            n for n, key in enumerate(keys) if n == self.index + 1 and re.fullmatch(_FLAGS, key)
        ]
        if not found:
            return None
        cells = table.cells(found[0])
        if keys[found[0]].endswith(("validity", "valid")):
            cells = [_TRUTHS.get(cell.lower(), cell) for cell in cells]
        kinds = set(cells) - {""}
        good, bad = set(filter(_GOOD.match, kinds)), set(filter(_BAD.match, kinds))
        if len(kinds) > 1 and not (good or bad):
            what = f"the column {table.headings[found[0]]!r} changes, but is not understood"
            warnings.append(f"{what}: if it marks bad values, write Good and Bad in it")
        bad = kinds - good if good else bad
        return [cell in bad for cell in cells]


class Signals(NamedTuple):
    """`seconds` rise from zero. `unit` suits a loop file."""

    seconds: Array
    unit: TimeUnit
    columns: list[Column]
    began: datetime.datetime | None


class _Timed(NamedTuple):
    table: DataTable
    position: int
    clock: Clock


class SignalFile:
    """A CSV, TSV or xlsx file that has the `wanted` signals, and perhaps others."""

    def __init__(self, path: Path, wanted: Sequence[str], sheet: str | None = None) -> None:
        self.source, self.warnings = str(path), list[str]()
        sheets = named(sheets_in(path, MAX_DATA_BYTES), sheet, self.source)
        self._layout = find_tag_rows(sheets, wanted, self.source) or table_at(
            *find_header(sheets, wanted, self.source), self.source
        )

    @property
    def is_own(self) -> bool:
        """Whether `steptest` or `export` wrote it."""
        return isinstance(self._layout, DataTable) and is_own_recording(self._layout)

    def has(self, name: str) -> bool:
        """Whether it has this signal."""
        return self._layout.has(name)

    def values(self, name: str) -> Array:
        """A signal's numbers as they stand in the file, without their times."""
        if isinstance(layout := self._layout, TagRows):
            return layout.part(name).values(layout.value)
        return layout.values(layout.index(name))

    def read(self, names: Sequence[str], timing: Timing) -> Signals:
        """These signals, at all times at which one of them has a row."""
        if isinstance(layout := self._layout, TagRows):
            timed = self._by_tag(layout, names, timing)
        else:
            timed = self._wide(layout, names, timing)
        tables = {each.clock: each.table for each in timed}
        rows = {clock: in_order(table, clock, self.warnings) for clock, table in tables.items()}
        seconds = np.unique(np.concatenate([clock.seconds[own] for clock, own in rows.items()]))
        if len(seconds) < 3:
            raise InputError(self.source, "", f"has {len(seconds)} row(s) of data", "Export more.")
        places = {
            clock: np.searchsorted(seconds, clock.seconds[own]) for clock, own in rows.items()
        }
        columns = [Column(t, n, rows[clock], places[clock], len(seconds)) for t, n, clock in timed]
        self._refuse_if_apart(columns)
        began = moment_of(timed[0].table, timed[0].clock, float(seconds[0]))
        return Signals(seconds - seconds[0], timed[0].clock.unit, columns, began)

    def _wide(self, table: DataTable, names: Sequence[str], timing: Timing) -> list[_Timed]:
        signals = list(map(table.index, names))
        if timing.period is not None:
            clock = timing.by_period(table, signals)
            return [_Timed(table, index, clock) for index in signals]
        first = self._time_column(table, signals, timing)
        clocks = [first] if timing.column else time_of_each(table, first, signals)
        if set(clocks) == {first}:
            clock = timing.by_column(table, first, signals, self.warnings)
            return [_Timed(table, index, clock) for index in signals]
        # Some columns are then shorter than others.
        parts = {n: table.only(np.flatnonzero(list(map(bool, table.cells(n))))) for n in clocks}
        how = timing.unit, timing.date_order, self.warnings
        read = {n: read_clock(part, n, *how) for n, part in parts.items()}
        return [_Timed(parts[n], index, read[n]) for index, n in zip(signals, clocks, strict=True)]

    def _time_column(self, table: DataTable, signals: Sequence[int], timing: Timing) -> int:
        if timing.column is None:
            return find_time(table, signals, self.warnings)
        return table.index(timing.column)

    def _by_tag(self, layout: TagRows, names: Sequence[str], timing: Timing) -> list[_Timed]:
        if timing.period is not None:
            problem, remedy = (
                "has a row for each tag and time",
                "Drop --period, and export the times.",
            )
            raise InputError(self.source, "", problem, remedy)
        rows, others = list(map(layout.rows, names)), [layout.tag, layout.value]
        table = layout.table.only(wanted := np.unique(np.concatenate(rows)))
        index = self._time_column(table, others, timing)
        clock = timing.by_column(table, index, others, self.warnings)
        flags = [n for n, h in enumerate(table.headings) if re.fullmatch(_FLAGS, heading_key(h))]
        found = []
        for name, own in zip(names, rows, strict=True):
            part = layout.part(name)
            for flag in flags:  # wherever it stands, it is about this tag
                part.headings[flag] = f"{part.headings[layout.value]} {part.headings[flag]}"
            seconds = clock.seconds[np.searchsorted(wanted, own)]
            found.append(_Timed(part, layout.value, replace(clock, seconds=seconds)))
        return found

    def _refuse_if_apart(self, columns: Sequence[Column]) -> None:
        """As they are if one's dates or units have been misread."""
        lasting = [each for each in columns if len(each.places) > 2]
        if not lasting:
            return
        early = min(lasting, key=lambda each: each.places[-1])
        late = max(lasting, key=lambda each: each.places[0])
        if early.places[-1] < late.places[0]:
            problem = f"the times of {early.heading!r} end before those of {late.heading!r} begin"
            remedy = "Export one span for all, with dates. --date-order says how those are written."
            raise InputError(self.source, "", problem, remedy)
