"""A table with one row for each tag and time, as a historian's database keeps them."""

import re
from collections.abc import Sequence

import numpy as np

from mimoloop.arrays import Indices
from mimoloop.errors import InputError, suggestion
from mimoloop.tabular.data_table import (
    DataTable,
    heading_key,
    is_datum,
    matches,
    split_unit,
    table_at,
)
from mimoloop.tabular.sheets import Sheet

_TAG = re.compile(
    r"(tag|signal|var(iable)?|point|item|channel|sensor|node|entity|_field)[._]?(name|path|id)?|name"
)
_VALUE = re.compile(r"(tag|var|raw|num|float)?[._]?val(ue)?|(mess)?wert|reading")
_STATE = re.compile("state")  # Home Assistant's word, which elsewhere stands beside the value
_UNIT = re.compile(r"(eng(ineering)?[._]?)?units?|uom|eu|einheit")


class TagRows:
    """`tag` and `value` are the positions of those columns."""

    def __init__(self, table: DataTable, tag: int, value: int) -> None:
        self.table, self.tag, self.value = table, tag, value
        numbers: dict[str, int] = {}
        self._numbers = np.array([numbers.setdefault(c, len(numbers)) for c in table.cells(tag)])
        self._names = [split_unit(cell)[0] for cell in numbers]
        self._units = [split_unit(cell)[1] for cell in numbers]

    def has(self, name: str) -> bool:
        """Whether there is such a tag."""
        return bool(matches(name, self._names, self._units))

    def rows(self, name: str) -> Indices:
        """Those of a tag."""
        return np.flatnonzero(self._numbers == self._number(name))

    def part(self, name: str) -> DataTable:
        """A tag's rows, with its name and its unit over the values."""
        part, number = self.table.only(self.rows(name)), self._number(name)
        units = {u for n in _headed(part.headings, _UNIT) for u in part.cells(n)} - {"", "-"}
        if len(units) > 1:
            problem = f"has the units {' and '.join(sorted(units)):.60}"
            remedy = "Export each signal in one unit. Nothing is converted."
            raise InputError(part.source, f"tag {name!r}", problem, remedy)
        part.headings[self.value] = self._names[number]
        part.units[self.value] = next(iter(units), self._units[number] or part.units[self.value])
        return part

    def _number(self, name: str) -> int:
        found, source = matches(name, self._names, self._units), self.table.source
        if len(found) > 1:
            problem = f"spells the tag {name!r} in more than one way"
            raise InputError(source, "", problem, "Give each tag one name, and one unit.")
        if not found:
            remedy = suggestion(name, filter(None, self._names[:1000]))[:400]
            remedy = remedy if self._names else "It has no rows of data."
            raise InputError(source, "", f"has no tag {name!r}", remedy)
        return found[0]


def find_tag_rows(sheets: Sequence[Sheet], wanted: Sequence[str], source: str) -> TagRows | None:
    """None if the signals are not laid out in this way."""
    found = [(sheet, *place) for sheet in sheets if (place := _header(sheet, wanted))]
    if len(names := [sheet.name for sheet, *_ in found if sheet.name]) > 1:
        problem = f"has tags and values on several sheets: {str(names)[1:-1]}"
        raise InputError(source, "", problem, "Choose one with --sheet, or remove the others.")
    if not found:
        return None
    sheet, start, tags, value = found[0]
    table = table_at(sheet, start, source)
    tables = (TagRows(table, tag, value) for tag in tags)
    return max(tables, key=lambda each: sum(map(each.has, wanted)))


def _header(sheet: Sheet, wanted: Sequence[str]) -> tuple[int, list[int], int] | None:
    """Its row, the columns that may name the tag, and that of the value."""
    for number, row in enumerate(sheet.head):
        headings = [split_unit(cell)[0] for cell in row]
        values = _headed(headings, _VALUE) or _headed(headings, _STATE)
        below = sheet.head[number + 1 :]
        if len(row) > 2 and len(values) == 1 and not _naming(row, wanted):
            rows = [each for each in below if any(map(is_datum, each))]
            if any(_naming(each, wanted) for each in below if each not in rows):
                continue  # it heads a list of settings, above a table of columns
            naming = {n for each in rows for n in _naming(each, wanted) if n < len(row)}
            if tags := sorted({*_headed(headings, _TAG), *naming} - {*values}):
                return number, tags, values[0]
    return None


def _headed(headings: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [n for n, heading in enumerate(headings) if pattern.fullmatch(heading_key(heading))]


def _naming(row: Sequence[str], wanted: Sequence[str]) -> list[int]:
    names, units = ([split_unit(cell)[part] for cell in row] for part in (0, 1))
    return [index for name in wanted for index in matches(name, names, units)]
