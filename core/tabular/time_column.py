"""Which of a table's columns tell the time, and for which signals."""

import re
from collections.abc import Sequence

from mimoloop.errors import InputError
from mimoloop.tabular.data_table import DataTable, heading_key

_SPELLINGS = {
    "ns": "ns nsec nanos nanosecond nanoseconds",
    "us": "us μs usec μsec micros microsecond microseconds",
    "ms": "ms msec msecs milli millis millisecond milliseconds millisec millitm",
    "s": "s sec secs second seconds sek",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours std",
    "d": "d day days",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
DATE = ("date", "datum")

_TIME = re.compile(
    r"t|utc|_?(date.?|local.?|elapsed.?|unix.?)?time.?(stamp|string)?|elapsed|unix|epoch"
    r"|(uhr)?zeit(stempel)?"
)
_DATE_AND_CLOCK = re.compile(r"\d\.?(T|,? +|_)\d\d?:\d\d")
_PREFIX = re.compile(r"(milli|micro|nano)[ _-](?=sec)")
_TIME_ENDS = ("time", "stamp", "zeit", "stempel")


def is_own_recording(table: DataTable) -> bool:
    """Whether `steptest` or `run` wrote it."""
    return all(map(table.has, ("time", "utc", "mode")))


def find_time(table: DataTable, signals: Sequence[int], warnings: list[str]) -> int:
    """The first column that is headed like a time, and is not among `signals`."""
    free = [index for index in range(len(table.headings)) if index not in signals]
    millis = [index for index in free if counts_millis(table, index)]
    free = [index for index in free if index not in millis]
    for index in free:
        name, unit = name_and_unit(table.headings[index])
        if _TIME.fullmatch(name) or (unit and not name):
            return index
    if stamps := [
        n for n in free if heading_key(table.headings[n]) in DATE or _has_clock(table, n)
    ]:
        return next((n for n in stamps if len(set(table.cells(n))) > 1), stamps[0])
    if millis:
        return millis[0]
    for index in (n for n in free if _stem(table, n) and (n + 1 in signals or n - 1 in signals)):
        if _TIME.fullmatch(_stem(table, index)) or any(_is_for(table, index, n) for n in signals):
            return index
    if free[:1] == [0] and table.units[0].casefold() in UNITS:
        warnings.append(f"the column {table.headings[0]!r} is taken for the time")
        return 0
    remedy = "Name it with --time-column, or give the time from row to row with --period. "
    remedy += f"The columns are {str(table.headings)[1:-1]:.300}."
    raise InputError(table.source, "", "has no column that is headed like a time", remedy)


def time_of_each(table: DataTable, first: int, signals: Sequence[int]) -> list[int]:
    """Some historians give each signal a time column: one that is named for it, or next to it."""
    if is_own_recording(table):
        return [first] * len(signals)
    free = [n for n in range(len(table.headings)) if n not in signals]
    clocks = [n for n in free if _stem(table, n) and not counts_millis(table, n)]
    like_first = [n for n in clocks if _stem(table, n) == _stem(table, first) and n != first + 1]
    follow = first > min(signals) and len(like_first) > 1  # as in A, Time, B, Time

    def own(signal: int) -> int:
        if named := [n for n in clocks if _is_for(table, n, signal)]:
            return named[0]
        if follow:
            return min((n for n in like_first if n > signal), default=first)
        before = signal - 1
        if before > first + 1 and (before in clocks or not table.headings[before]):  # noqa: SIM102
            if before in free and ":" in "".join(table.first_cells(before, 9)):
                return before
        return max((n for n in like_first if n < signal), default=first)

    return list(map(own, signals))


def other_times(table: DataTable, index: int | None, signals: Sequence[int]) -> list[int]:
    """Further columns that seem to tell the time of the same rows, and not of another signal."""
    every = range(len(table.headings))

    def tells(n: int) -> bool:
        if _TIME.fullmatch(name_and_unit(table.headings[n])[0]):
            return not counts_millis(table, n)
        return any(map(_DATE_AND_CLOCK.search, table.first_cells(n, 2)))  # and so no duration

    def is_anothers(n: int) -> bool:
        repeats = index is not None and abs(n - index) > 1 and _are_alike(table, n, index)
        return repeats or any(_is_for(table, n, signal) for signal in every)

    return [n for n in every if n not in (index, *signals) and tells(n) and not is_anothers(n)]


def _are_alike(table: DataTable, one: int, other: int) -> bool:
    return len({(_heading(table, n), table.units[n]) for n in (one, other)}) == 1


def _has_clock(table: DataTable, index: int) -> bool:
    return ":" in "".join(table.first_cells(index, 2))


def _heading(table: DataTable, index: int) -> str:
    """Without a number as in Time.1."""
    return re.sub(r"[\s._]*\d+$", "", table.headings[index])


def _stem(table: DataTable, index: int) -> str:
    """A heading that ends like a time's; empty for any other."""
    name = name_and_unit(_heading(table, index))[0]
    return name if _TIME.fullmatch(name) or name.endswith(_TIME_ENDS) else ""


def _is_for(table: DataTable, clock: int, signal: int) -> bool:
    """As `Level Time` is for `Level`, and for `Level Value`."""
    name = re.sub(r"[._:-]?valuey?$", "", heading_key(table.headings[signal]))
    pattern = rf"{re.escape(name)}[._:-]?({_TIME.pattern})([._]?({'|'.join(UNITS)}))?"
    return bool(name and re.fullmatch(pattern, heading_key(table.headings[clock])))


def counts_millis(table: DataTable, index: int) -> bool:
    """Whether a column may hold the milliseconds of another's whole seconds."""
    name, unit = name_and_unit(_heading(table, index))
    if unit != "ms" or (name and not _TIME.fullmatch(name)):
        return False
    cells = set(table.cells(index)[:-1])  # the last may be a total
    return all(re.fullmatch(r"\d{0,3}([.,]0*)?", cell) for cell in cells)


def name_and_unit(heading: str) -> tuple[str, str]:
    """As in time_s, TimeMs, "Time in min" or "seconds"."""
    spaced = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold()
    *words, last = re.findall(r"[a-zμ]+|\d+", re.sub(_PREFIX, r"\1", spaced)) or [""]
    if last in UNITS:
        return "".join(word for word in words if word != "in"), UNITS[last]
    return heading_key(heading), ""
