"""Numbers as a spreadsheet writes them, in any country, and when they could mean two things."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array
from mimoloop.magnitudes import LARGEST

NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")

# Thousands that are marked beyond doubt: 1 234,5 and 1'234.5; 1,234.5 and 1,234,567; 1.234,5.
_GROUPED = re.compile(
    r"([-+]?[1-9]\d{0,2})((?:[\s'’]\d{3})+)([.,]\d*)?"
    r"|([-+]?[1-9]\d{0,2})((?:,\d{3})+)(\.\d*)?"
    r"|([-+]?[1-9]\d{0,2})((?:\.\d{3})+)(,\d*)?"
)
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(
    r"([-+−]?[.,]?\d[\d.,\s'’]*(?:[eE][-+]?\d+)?)((?:[%‰°℃℉]|[^\W\d_])[^:]{0,11})"
)


@dataclass(frozen=True, eq=False)
class Numerals:
    """A column's values, with NaN where a cell is no number."""

    values: Array
    marks: dict[str, int]  # each decimal mark that is used, with its first row
    may_be_thousands: bool  # every marked cell looks like 1,234 or 1.234
    jumps_at_thousand: bool  # as in 998, 999, 1,000


def read_numerals(cells: Sequence[str]) -> Numerals:
    """Take a point or a comma for the decimal mark, and tell what casts doubt on that."""
    plain = [cell if NUMBER.fullmatch(cell) else _ungrouped(cell) for cell in cells]
    values = np.array([float(cell.replace(",", ".")) if cell else math.nan for cell in plain])
    values[~(np.abs(values) < LARGEST)] = math.nan
    firsts = {mark: next((n for n, c in enumerate(plain) if mark in c), None) for mark in ".,"}
    marks = {mark: row for mark, row in firsts.items() if row is not None}

    doubtful = bool(marks) and all(
        _MAY_BE_THOUSANDS.fullmatch(cell) for cell in plain if "." in cell or "," in cell
    )
    jumps = False
    if doubtful:
        marked = np.array(["." in cell or "," in cell for cell in plain])
        whole, sizes = np.abs(values[~marked & np.isfinite(values)]), np.abs(values[marked])
        jumps = bool(len(whole) and whole.max() > 10 * sizes.min() and whole.max() > sizes.max())
    return Numerals(values, marks, doubtful, jumps)


def split_units(cells: Sequence[str]) -> tuple[list[str], list[str], str]:
    """As in 40% or 1,5 bar: each cell's number, its unit, and the unit that most numbers have."""
    numbers, units, counts = list(cells), [""] * len(cells), Counter[str]()
    for row, cell in enumerate(cells):
        if _ungrouped(cell):
            counts[""] += 1
        elif len(cell) < 60 and (found := _WITH_UNIT.fullmatch(cell)):
            numbers[row], units[row] = found[1].strip(), found[2]
            counts[found[2]] += 1
    return numbers, units, max(counts, key=counts.__getitem__, default="")


def _ungrouped(cell: str) -> str:
    """The cell with a plain minus and without marks for thousands; empty if it is no number."""
    cell = cell.replace("\u2212", "-")
    if NUMBER.fullmatch(cell):
        return cell
    if match := _GROUPED.fullmatch(cell):
        first, groups, *decimals = filter(None, match.groups())
        return "".join([first, *filter(str.isdigit, groups), *decimals])
    return ""
