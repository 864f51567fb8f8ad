"""Rule 16: which keys differ between two versions of a file, from what to what."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

_NAMING = ("name", "measurement", "source", "without", "at")  # a table in a list of tables
_RECORDS = ("verification", "gains_fingerprint", "model_fingerprint")
_LONGEST = 160  # characters, for a value that is shown


def differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A controller's records of verification are passed over: a run tells what they amount to."""
    for key in dict.fromkeys([*new, *old]):
        if key not in _RECORDS and old.get(key) != new.get(key):
            yield from _at(prefix + key, old.get(key), new.get(key))


def _at(place: str, old: object, new: object) -> Iterator[str]:
    if isinstance(old, dict | None) and isinstance(new, dict | None) and (old or new):
        yield from differences(old or {}, new or {}, f"{place}.")
    elif (before := _by_name(old)) is not None and (after := _by_name(new)) is not None:
        for name in dict.fromkeys([*after, *before]):
            if before.get(name) != after.get(name):
                yield from _at(f"{place}[{name}]", before.get(name), after.get(name))
        orders = [name for name in before if name in after], [n for n in after if n in before]
        if orders[0] != orders[1]:
            yield from _at(f"the order of {place}", *orders)
    else:
        yield f"{place}, {_from_to(old, new)}"


def _by_name(tables: object) -> dict[str, Any] | None:
    """Of a list of tables, or of one that is not given. A table without a name has its number."""
    if tables is None:
        return {}
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        return None
    names = [" at ".join(str(table[key]) for key in _NAMING if key in table) for table in tables]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number + 1) for number in range(len(tables))]
    return dict(zip(names, tables, strict=True))


def _from_to(old: object, new: object) -> str:
    before, after = _shown(old, 6), _shown(new, 6)
    if before == after:
        before, after = _shown(old, 17), _shown(new, 17)
    if max(len(before), len(after)) <= _LONGEST:
        return f"from {before} to {after}"
    these, those = dict(_numbers(old)), dict(_numbers(new))
    moved = {at: abs(those[at] - x) for at, x in these.items() if those.get(at, x) != x}
    if these.keys() != those.keys() or not moved:
        return "from {} to {}".format(
            *(x[:_LONGEST] + "…" * bool(x[_LONGEST:]) for x in (before, after))
        )
    most = max(moved, key=moved.__getitem__)
    change = _from_to(these[most], those[most])
    return f"in {len(moved)} of {len(these)} entries, and most at {list(most)}, {change}"


def _numbers(value: object, at: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], float]]:
    """Each with its row and its column, counted from 1."""
    if isinstance(value, list):
        for number, each in enumerate(value, 1):
            yield from _numbers(each, (*at, number))
    elif isinstance(value, int | float):
        yield at, value


def _shown(value: object, digits: int) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_shown(each, digits) for each in value)}]"
    if isinstance(value, float):
        return repr(float(f"{value:.{digits}g}"))
    return "not given" if value is None else json.dumps(value, ensure_ascii=False, default=str)
