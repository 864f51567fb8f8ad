"""An identified model as a loop file: a new one, or one that exists, with all else in it kept."""

import logging
import math
import os
import tomllib
from pathlib import Path
from typing import Any, cast

import numpy as np
import tomlkit
from tomlkit.items import Array, InlineTable, Item, Table

from mimoloop.arrays import significant
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import load_loop, parse_loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.signals import Signal
from mimoloop.config.tables.tune import MAX_IAE_ELEMENTS
from mimoloop.errors import InputError
from mimoloop.files import back_up, read_text, writing
from mimoloop.tabular.data_table import heading_key
from mimoloop.tuner.identification.diagnostics import ARROW
from mimoloop.tuner.identification.model import Identification
from mimoloop.tuner.identification.model_tables import (
    set_disturbance_model,
    set_plant,
    widen_disturbance_model,
)
from mimoloop.tuner.identification.pairing import new_disturbances, paired, paired_disturbances

_SAME_POINT = 0.25  # of a signal's scale

_log = logging.getLogger(__name__)


def save_model(
    model: Identification,
    path: str | os.PathLike[str],
    base: str | os.PathLike[str] | None = None,
) -> Loop:
    """Write a loop file with this model, and return that loop.

    All but the model is kept from the loop file `base`, which by default is the file at `path`,
    if there is one. A file that is replaced is kept as NAME.1.bak.
    """
    target = Path(path)
    source = Path(base) if base is not None else target if target.is_file() else None
    if source is None:
        text = _new(model, target.stem)
        loop = parse_loop(tomllib.loads(text), str(target))
    else:
        text, loop = read_text(source), load_loop(source)
        taken_off = model.record.computing_delay
        if taken_off and not math.isclose(taken_off, loop.computing_delay, rel_tol=1e-3):
            _log.warning(
                "the dead times allow for a computing delay of %g, but %s has %g. If it made "
                "this record, give it to read_record as `loop`",
                *(taken_off, source, loop.computing_delay),
            )
    if new := new_disturbances(loop, list(model.record.disturbances)):
        text = _with_disturbances(text, loop, new, model)
        loop = parse_loop(tomllib.loads(text), str(source or target))
    text = _with_model(text, loop, model)
    loop = parse_loop(tomllib.loads(text), str(target))
    back_up(target)
    with writing(target) as file:
        file.write(text)
    return loop


def _new(model: Identification, name: str) -> str:
    record = model.record
    lines = [
        "# Next: mimoloop tune LOOP -o controller.json",
        "# To run it, add the limits and tags; `mimoloop init wind-tunnel` shows how.\n",
        "format = 1",
        f"name = {_quoted(name[:200])}",
        'require = "verified"  # a run refuses any other gains',
        f'time_unit = "{record.time_unit}"  # the unit of every bare time',
        f"sample_time = {_sample_time(model):g}  # the controller's period",
    ]
    for group, names in (("measurements", record.outputs), ("actuators", record.inputs)):
        lines += [_signal_table(group, each, model) for each in names]
    return "\n".join(lines) + "\n"


def _signal_table(group: str, name: str, model: Identification) -> str:
    unit = model.record.units.get(name)
    return f"\n[[{group}]]\nname = {_quoted(name)}" + (f"\nunit = {_quoted(unit)}" if unit else "")


def _with_disturbances(text: str, loop: Loop, names: list[str], model: Identification) -> str:
    """With a table for each, and with room for them in any disturbance model."""
    document: Any = tomlkit.parse(text.rstrip("\n") + "\n")
    if loop.disturbance_model is not None:
        keep = len(model.record.disturbances) < len(loop.disturbances) + len(names)
        widen_disturbance_model(document, loop, len(names), keep)
    if loop.devices:
        _log.warning("give %s a `tag` before the loop runs again", " and ".join(names))
    added = "".join(_signal_table("disturbances", name, model) + "\n" for name in names)
    if "disturbances" not in document:
        return tomlkit.dumps(document) + added
    inline = isinstance(document["disturbances"], Array)
    for table in cast(Any, tomlkit.parse(added)["disturbances"]):
        document["disturbances"].append(table.unwrap() if inline else table)
    return tomlkit.dumps(document)


def _sample_time(model: Identification) -> float:
    """That of the readings, unless that is needlessly short for the quickest element."""
    inputs = model.record.inputs
    elements = [y.elements[u].transfer_function for y in model.outputs.values() for u in inputs]
    times = [e.delay + (e.den[-2] if e.den[-1] else 0.0) for e in elements if any(e.num)]
    read = (np.asarray(model.record.time)[np.isfinite(y)] for y in model.record.outputs.values())
    interval = min(float(np.median(np.diff(each))) for each in read)
    return max(significant(interval, 2), significant(min(times) / 100, 1))


def _with_model(text: str, loop: Loop, model: Identification) -> str:
    if loop.time_unit != model.record.time_unit:
        problem = f"is {loop.time_unit!r}, but the model is in {model.record.time_unit!r}"
        raise InputError(
            loop.source,
            "time_unit",
            problem,
            "Give `read_record` this loop, or identify `record.in_unit(...)`.",
        )
    cautions: list[str] = []
    rows = paired(loop, "measurements", list(model.record.outputs), cautions)
    columns = paired(loop, "actuators", list(model.record.inputs), cautions)
    document = tomlkit.parse(text.rstrip("\n") + "\n")
    tables: Any = document
    measured = paired_disturbances(loop, list(model.record.disturbances), cautions)
    signals = [*tables["measurements"], *tables["actuators"], *tables.get("disturbances", ())]
    named = zip(signals, loop.all_signals, [*rows, *columns, *measured], strict=True)
    cautions += _set_signals([(t, s, name) for t, s, name in named if name], loop, model)
    for caution in cautions:
        _log.warning("%s", caution)

    warnings = [f"WARNING: {each}" for each in (*model.warnings, *cautions) if ARROW not in each]
    set_plant(document, loop, model, rows, columns, warnings)
    if any(measured):
        set_disturbance_model(document, loop, model, rows, measured)

    suggested = f"actuator_gain = {model.actuator_gain:.2g}\nextra_delay = {model.extra_delay:.2g}"
    text = tomlkit.dumps(document).rstrip("\n") + "\n"
    if "tune" not in document:
        text += _tune_table(loop)
    if "uncertainty" not in document:
        return (
            f"{text}\n[uncertainty]  # from the intervals; raise it for other loads\n{suggested}\n"
        )
    for key in ("actuator_gain", "extra_delay"):
        if np.min(getattr(loop.uncertainty, key)) < (needed := significant(getattr(model, key), 2)):
            _log.warning("[uncertainty] is kept, though the data suggest %s = %g", key, needed)
    return text


def _tune_table(loop: Loop) -> str:
    """`iae` wherever it applies, since it needs no settings."""
    rows, columns = sum(s.has_setpoint for s in loop.measurements), len(loop.actuators)
    method = "iae" if rows <= columns and rows * columns <= MAX_IAE_ELEMENTS else "lmi"
    if loop.plant is not None and method != loop.tune.method:
        _log.warning("[tune] now names the method %s, in place of %s", method, loop.tune.method)
    return f'\n[tune]\nmethod = "{method}"  # `mimoloop compare` tries them all\n'


def _set_signals(
    signals: list[tuple[Any, Signal, str]], loop: Loop, model: Identification
) -> list[str]:
    """Returns warnings. An operating point that holds stays, as do scales that are in use."""
    cautions = []
    scaled = any("scale" in table for table, signal, _ in signals if signal in loop.signals)
    scaled |= bool(loop.scenarios or loop.tune.model_fields_set - {"method"})
    moved = any(
        "nominal" in table
        and abs(s.nominal - model.operating_point[n]) > _SAME_POINT * model.scales[n]
        for table, s, n in signals
        if s in loop.signals
    )
    # A loop that has run in auto keeps its set points, even those that are only a default.
    could_run = loop.plant is not None or bool(loop.devices)
    has_run = (could_run and bool(model.record.setpoints)) or "auto" in model.record.modes
    for table, signal, name in signals:
        scale, unit = model.scales[name], model.record.units.get(name, "")
        if unit and signal.unit and heading_key(unit) != heading_key(signal.unit):
            mismatch = f"{signal.name} is in {signal.unit}, but its column in {unit}"
            cautions.append(f"{mismatch}; nothing is converted")
        if moved or "nominal" not in table:
            in_use = "nominal" in table or has_run
            if signal in loop.measurements and in_use and "setpoint" not in table:
                _put(table, "setpoint", signal.nominal, "what `run` holds")
            lowest, highest = signal.limits if isinstance(signal, Actuator) else (-np.inf, np.inf)
            nominal = round(model.operating_point[name], 3 - math.floor(math.log10(scale))) + 0.0
            _put(table, "nominal", min(max(nominal, lowest), highest), "the operating point")
        if not (scaled if signal in loop.signals else "scale" in table):
            _put(table, "scale", significant(scale, 2), "a typical change")
    if moved:
        _log.warning("the data are of another operating point, so each `nominal` is changed")
    return cautions


def _put(table: Table | InlineTable, key: str, value: float, comment: str) -> None:
    new, table[key] = key not in table, value
    if new and isinstance(table, Table):
        cast(Item, table.item(key)).comment(comment).trivia.comment_ws = "  "


def _quoted(text: str) -> str:
    return tomlkit.string(text).as_string()
