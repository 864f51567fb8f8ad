"""A time column as seconds: what unit it has, and the order of the rows."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.errors import InputError
from mimoloop.tabular.data_table import DataTable, heading_key
from mimoloop.tabular.numerals import NUMBER
from mimoloop.tabular.time_column import (
    DATE,
    UNITS,
    counts_millis,
    is_own_recording,
    name_and_unit,
)
from mimoloop.tabular.time_stamps import DateOrder, ZoneError, is_in_utc, stamp_seconds
from mimoloop.time_units import SECONDS, TimeUnit

_SECONDS = {"ns": 1e-9, "us": 1e-6, **SECONDS, "d": 86_400.0, "µd": 0.0864}
_COUNT = re.compile(rf"{NUMBER.pattern}({'|'.join(UNITS)})?")
_LOOP_UNITS: tuple[TimeUnit, ...] = ("s", "min", "h")
_UNIX = (1e9, 1e10)  # seconds since 1970, for the years 2001 to 2286
_DATED = (6.2e10, 7.0e10)  # seconds since the year 1, as stamps count them
_AS_CLOCK = "If so, export it as hh:mm:ss. If not, give its unit with --time-unit."
_SPREADSHEET_DAYS = (30_000, 70_000)  # since 1900


@dataclass(frozen=True, eq=False)
class Clock:
    """A column's time for each row, or NaN. `unit` suits a loop file.

    It is `assumed` if the file does not tell the unit of its numbers.
    """

    index: int
    seconds: Array
    unit: TimeUnit
    assumed: bool = False


def read_clock(
    table: DataTable,
    index: int,
    unit: TimeUnit | None,
    order: DateOrder | None,
    warnings: list[str],
) -> Clock:
    """With the columns of the date and of the milliseconds, where those are apart."""
    cells, assumed = table.cells(index), False
    sampled = [cell for cell in cells[:: 1 + len(cells) // 100] if cell]
    if 2 * sum(bool(_COUNT.fullmatch(re.sub(r"[\s'.,]", "", c))) for c in sampled) < len(sampled):
        seconds, own = _from_stamps(table, index, order), "s"
    elif is_own_recording(table) and index == table.index("time"):
        seconds, own = _from_recording(table, unit, order)
    else:
        numbers = table.values(index)
        stated = _unit_of(table, index, numbers[np.isfinite(numbers)], unit, warnings)
        own, assumed = stated or unit or "s", not stated
        seconds = numbers * _SECONDS[own]

    timed = np.isfinite(seconds)
    if not timed.all():
        first = int(np.argmin(timed))
        problem = f"{cells[first]!r:.40} is not a time"
        if timed.sum() < 0.9 * len(cells) - 5 or not timed.any():
            remedy = "Give numbers, or stamps such as 2026-03-01 14:30:00; or use --time-column."
            raise InputError(table.source, table.place(first, index), problem, remedy)
        place = f"in line {table.lines[first]}, {problem}"
        warnings.append(f"{np.sum(~timed)} row(s) are left out: {place}")
    others = [n for n in range(len(table.headings)) if n != index and counts_millis(table, n)]
    if others and own == "s" and not np.any(seconds[timed] % 1):
        seconds = seconds + np.nan_to_num(table.values(_nearest(others, index + 0.5))) / 1000
    suits = next((each for each in _LOOP_UNITS if each == own), _LOOP_UNITS[0])
    return Clock(index, seconds, unit or suits, assumed)


def moment_of(table: DataTable, clock: Clock, seconds: float) -> datetime.datetime | None:
    """If the clock's stamps have dates. It has a zone only where they give UTC, or an offset."""
    if clock.assumed or not 0 <= clock.index < len(table.headings):
        return None
    if _UNIX[0] < seconds < _UNIX[1]:
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    if not _DATED[0] < seconds < _DATED[1]:
        return None
    is_utc = is_own_recording(table) or any(map(is_in_utc, table.first_cells(clock.index, 3)))
    first_day = datetime.datetime(1, 1, 1, tzinfo=datetime.UTC if is_utc else None)
    return first_day + datetime.timedelta(days=-1, seconds=seconds)


def _nearest(columns: Sequence[int], place: float) -> int:
    return min(columns, key=lambda column: abs(column - place))


def _unit_of(
    table: DataTable, index: int, numbers: Array, given: TimeUnit | None, warnings: list[str]
) -> str:
    """By its heading or the size of its numbers; empty if those do not tell."""
    heading, stated = table.headings[index], table.units[index]
    place, least = f"column {heading!r}", float(numbers.min()) if len(numbers) else 0.0
    remedy = "End its heading with [ns], [us], [ms], [s], [min], [h] or [d]."
    first_day, last_day = _SPREADSHEET_DAYS
    if heading_key(heading) == "time_ms" and not stated and first_day < least / 1e6 < last_day:
        if not table.has("VarValue"):
            warnings.append(
                f"{heading!r} is read as WinCC's, which counts millionths of a day: "
                "if these are milliseconds, head it Time [ms]"
            )
        return "µd"
    if known := UNITS.get(stated.casefold().rstrip("."), name_and_unit(heading)[1]):
        if least * _SECONDS[known] > 10 * _UNIX[1]:
            problem = f"{least:g} {known} are over 3,000 years, so that is not its unit"
            raise InputError(table.source, place, problem, remedy)
        return known
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX[0] < least * _SECONDS[unit] < _UNIX[1]:
            return unit
    if least >= _UNIX[1] or (stated and given is None):
        problem = f"has an unknown unit {stated!r:.40}" if stated else "has no unit"
        raise InputError(table.source, place, problem, f"{remedy} Convert any other unit.")
    if first_day < least < last_day and np.ptp(numbers) < len(numbers) / 200:
        problem = f"{least:g} may be a spreadsheet's count of days"
        raise InputError(table.source, place, problem, remedy)
    if given is None and _look_like_clocks(numbers):
        raise InputError(table.source, place, f"{numbers.max():.0f} may be hhmmss", _AS_CLOCK)
    if given is None:
        how = "see --time-unit, or end its heading with a unit such as [ms]"
        warnings.append(f"{heading!r} states no unit, so it is read as seconds: {how}")
    return ""


def _look_like_clocks(numbers: Array) -> bool:
    """As 115958, 115959, 120000 do. A count of seconds would also end in 60 to 99."""
    if not len(numbers) or np.ptp(numbers) < 100 or np.any(numbers % 1) or numbers.max() > 235_959:
        return False
    is_long = numbers.min() >= 10_000 or np.ptp(numbers) >= 10_000
    return bool(is_long and np.all(numbers % 100 < 60) and np.all(numbers % 10_000 < 6000))


def _from_stamps(table: DataTable, index: int, order: DateOrder | None) -> Array:
    cells = table.cells(index)
    dates = [n for n, name in enumerate(table.headings) if heading_key(name) in DATE]
    if dates and index not in dates and re.match(r"\d+:", next(filter(None, cells), "")):
        days = table.cells(_nearest(dates, index - 0.5))
        cells = [f"{date} {time}" for date, time in zip(days, cells, strict=True)]
    elif ":" in "".join(cells[:9]) and all(cell.count(":") < 2 for cell in cells[:9]):
        _refuse_if_only_clock(table, index, cells)
    try:
        readings = stamp_seconds(cells)
    except ZoneError as zones:
        problem = f"has stamps in the zones {zones}, and it is not known how far those are apart"
        remedy = "Export it in UTC, or with offsets such as +02:00."
        raise InputError(
            table.source, f"column {table.headings[index]!r}", problem, remedy
        ) from None
    if order in readings:
        return readings[order]
    if order is not None and len(readings) > 1:
        problem = f"dates such as {cells[0]!r:.40} cannot be read as {order}"
        remedy = f"Give --date-order {' or '.join(readings)}."
        raise InputError(table.source, f"column {table.headings[index]!r}", problem, remedy)
    steps = [np.diff(each) for each in readings.values()]
    if not all(np.allclose(steps[0], each, equal_nan=True) for each in steps):
        problem = f"dates such as {cells[0]!r:.40} may be read as {' or '.join(readings)}"
        remedy = "Say which with --date-order: dmy has the day first, and mdy the month."
        raise InputError(table.source, f"column {table.headings[index]!r}", problem, remedy)
    return next(iter(readings.values()))


def _refuse_if_only_clock(table: DataTable, index: int, cells: Sequence[str]) -> None:
    """12:30 may be hours and minutes, or minutes and seconds."""
    if re.fullmatch(r"\d+:\d\d([.,]\d*)?", cells[0]) and "hh:mm" not in table.units[index].lower():
        problem = f"{cells[0]} may be hours and minutes, or minutes and seconds"
        remedy = "Export it as hh:mm:ss, or end the heading with [hh:mm] if it is that."
        raise InputError(table.source, table.place(0, index), problem, remedy)


def _from_recording(
    table: DataTable, given: TimeUnit | None, order: DateOrder | None
) -> tuple[Array, str]:
    """Its time is in the loop's unit and starts again with each run. The stamps settle both."""
    time, utc = table.values(table.index("time")), _from_stamps(table, table.index("utc"), order)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.diff(utc) / np.diff(time)
    usable = ratios[np.isfinite(ratios) & (ratios > 0)]
    ratio = float(np.median(usable)) if len(usable) else 0.0
    unit = next((u for u in _LOOP_UNITS if 0.4 < ratio / SECONDS[u] < 2.5), given)
    if unit is None:
        problem = "the columns time and utc do not agree on a unit"
        raise InputError(table.source, "", problem, "Give it with --time-unit.")
    seconds = time * SECONDS[unit]
    runs = table.values(table.index("run")) if table.has("run") else np.zeros(len(time))
    for run in np.unique(runs[np.isfinite(runs + utc + time)]):
        seconds[runs == run] += np.nanmedian((utc - seconds)[runs == run])
    return np.where(np.isfinite(runs), seconds, np.nan), unit


def in_order(table: DataTable, clock: Clock, warnings: list[str]) -> Indices:
    """The rows that have a time: oldest first, and each time once."""
    index, seconds = clock.index, clock.seconds
    if len(rows := np.flatnonzero(np.isfinite(seconds))) < 2:
        return rows
    if np.sum(np.sign(np.diff(seconds[rows]))) < 0:
        rows = rows[::-1]
    steps = np.diff(seconds[rows])
    if np.mean(steps == 0) > 0.2:
        place = table.place(int(rows[np.argmax(steps == 0)]), index)
        remedy = "Export the times with more digits, such as their seconds, and each row once."
        raise InputError(table.source, place, "many rows share their time with the next", remedy)
    if steps.min() < -5 * np.median(np.abs(steps)):
        place = table.place(int(rows[1 + np.argmin(steps)]), index)
        remedy = "Keep one run to a file, in order, and one series to each name. "
        remedy += "Across a change of the clocks, export in UTC or with each stamp's zone."
        raise InputError(table.source, place, f"time goes back by {-steps.min():g} s", remedy)
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    last = np.append(np.diff(seconds[rows]) > 0, True)
    if not last.all():
        warnings.append(f"{np.sum(~last)} row(s) are left out, as the next has the same time")
    return np.asarray(rows[last])
