"""The text of [plant] and [disturbance_model] in a tomlkit document, with the user's comments."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table

from mimoloop.arrays import significant
from mimoloop.config.loop import Loop
from mimoloop.config.schema import validate
from mimoloop.config.tables.plant import PlantTable
from mimoloop.config.tables.signals import Signal
from mimoloop.errors import InputError
from mimoloop.model.plant import Element
from mimoloop.tuner.identification.elements import FittedElement
from mimoloop.tuner.identification.model import Identification

_OURS = "# identify:"  # starts each comment that the next model replaces
_COMMENT = re.compile(r"""(?:[^#"']|"[^"]*"|'[^']*')*(#.*)""")
_NO_EFFECT = Element([0.0], [1.0])

_log = logging.getLogger(__name__)


def set_plant(
    document: Any,
    loop: Loop,
    model: Identification,
    rows: list[str],
    names: list[str],
    warnings: list[str],
) -> None:
    """`rows` and `names` are those of the loop's measurements and actuators in the record."""
    notes, elements = _fitted(loop, model, rows, list(zip(loop.actuators, names, strict=True)))
    _set_model(document, "plant", notes + warnings, elements)


def widen_disturbance_model(document: Any, loop: Loop, more: int, keep: bool) -> None:
    """By so many columns without effect. Unless they are to be kept, the old ones get none."""
    old = [[_NO_EFFECT] * len(loop.disturbances)] * len(loop.measurements)
    wider = [row + [_NO_EFFECT] * more for row in (_as_it_was(document, loop) if keep else old)]
    _set_model(document, "disturbance_model", [], wider)


def set_disturbance_model(
    document: Any, loop: Loop, model: Identification, rows: list[str], names: list[str]
) -> None:
    """A disturbance that has no name in the record keeps its column, or else gets no effect."""
    notes, fitted = _fitted(loop, model, rows, list(zip(loop.disturbances, names, strict=True)))
    if not any(any(element.num) for row in fitted for element in row):
        _log.warning("no disturbance shows any effect, so no [disturbance_model] is written")
        return
    old = [[_NO_EFFECT] * len(names)] * len(rows)
    if lacking := [s.name for s, name in zip(loop.disturbances, names, strict=True) if not name]:
        known = loop.disturbance_model is not None
        old = _as_it_was(document, loop) if known else old
        fate = "is kept as it was" if known else "is not known, and is set to zero"
        notes.append(f"the effect of {' and '.join(lacking)} {fate}")
        _log.warning("%s", notes[-1])
    elements = [
        [next(new) if name else kept for name, kept in zip(names, row, strict=True)]
        for new, row in zip(map(iter, fitted), old, strict=True)
    ]
    _set_model(document, "disturbance_model", notes, elements)


def _fitted(
    loop: Loop, model: Identification, rows: list[str], columns: Sequence[tuple[Signal, str]]
) -> tuple[list[str], list[list[Element]]]:
    """The comments and the elements, for these signals with their names in the record."""
    notes = [f"from {Path(model.record.source).name}, with 95 % intervals in brackets"]
    elements = []
    for signal, output in zip(loop.measurements, map(model.outputs.__getitem__, rows), strict=True):
        notes.append(f"{signal.name} fits {output.fit:.1f} %")
        notes += [f"  {u.name}: {_described(output.elements[name])}" for u, name in columns if name]
        elements.append([output.elements[name].transfer_function for _, name in columns if name])
    return notes, elements


def _as_it_was(document: Any, loop: Loop) -> list[list[Element]]:
    """The disturbance model's elements."""
    keys = document["disturbance_model"].unwrap()
    table = validate(PlantTable, keys, loop.source, time_unit=loop.time_unit)
    if (elements := table.transfer_functions) is None:
        problem = "is not written element by element, so a part of it cannot be replaced"
        remedy = 'Identify all disturbances together, or none with --disturbances "".'
        raise InputError(loop.source, "disturbance_model", problem, remedy)
    return elements


def _set_model(document: Any, key: str, notes: list[str], elements: list[list[Element]]) -> None:
    """The user's own comments on the old model stay, above the new one."""
    old, column = document.get(key), "actuator" if key == "plant" else "disturbance"
    lines = [f"[{key}]  # a row per measurement, a column per {column}"]
    tail: list[str] = []
    if old is not None:
        theirs = re.sub(rf"(?m)^[ \t]*{_OURS}.*\n?", "", tomlkit.dumps({key: old}))
        text = theirs.rstrip("\n").split("\n")
        while not text[-1].strip() or text[-1].lstrip().startswith("#"):
            tail.insert(0, text.pop())  # which is about the next table
        lines = [text.pop(0) if text[0].startswith(f"[{key}]") else f"[{key}]"]
        lines += [found[1] for line in text if (found := _COMMENT.match(line))]
    lines += [f"{_OURS} {''.join(filter(str.isprintable, note))}" for note in notes]
    new = tomlkit.parse("\n".join([*lines, *_keys(elements), *tail, "", ""]))[key]
    if not isinstance(old, Table):
        document.pop(key, None)
    document[key] = new


def _keys(elements: Sequence[Sequence[Element]]) -> Iterator[str]:
    def listed(numbers: Sequence[float]) -> str:
        return f"[{', '.join(repr(significant(number, 5)) for number in numbers)}]"

    def inline(each: Element) -> str:
        delay = significant(each.delay, 5)
        return f"    {{ num = {listed(each.num)}, den = {listed(each.den)}, delay = {delay} }},\n"

    matrices = {"elements": [f"[\n{''.join(map(inline, row))}  ]" for row in elements]}
    if all(len(e.num) == 1 and len(e.den) <= 2 and e.den[-1] == 1 for row in elements for e in row):
        matrices = {
            "gain": [listed([e.num[0] for e in row]) for row in elements],
            "time_constant": [listed([sum(e.den[:-1]) for e in row]) for row in elements],
            "delay": [listed([e.delay for e in row]) for row in elements],
        }
    for key, rows in matrices.items():
        yield from (f"{key} = [", *(f"  {row}," for row in rows), "]")


def _described(element: FittedElement) -> str:
    figures = ", ".join("{} {} ({})".format(what, *each.texts) for what, each in element.figures)
    return figures + f". DOUBTFUL: {element.doubt}" * bool(element.doubt)
