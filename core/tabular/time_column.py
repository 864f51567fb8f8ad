"""A table's time column: which it is, what unit it has, and the order of the rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.errors import InputError
from mimoloop.tabular.data_table import DataTable, heading_key
from mimoloop.tabular.numerals import NUMBER
from mimoloop.tabular.time_stamps import DateOrder, stamp_seconds
from mimoloop.time_units import SECONDS, TimeUnit

_SPELLINGS = {
    "ms": "ms msec msecs milli millis millisecond milliseconds millisec millitm",
    "s": "s sec secs second seconds sek",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours std",
    "d": "d day days",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_SECONDS = SECONDS | {"d": 86_400.0}
_TIME = re.compile(
    r"t|utc|(date.?|local.?|elapsed.?)?time.?(stamp|string)?|elapsed|(uhr)?zeit(stempel)?"
)
_TIME_ENDS = ("time", "stamp", "zeit", "stempel")
_COUNT = re.compile(rf"{NUMBER.pattern}({'|'.join(_UNITS)})?")
_DATE = ("date", "datum")
_LOOP_UNITS: tuple[TimeUnit, ...] = ("s", "min", "h")
_UNIX = (1e9, 1e12, 1e13)  # from here on a count since 1970 in seconds, and in milliseconds
_AS_CLOCK = "If so, export it as hh:mm:ss. If not, give its unit with --time-unit."
_SPREADSHEET_DAYS = (30_000, 70_000)  # since 1900


@dataclass(frozen=True, eq=False)
class Clock:
    """A column's time for each row, or NaN. `unit` suits a loop file."""

    index: int
    seconds: Array
    unit: TimeUnit


def is_own_recording(table: DataTable) -> bool:
    """Whether `steptest` or `run` wrote it."""
    return all(map(table.has, ("time", "utc", "mode")))


def read_clock(
    table: DataTable,
    index: int,
    unit: TimeUnit | None,
    order: DateOrder | None,
    warnings: list[str],
) -> Clock:
    """With the columns of the date and of the milliseconds, where those are apart."""
    cells = table.cells(index)
    sampled = [cell for cell in cells[:: 1 + len(cells) // 100] if cell]
    if 2 * sum(bool(_COUNT.fullmatch(re.sub(r"[\s'.,]", "", c))) for c in sampled) < len(sampled):
        seconds, own = _from_stamps(table, index, order), "s"
    elif is_own_recording(table) and index == table.index("time"):
        seconds, own = _from_recording(table, unit, order)
    else:
        numbers = table.values(index)
        own = _unit_of(table, index, numbers, unit, warnings)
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
    others = [n for n in range(len(table.headings)) if n != index and _counts_millis(table, n)]
    if others and own == "s" and not np.any(seconds[timed] % 1):
        seconds = seconds + np.nan_to_num(table.values(_nearest(others, index + 0.5))) / 1000
    suits = next((each for each in _LOOP_UNITS if each == own), _LOOP_UNITS[0])
    return Clock(index, seconds, unit or suits)


def find_time(table: DataTable, signals: Sequence[int], warnings: list[str]) -> int:
    """The first column that is headed like a time, and is not among `signals`."""
    free = [index for index in range(len(table.headings)) if index not in signals]
    millis = [index for index in free if _counts_millis(table, index)]
    free = [index for index in free if index not in millis]
    for index in free:
        name, unit = _name_and_unit(table.headings[index])
        if _TIME.fullmatch(name) or (unit and not name):
            return index
    for index in free:
        if heading_key(table.headings[index]) in _DATE or ":" in "".join(table.cells(index)[:2]):
            return index
    if millis:
        return millis[0]
    for index in (n for n in free if _stem(table, n) and (n + 1 in signals or n - 1 in signals)):
        if _TIME.fullmatch(_stem(table, index)) or any(_is_for(table, index, n) for n in signals):
            return index
    if free[:1] == [0] and table.units[0].casefold() in _UNITS:
        warnings.append(f"the column {table.headings[0]!r} is taken for the time")
        return 0
    remedy = f"Name it with --time-column. The columns are {str(table.headings)[1:-1]:.300}."
    raise InputError(table.source, "", "has no column that is headed like a time", remedy)


def time_of_each(table: DataTable, first: int, signals: Sequence[int]) -> list[int]:
    """Some historians give each signal a time column: one that is named for it, or next to it."""
    if is_own_recording(table):
        return [first] * len(signals)
    free = [n for n in range(len(table.headings)) if n not in signals]
    clocks = [n for n in free if _stem(table, n) and not _counts_millis(table, n)]
    like_first = [n for n in clocks if _stem(table, n) == _stem(table, first) and n != first + 1]
    follow = first > min(signals) and len(like_first) > 1  # as in A, Time, B, Time

    def own(signal: int) -> int:
        if named := [n for n in clocks if _is_for(table, n, signal)]:
            return named[0]
        if follow:
            return min((n for n in like_first if n > signal), default=first)
        before = signal - 1
        if before > first + 1 and (before in clocks or not table.headings[before]):  # noqa: SIM102
            if before in free and ":" in "".join(table.cells(before)[:9]):
                return before
        return max((n for n in like_first if n < signal), default=first)

    return list(map(own, signals))


def _stem(table: DataTable, index: int) -> str:
    """A heading that ends like a time's, without a number as in Time.1; empty for any other."""
    name = _name_and_unit(re.sub(r"[\s._]*\d+$", "", table.headings[index]))[0]
    return name if _TIME.fullmatch(name) or name.endswith(_TIME_ENDS) else ""


def _is_for(table: DataTable, clock: int, signal: int) -> bool:
    """As `Level Time` is for `Level`, and for `Level Value`."""
    name = re.sub(r"[._:-]?valuey?$", "", heading_key(table.headings[signal]))
    pattern = rf"{re.escape(name)}[._:-]?({_TIME.pattern})([._]?({'|'.join(_UNITS)}))?"
    return bool(name and re.fullmatch(pattern, heading_key(table.headings[clock])))


def _counts_millis(table: DataTable, index: int) -> bool:
    """Whether a column may hold the milliseconds of another's whole seconds."""
    heading = re.sub(r"[\s._]*\d+$", "", table.headings[index])
    name, unit = _name_and_unit(heading)
    if unit != "ms" or (name and not _TIME.fullmatch(name)):
        return False
    cells = set(table.cells(index)[:-1])  # the last may be a total
    return all(re.fullmatch(r"\d{0,3}([.,]0*)?", cell) for cell in cells)


def _nearest(columns: Sequence[int], place: float) -> int:
    return min(columns, key=lambda column: abs(column - place))


def _name_and_unit(heading: str) -> tuple[str, str]:
    """As in time_s, "Time in min" or "seconds"."""
    *words, last = re.findall(r"[a-z]+|\d+", heading.casefold()) or [""]
    if last in _UNITS:
        return "".join(word for word in words if word != "in"), _UNITS[last]
    return heading_key(heading), ""


def _unit_of(
    table: DataTable, index: int, numbers: Array, given: TimeUnit | None, warnings: list[str]
) -> str:
    heading, stated = table.headings[index], table.units[index]
    if known := _UNITS.get(stated.casefold().rstrip("."), _name_and_unit(heading)[1]):
        return known
    place, finite = f"column {heading!r}", numbers[np.isfinite(numbers)]
    remedy = "End its heading with [ms], [s], [min], [h] or [d]."
    least = float(finite.min()) if len(finite) else 0.0
    if _UNIX[0] < least < _UNIX[2]:
        return "s" if least < _UNIX[1] else "ms"
    if least >= _UNIX[2] or (stated and given is None):
        problem = f"has an unknown unit {stated!r:.40}" if stated else "has no unit"
        raise InputError(table.source, place, problem, remedy)
    if _SPREADSHEET_DAYS[0] < least < _SPREADSHEET_DAYS[1] and np.ptp(finite) < len(finite) / 200:
        problem = f"{least:g} may be a spreadsheet's count of days"
        raise InputError(table.source, place, problem, remedy)
    if given is None and _look_like_clocks(finite):
        raise InputError(table.source, place, f"{finite.max():.0f} may be hhmmss", _AS_CLOCK)
    if given is None:
        warnings.append(f"{heading!r} states no unit, so it is read as seconds: see --time-unit")
    return given or "s"


def _look_like_clocks(numbers: Array) -> bool:
    """As 115958, 115959, 120000 do. A count of seconds would also end in 60 to 99."""
    if not len(numbers) or np.ptp(numbers) < 100 or np.any(numbers % 1) or numbers.max() > 235_959:
        return False
    is_long = numbers.min() >= 10_000 or np.ptp(numbers) >= 10_000
    return bool(is_long and np.all(numbers % 100 < 60) and np.all(numbers % 10_000 < 6000))


def _from_stamps(table: DataTable, index: int, order: DateOrder | None) -> Array:
    cells = table.cells(index)
    dates = [n for n, name in enumerate(table.headings) if heading_key(name) in _DATE]
    if dates and index not in dates and re.match(r"\d+:", next(filter(None, cells), "")):
        days = table.cells(_nearest(dates, index - 0.5))
        cells = [f"{date} {time}" for date, time in zip(days, cells, strict=True)]
    elif ":" in "".join(cells[:9]) and all(cell.count(":") < 2 for cell in cells[:9]):
        _refuse_if_only_clock(table, index, cells)
    readings = stamp_seconds(cells)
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
        remedy = "Keep one run to a file, in order. Across a change of the clocks, export in UTC."
        raise InputError(table.source, place, f"time goes back by {-steps.min():g} s", remedy)
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    last = np.append(np.diff(seconds[rows]) > 0, True)
    if not last.all():
        warnings.append(f"{np.sum(~last)} row(s) are left out, as the next has the same time")
    return np.asarray(rows[last])
