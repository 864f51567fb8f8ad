"""What a column of modes says: auto, or not. Each maker numbers them in a way of its own."""

import re
from collections.abc import Sequence

from mimoloop.errors import InputError
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tabular.signals import Column

_AUTO = re.compile(r"a|(r|remote.?)?(aut|cas)[a-z]*|1")
_MANUAL = re.compile(r"m|[ir]?man[a-z]*|hand|rout|lo|oos|0")
_BITS = {"true": "1", "on": "1", "false": "0", "off": "0"}
_MOST_LISTED = 8


def read_modes(column: Column, auto: Sequence[str] | None, warnings: list[str]) -> list[str]:
    """In mimoloop's own words. `auto` has the values that mean auto, where the user names them."""
    cells = column.texts()
    found = list(dict.fromkeys(cells))
    if auto is None:
        meanings = {cell: _plain_meaning(column, cell, found) for cell in found}
        if bits := [cell for cell in found if _code(cell) in _BITS.values()]:
            taken = " and ".join(f"{cell} for {meanings[cell]}" for cell in bits)
            warnings.append(f"{column.heading}: took {taken}; --auto names other codes")
    else:
        codes = set(map(_code, auto))
        meanings = {c: (Mode.AUTO if _code(c) in codes else Mode.MANUAL).value for c in found}
        if others := [cell for cell in found if _code(cell) not in codes]:
            warnings.append(f"{column.heading}: took {_listed(others)} for manual")
        if others == found:
            warnings.append(f"{column.heading} is never {_listed(auto)}: check --auto")
    return [meanings[cell] for cell in cells]


def _plain_meaning(column: Column, cell: str, found: Sequence[str]) -> str:
    """Of a word that every maker uses alike, or of a bit. A cascade is in auto."""
    code = _code(cell)
    if cell in {mode.value for mode in Mode}:
        return cell
    if code in _BITS.values() and re.search("man|hand", column.heading, re.IGNORECASE):
        problem = f"{cell!r:.40} may mean auto or manual under this heading"
    elif _AUTO.fullmatch(code):
        return Mode.AUTO.value
    elif _MANUAL.fullmatch(code):
        return Mode.MANUAL.value
    else:
        problem = f"{cell!r:.40} is not a mode that all makers name alike"
    place = column.table.place(column.table.cells(column.index).index(cell), column.index)
    remedy = f"Name with --auto those of its values that mean auto. It has {_listed(found)}."
    raise InputError(column.table.source, place, problem, remedy)


def _code(cell: str) -> str:
    """16, 16.0 and 16,0 are one code, and so are 1, True and ON."""
    code = re.sub(r"(?<=\d)[.,]0*$", "", cell.strip().lower())
    return _BITS.get(code, code)


def _listed(cells: Sequence[str]) -> str:
    more = len(cells) > _MOST_LISTED
    return ", ".join(f"{cell!r:.20}" for cell in cells[:_MOST_LISTED]) + " and more" * more
