"""Columns by their headings, from a table as a historian or a spreadsheet exports it."""

import logging
import re
import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Self

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.errors import InputError, suggestion
from mimoloop.tabular.numerals import NUMBER, Numerals, read_numerals, split_units
from mimoloop.tabular.sheets import Rows, Sheet, sheets_in

MAX_DATA_BYTES = 500_000_000

_WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)
_CLOCK = re.compile(r"\d:\d\d")
_QUANTITY = re.compile(rf"{NUMBER.pattern}\s*(%|°.?|m?s|min|h)?")
_TIME_AND_VALUE = re.compile(r"(date.?)?(time|zeit)\w* (value|wert)", re.IGNORECASE)
_BETWEEN = "\x1f"  # a column is kept as one text, which takes a tenth of the memory
_ROWS_AT_ONCE = 500
_ANNOTATIONS = ("#group", "#datatype", "#default")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataTable:
    """Cells as text. A heading matches whatever its case, its spaces and its unit in brackets."""

    source: str
    headings: list[str]  # without their units
    units: list[str]
    delimiter: str
    lines: Sequence[int]  # where each row is in the file
    _columns: list[str]
    _marks: dict[str, int] = field(default_factory=dict)  # of the columns that were read
    _rows: list[int] | None = None  # those of `_columns` that it has, if not all

    def only(self, rows: Indices) -> Self:
        """With some of the rows, and with headings and units of its own."""
        kept = rows if self._rows is None else np.take(self._rows, rows)
        lines, own = np.take(self.lines, rows).tolist(), kept.tolist()
        return replace(self, headings=[*self.headings], units=[*self.units], lines=lines, _rows=own)

    def unread(self) -> Self:
        """One whose decimal marks need not agree with those that this has met."""
        return replace(self, _marks={})

    def has(self, heading: str) -> bool:
        """Whether there is such a column."""
        return bool(matches(heading, self.headings, self.units))

    def index(self, heading: str) -> int:
        """The column's position."""
        found = matches(heading, self.headings, self.units)
        if len(found) > 1:
            remedy = "Rename one, or tell them apart by the unit in brackets."
            raise InputError(self.source, "", f"has the column {heading!r} twice", remedy)
        if not found:
            remedy = suggestion(heading, filter(None, self.headings))[:400]
            if any(map(is_datum, self.headings)):  # the names were found among the data
                remedy = "Head the columns with the signals' names, or with Time, Tag and Value."
            raise InputError(self.source, "", f"has no column {heading!r}", remedy)
        return found[0]

    def unit(self, heading: str) -> str:
        """The column's unit as written, or an empty text."""
        return self.units[self.index(heading)]

    def cells(self, index: int) -> list[str]:
        """The column at this position, without the spaces around its cells."""
        return self.first_cells(index, len(self.lines))

    def first_cells(self, index: int, count: int) -> list[str]:
        """So many of those."""
        rows = (range(len(self.lines)) if self._rows is None else self._rows)[:count]
        cells = self._columns[index].split(_BETWEEN, max(rows, default=0) + 1)
        return [cells[row].strip() for row in rows]

    def values(self, index: int) -> Array:
        """The same as numbers, with NaN for a cell that is none. Refuses what is ambiguous."""
        numerals = read_numerals(cells := self.cells(index))
        if any(cells[row] for row in np.flatnonzero(np.isnan(numerals.values)).tolist()):
            numerals = self._without_unit(index, cells)
        for mark, row in numerals.marks.items():
            self._marks.setdefault(mark, self.lines[row])
        remedy = "Export it with one decimal mark, and no mark for thousands."
        if len(self._marks) == 2:
            problem = f"has a comma in a number, but line {self._marks['.']} has a point"
            raise InputError(self.source, f"line {self._marks[',']}", problem, remedy)
        if numerals.may_be_thousands:
            ((mark, row),) = numerals.marks.items()
            doubt = f"the {mark!r} in {cells[row]} may mark decimals or thousands"
            if numerals.jumps_at_thousand or mark == self.delimiter:
                raise InputError(self.source, self.place(row, index), doubt, remedy)
            if (mark == ",") != (self.delimiter == ";"):  # not the usual pair
                _log.warning("%s: %s, and is read as decimals", self.source, doubt)
        return numerals.values

    def numbers(self, heading: str) -> Array:
        """The column's values, which must all be numbers."""
        values = self.values(index := self.index(heading))
        for row in np.flatnonzero(np.isnan(values))[:1].tolist():
            cell = self.cells(index)[row]
            problem = f"{cell!r:.40} is not a usable number" if cell else "is empty"
            remedy = "Correct it, or delete the line."
            raise InputError(self.source, self.place(row, index), problem, remedy)
        return values

    def place(self, row: int, index: int) -> str:
        """A cell, as a person finds it."""
        return f"line {self.lines[row]}, column {self.headings[index]!r}"

    def _without_unit(self, index: int, cells: list[str]) -> Numerals:
        """The cells' unit becomes the column's. Other text after a number may be a flag."""
        numbers, units, usual = split_units(cells)
        own = heading_key(self.units[index] or usual)
        keys = {unit: heading_key(unit) for unit in set(units)}
        if usual and (other := next((u for u in units if u and keys[u] != own), "")):
            problem = f"is in {other!r}, but the column in {self.units[index] or usual!r}"
            remedy = "Export each signal in one unit. Nothing is converted."
            raise InputError(self.source, self.place(units.index(other), index), problem, remedy)
        each = zip(numbers, units, strict=True)
        numerals = read_numerals(
            [number * (not unit or keys[unit] == own) for number, unit in each]
        )
        sizes, bare = np.nan_to_num(np.abs(numerals.values)), np.array(units) == ""
        if own == "%" and 0 < sizes[bare].max(initial=0) <= 1 < sizes[~bare].max(initial=0) / 5:
            row = int(np.argmax(sizes * bare))
            problem = f"{cells[row]} may be a fraction, among cells such as {cells[sizes.argmax()]}"
            remedy = "Give all cells of the column one format."
            raise InputError(self.source, self.place(row, index), problem, remedy)
        self.units[index] = self.units[index] or usual
        return numerals


def read_table(
    path: Path, wanted: Sequence[str], *, sheet: str | None = None, limit: int = MAX_DATA_BYTES
) -> DataTable:
    """The table whose header holds most of the `wanted` headings. Titles above it are skipped."""
    source = str(path)
    return table_at(
        *find_header(named(sheets_in(path, limit), sheet, source), wanted, source), source
    )


def table_at(chosen: Sheet, start: int, source: str) -> DataTable:
    """The table whose header is this row of the sheet's head."""
    headings, units = map(list, zip(*map(split_unit, chosen.head[start]), strict=True))
    rows = _under(chosen.head[start], chosen.rows_after(start + 1))

    top, legends = list(islice(rows, 4)), []  # rows of units or descriptions
    while len(top) > 1 and not any(map(is_datum, top[0][1])):
        legends.append(top.pop(0)[1])
    legends = [row for row in legends if not _heads_pairs(row, headings, units)]
    legends = [row for row in legends if "=" not in "".join(row) and row[0].lower()[:4] != "desc"]
    for index, unit in enumerate(min(legends, key=lambda row: len(str(row)), default=[])):
        if index < len(units):
            units[index] = units[index] or unit.strip("[]() ")
    lines, columns = _by_column(chain(top, rows), len(headings), source)
    units = ["" if unit == "-" else unit for unit in units]  # how a table says that there is none
    return DataTable(source, headings, units, chosen.delimiter, lines, columns)


def _under(header: list[str], rows: Rows) -> Rows:
    """Those that are not blank. InfluxDB goes on after a blank line under a new header."""
    places: list[int | None] = []
    after_blank = False
    for line, row in rows:
        if not any(map(str.strip, row)) or (after_blank and row[0] in _ANNOTATIONS):
            after_blank = True
            continue
        if after_blank and "_time" in row and "_time" in header:
            places = [row.index(heading) if heading in row else None for heading in header]
        elif places:
            yield line, ["" if n is None or n >= len(row) else row[n] for n in places]
        else:
            yield line, row
        after_blank = False


def _heads_pairs(row: list[str], headings: list[str], units: list[str]) -> bool:
    """Whether it reads Time, Value, Time, Value. A name above each Time then moves to its Value."""
    starts = range(min(len(row) - 1, len(headings)))
    pairs = [n for n in starts if _TIME_AND_VALUE.match(f"{row[n].strip()} {row[n + 1].strip()}")]
    for n in pairs:
        headings += [""] * (n + 2 - len(headings))
        units += [""] * (n + 2 - len(units))
        if headings[n + 1] in ("", headings[n]):
            headings[n + 1], units[n + 1] = headings[n], units[n]
        units[n + 1] = units[n + 1] or split_unit(row[n + 1])[1]
        headings[n], units[n] = split_unit(row[n])
    return bool(pairs)


def split_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and the unit that ends it in brackets."""
    heading = re.sub(r"^'(?=[-+=@])", "", heading.strip())  # which keeps it from being a formula
    match = _WITH_UNIT.fullmatch(heading) if len(heading) < 1000 else None
    name, unit = (match[1], match[2] or match[3] or "") if match and match[1] else (heading, "")
    return " ".join(name.split()), " ".join(unit.split())


def heading_key(heading: str) -> str:
    """What two spellings of one heading have in common."""
    return "".join(unicodedata.normalize("NFKC", heading).casefold().split())


def matches(wanted: str, headings: Sequence[str], units: Sequence[str]) -> list[int]:
    """The closest of those columns that match: by name and unit, by exact name, or loosely."""
    name, unit = split_unit(wanted)
    keys = {heading_key(name), heading_key(wanted)}
    found = [n for n, heading in enumerate(headings) if heading_key(heading) in keys]
    if unit and any(units[n] for n in found):
        found = [n for n in found if heading_key(units[n]) == heading_key(unit)] or [
            n for n in found if heading_key(headings[n]) == heading_key(wanted)
        ]
    found = [n for n in found if headings[n] == name] or found
    return [n for n in found if not (unit or units[n])] or found


def named(sheets: list[Sheet], name: str | None, source: str) -> list[Sheet]:
    """The worksheet of this name; without one, all."""
    if name is None:
        return sheets
    if found := [each for each in sheets if heading_key(each.name) == heading_key(name)]:
        return found
    names = [each.name for each in sheets if each.name]
    remedy = suggestion(name, names) if names else "Drop --sheet: this is a text file."
    raise InputError(source, "", f"has no sheet {name!r}", remedy)


def find_header(sheets: list[Sheet], wanted: Sequence[str], source: str) -> tuple[Sheet, int]:
    """Of the rows that match equally well, the last: a title may list the signals too."""
    best: list[tuple[int, Sheet, int]] = []
    for sheet in sheets:
        scores = []
        for number, row in enumerate(sheet.head):
            if sum(map(bool, row)) > 1:
                headings, units = zip(*map(split_unit, row), strict=True)
                count = sum(bool(matches(name, headings, units)) for name in wanted)
                scores.append((count, number))
            if sum(map(is_datum, row)) > len(wanted) and any(count for count, _ in scores):
                break
        count, number = max(scores, default=(0, 0))
        if count and (sheet.delimiter != " " or count == len(wanted)):
            best.append((count, sheet, number))
    if not best:
        raise _no_header(sheets, wanted[0], source)
    most = max(count for count, *_ in best)
    found = [(sheet, number) for count, sheet, number in best if count == most]
    if len(names := [sheet.name for sheet, _ in found if sheet.name]) > 1:
        problem = f"has these columns on several sheets: {str(names)[1:-1]}"
        raise InputError(source, "", problem, "Choose one with --sheet, or remove the others.")
    return found[0]


def _no_header(sheets: list[Sheet], heading: str, source: str) -> InputError:
    rows = (row for sheet in sheets if sheet.delimiter != " " for row in sheet.head)
    texts = ([split_unit(cell)[0] for cell in row if cell and not is_datum(cell)] for row in rows)
    likely = max(texts, key=len, default=[])
    remedy = "Head the columns with their names, divided by commas, semicolons or tabs."
    if len(likely) > 1:
        remedy = f"Its columns seem to be {str(likely)[1:-1]:.400}."
    return InputError(source, "", f"has no header with a column {heading!r}", remedy)


def is_datum(cell: str) -> bool:
    """Whether it is a number or a time, and so no heading."""
    return bool(_QUANTITY.fullmatch(cell.strip()) or _CLOCK.search(cell))


def _by_column(rows: Rows, width: int, source: str) -> tuple[Sequence[int], list[str]]:
    lines, pieces = array("l"), [list[str]() for _ in range(width)]
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        for line, row in some:
            if len(row) > width and any(map(str.strip, row[width:])):
                problem = f"has {len(row)} cells under {width} headings"
                remedy = "With decimal commas, divide the columns by semicolons."
                raise InputError(source, f"line {line}", problem, remedy)
            lines.append(line)
        columns = zip_longest([""] * width, *(row for _, row in some), fillvalue="")
        for piece, (_, *cells) in zip(pieces, columns, strict=False):
            text = _BETWEEN.join(cells)
            if text.count(_BETWEEN) >= len(cells):
                text = _BETWEEN.join(cell.replace(_BETWEEN, "?") for cell in cells)
            piece.append(text)
    return lines, [_BETWEEN.join(piece) for piece in pieces]
