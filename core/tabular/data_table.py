"""Columns by their headings, from a table as a historian or a spreadsheet exports it."""

import logging
import re
import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from mimoloop.arrays import Array
from mimoloop.errors import InputError, suggestion
from mimoloop.tabular.numerals import NUMBER, read_numerals
from mimoloop.tabular.sheets import Rows, Sheet, sheets_in

MAX_DATA_BYTES = 500_000_000

_WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)
_CLOCK = re.compile(r"\d:\d\d")
_BETWEEN = "\x1f"  # a column is kept as one text, which takes a tenth of the memory
_ROWS_AT_ONCE = 500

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

    def has(self, heading: str) -> bool:
        """Whether there is such a column."""
        return bool(_matches(heading, self.headings, self.units))

    def index(self, heading: str) -> int:
        """The column's position."""
        found = _matches(heading, self.headings, self.units)
        if len(found) > 1:
            remedy = "Rename one, or tell them apart by the unit in brackets."
            raise InputError(self.source, "", f"has the column {heading!r} twice", remedy)
        if not found:
            remedy = suggestion(heading, filter(None, self.headings))[:400]
            if any(map(_is_datum, self.headings)):  # the names were found among the data
                remedy = "Export a column for each signal, under a row of their names."
            raise InputError(self.source, "", f"has no column {heading!r}", remedy)
        return found[0]

    def unit(self, heading: str) -> str:
        """The column's unit as written, or an empty text."""
        return self.units[self.index(heading)]

    def cells(self, index: int) -> list[str]:
        """The column at this position, without the spaces around its cells."""
        return [cell.strip() for cell in self._columns[index].split(_BETWEEN)][: len(self.lines)]

    def values(self, index: int) -> Array:
        """The same as numbers, with NaN for a cell that is none. Refuses what is ambiguous."""
        numerals = read_numerals(cells := self.cells(index))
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


def read_table(
    path: Path, wanted: Sequence[str], *, sheet: str | None = None, limit: int = MAX_DATA_BYTES
) -> DataTable:
    """The table whose header holds most of the `wanted` headings. Titles above it are skipped."""
    source = str(path)
    chosen, start = _find_header(_named(sheets_in(path, limit), sheet, source), wanted, source)
    headings, units = map(list, zip(*map(split_unit, chosen.head[start]), strict=True))
    rows = ((line, row) for line, row in chosen.rows_after(start + 1) if any(map(str.strip, row)))

    top, legends = list(islice(rows, 4)), []  # rows of units or descriptions
    while len(top) > 1 and not any(map(_is_datum, top[0][1])):
        legends.append(top.pop(0)[1])
    for index, unit in enumerate(min(legends, key=lambda row: len(str(row)), default=[])):
        if index < len(units):
            units[index] = units[index] or unit.strip("[]() ")
    lines, columns = _by_column(chain(top, rows), len(headings), source)
    units = ["" if unit == "-" else unit for unit in units]  # how a table says that there is none
    return DataTable(source, headings, units, chosen.delimiter, lines, columns)


def split_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and the unit that ends it in brackets."""
    heading = re.sub(r"^'(?=[-+=@])", "", heading.strip())  # which keeps it from being a formula
    match = _WITH_UNIT.fullmatch(heading) if len(heading) < 1000 else None
    name, unit = (match[1], match[2] or match[3] or "") if match and match[1] else (heading, "")
    return " ".join(name.split()), " ".join(unit.split())


def heading_key(heading: str) -> str:
    """What two spellings of one heading have in common."""
    return "".join(unicodedata.normalize("NFKC", heading).casefold().split())


def _matches(wanted: str, headings: Sequence[str], units: Sequence[str]) -> list[int]:
    """The closest of those columns that match: by name and unit, by exact name, or loosely."""
    name, unit = split_unit(wanted)
    keys = {heading_key(name), heading_key(wanted)}
    found = [n for n, heading in enumerate(headings) if heading_key(heading) in keys]
    if unit and any(units[n] for n in found):
        found = [n for n in found if heading_key(units[n]) == heading_key(unit)] or [
            n for n in found if heading_key(headings[n]) == heading_key(wanted)
        ]
    return [n for n in found if headings[n] == name] or found


def _named(sheets: list[Sheet], name: str | None, source: str) -> list[Sheet]:
    if name is None:
        return sheets
    if found := [each for each in sheets if heading_key(each.name) == heading_key(name)]:
        return found
    names = [each.name for each in sheets if each.name]
    remedy = suggestion(name, names) if names else "Drop --sheet: this is a text file."
    raise InputError(source, "", f"has no sheet {name!r}", remedy)


def _find_header(sheets: list[Sheet], wanted: Sequence[str], source: str) -> tuple[Sheet, int]:
    """Of the rows that match equally well, the last: a title may list the signals too."""
    best: list[tuple[int, Sheet, int]] = []
    for sheet in sheets:
        scores = []
        for number, row in enumerate(sheet.head):
            if sum(map(bool, row)) > 1:
                headings, units = zip(*map(split_unit, row), strict=True)
                count = sum(bool(_matches(name, headings, units)) for name in wanted)
                scores.append((count, number))
            if sum(map(_is_datum, row)) > len(wanted) and any(count for count, _ in scores):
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
    texts = ([split_unit(cell)[0] for cell in row if cell and not _is_datum(cell)] for row in rows)
    likely = max(texts, key=len, default=[])
    remedy = "Head the columns with their names, divided by commas, semicolons or tabs."
    if len(likely) > 1:
        remedy = f"Its columns seem to be {str(likely)[1:-1]:.400}."
    return InputError(source, "", f"has no header with a column {heading!r}", remedy)


def _is_datum(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.strip()) or _CLOCK.search(cell))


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
