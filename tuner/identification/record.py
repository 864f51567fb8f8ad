"""Recorded signals, and reading them from a file."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.tabular.data_table import DataTable, heading_key, read_table, split_unit
from mimoloop.tabular.time_column import is_own_recording, read_times
from mimoloop.tabular.time_stamps import DateOrder
from mimoloop.time_units import SECONDS, TimeUnit

_FLAGS = "(quality|qualität|status)"
_GOOD = re.compile(r"good|ok$|192$", re.IGNORECASE)  # the last is OPC Classic's code
_BAD = re.compile(r"bad|uncertain|no link|frozen|out of range", re.IGNORECASE)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """Signals by name, against rising times. NaN marks a missing value.

    An input or a disturbance holds its value from one time to the next. `computing_delay` is the
    part of each input's dead time that belongs to the recorder and not to the plant.
    """

    time: Array
    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]
    time_unit: TimeUnit = "s"
    units: Mapping[str, str] = field(default_factory=dict)
    computing_delay: float = 0.0
    source: str = "record"
    warnings: tuple[str, ...] = ()
    disturbances: Mapping[str, Array] = field(default_factory=dict)

    @property
    def causes(self) -> dict[str, Array]:
        """The inputs, then the disturbances. The fit treats them alike."""
        return {**self.inputs, **self.disturbances}

    def in_unit(self, time_unit: TimeUnit) -> Self:
        """The same record, with its times in another unit."""
        factor = SECONDS[self.time_unit] / SECONDS[time_unit]
        time, delay = factor * np.asarray(self.time, float), factor * self.computing_delay
        return replace(self, time=time, computing_delay=delay, time_unit=time_unit)


def read_record(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    time_column: str | None = None,
    time_unit: TimeUnit | None = None,
    date_order: DateOrder | None = None,
    sheet: str | None = None,
    loop: Loop | None = None,
    disturbances: Sequence[str] | None = None,
) -> Record:
    """Read these columns of a CSV, TSV or xlsx file.

    `time_unit` is that of the record, and of a time column that does not state its own. Give the
    `loop` that the model is for, and the record takes that loop's time unit and computing delay.
    By default the `disturbances` are those of the loop that the file shows moving.
    """
    inputs, outputs = ([names] if isinstance(names, str) else names for names in (inputs, outputs))
    table = read_table(Path(path), [*outputs, *inputs], sheet=sheet)
    warnings: list[str] = []
    if disturbances is None:
        disturbances = _moving_disturbances(table, loop, warnings)
    elif isinstance(disturbances, str):
        disturbances = [disturbances] * bool(disturbances)
    asked = [*inputs, *outputs, *disturbances]
    columns = [table.index(heading) for heading in asked]
    names = [_name(table, h, n) for h, n in zip(asked, columns, strict=True)]
    for index, name in enumerate(names):
        if columns[index] in columns[:index] or name in names[:index]:
            remedy = "Name each column once, and give each a name of its own."
            raise InputError(table.source, f"column {name!r}", "is asked for twice", remedy)
    times = read_times(table, time_column, time_unit, date_order, columns)
    warnings += times.warnings
    values = [_signal(table, index, times.rows, warnings) for index in columns]
    _refuse_empty(table, columns, values)

    time, own = times.seconds / SECONDS[times.unit], is_own_recording(table)
    if own and "auto" in table.cells(table.index("mode")):
        warnings.append("part of it was recorded in auto, so the loop was closed then")
    signals = list(zip(names, values, strict=True))
    record = Record(
        time=time,
        inputs=dict(signals[: len(inputs)]),
        outputs=dict(signals[len(inputs) :][: len(outputs)]),
        disturbances=dict(signals[len(inputs) + len(outputs) :]),
        time_unit=times.unit,
        units={name: table.units[index] for name, index in zip(names, columns, strict=True)},
        computing_delay=float(np.median(np.diff(time))) / 2 if own else 0.0,
        source=table.source,
        warnings=tuple(warnings),
    )
    if loop is None:
        return record
    delay = loop.computing_delay if own else 0.0  # which the loop adds to the model again
    return replace(record.in_unit(loop.time_unit), computing_delay=delay)


def _moving_disturbances(table: DataTable, loop: Loop | None, warnings: list[str]) -> list[str]:
    found = []
    for name in (signal.name for signal in loop.disturbances) if loop else ():
        if not table.has(name):
            warnings.append(f"there is no column for the disturbance {name}, so it is left out")
        elif not _moves(table.values(table.index(name))):
            warnings.append(
                f"the disturbance {name} never moves beyond its noise, so it is left out"
            )
        else:
            found.append(name)
    return found


def _moves(values: Array) -> bool:
    """White noise changes from row to row by more than it varies."""
    values = values[np.isfinite(values)]
    return len(values) > 2 and bool(np.var(np.diff(values)) < 1.5 * np.var(values - values[0]))


def _name(table: DataTable, heading: str, index: int) -> str:
    """The name as it was asked for, without a unit."""
    name, unit = split_unit(heading)
    twins = [heading_key(each) for each in table.headings].count(heading_key(name)) > 1
    is_unit = heading_key(unit) == heading_key(table.units[index])
    return name if not unit or (is_unit and not twins) else heading.strip()


def _signal(table: DataTable, index: int, rows: Indices, warnings: list[str]) -> Array:
    values, name = table.values(index), table.headings[index]
    if (flagged := _flagged(table, index, warnings)) is not None:
        values[flagged] = np.nan
    if len(missing := rows[np.isnan(values[rows])]):
        cell = table.cells(index)[missing[0]]
        example = f"{cell!r:.30}" if cell else "a blank"
        example += ", which is flagged," * bool(flagged and flagged[missing[0]] and cell)
        warnings.append(
            f"{len(missing)} of {len(rows)} cells of {name} have no usable value, such as "
            f"{example} in line {table.lines[missing[0]]}"
        )
    return values[rows]


def _flagged(table: DataTable, index: int, warnings: list[str]) -> list[bool] | None:
    """The rows that a column of quality speaks against: one named for the signal, or next to it."""
    own, keys = heading_key(table.headings[index]), list(map(heading_key, table.headings))
    named = [
        n for n, key in enumerate(keys) if re.fullmatch(f"{re.escape(own)}[._:-]?{_FLAGS}", key)
    ]
    named += [index + 1] * bool(re.fullmatch(_FLAGS, "".join(keys[index + 1 : index + 2])))
    if not named:
        return None
    kinds = set(cells := table.cells(named[0])) - {""}
    good, bad = set(filter(_GOOD.match, kinds)), set(filter(_BAD.match, kinds))
    if len(kinds) > 1 and not (good or bad):
        what = f"the column {table.headings[named[0]]!r} changes, but is not understood"
        warnings.append(f"{what}: if it marks bad values, write Good and Bad in it")
    bad = kinds - good if good else bad
    return [cell in bad for cell in cells]


def _refuse_empty(table: DataTable, columns: Sequence[int], values: Sequence[Array]) -> None:
    counts = [int(np.isfinite(each).sum()) for each in values]
    if not (empty := [index for index, count in zip(columns, counts, strict=True) if count < 2]):
        return
    names = " and ".join(repr(table.headings[index]) for index in empty)
    texts = (cell for index in empty for cell in table.cells(index)[1:] if cell)
    what = f"hold no numbers, but text such as {text!r:.30}" if (text := next(texts, "")) else ""
    problem = f"the column(s) {names} {what or 'are blank'}, in all rows or all but one"
    remedy = "No model can come from this. Record it again, or name other columns."
    raise InputError(table.source, "", problem, remedy)
