"""Recorded signals, and reading them from a file."""

import datetime
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tabular.data_table import heading_key, split_unit
from mimoloop.tabular.signals import Column, SignalFile
from mimoloop.tabular.time_stamps import DateOrder
from mimoloop.tabular.timing import Timing
from mimoloop.time_units import SECONDS, TimeUnit
from mimoloop.tuner.identification.mode_column import read_modes
from mimoloop.tuner.identification.pairing import paired
from mimoloop.tuner.identification.results import results_once

LOCAL = "local"  # in place of auto, while a slave is out of cascade

_GOALS = (
    *(Suffix.LOW, Suffix.HIGH, Suffix.LIMITING, Suffix.TARGET, Suffix.NEW_VALUE),
    *(Suffix.IN_CASCADE, Suffix.LIMITED_HIGH, Suffix.LIMITED_LOW),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """Signals by name, against rising times. NaN marks a missing value.

    An input or a disturbance holds its value from one time to the next. `computing_delay` is the
    part of each input's dead time that belongs to the recorder and not to the plant.

    A record of a closed loop has `setpoints`, by the names of their outputs. It may also have
    `readbacks` by the names of their inputs, and the loop's mode at each time, such as "auto".
    `goals` are the limits and the targets in force, which limits are in control, and the flags of
    slaves and analysers, by the names of a recording's columns. The outputs that are `analysers`
    are read at every time, but have a value only where a result is new.
    """

    time: Array
    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]
    time_unit: TimeUnit = "s"
    units: Mapping[str, str] = field(default_factory=dict)
    computing_delay: float = 0.0
    source: str = "record"
    warnings: tuple[str, ...] = ()
    disturbances: Mapping[str, Array] = field(default_factory=dict)
    setpoints: Mapping[str, Array] = field(default_factory=dict)
    readbacks: Mapping[str, Array] = field(default_factory=dict)
    modes: Sequence[str] = ()
    goals: Mapping[str, Array] = field(default_factory=dict)
    analysers: Collection[str] = ()
    began: datetime.datetime | None = None  # the clock at the time 0, if the data tell it

    @property
    def causes(self) -> dict[str, Array]:
        """The inputs, then the disturbances. The fit treats them alike."""
        return {**self.inputs, **self.disturbances}

    def in_unit(self, time_unit: TimeUnit) -> Self:
        """The same record, with its times in another unit."""
        factor = SECONDS[self.time_unit] / SECONDS[time_unit]
        time, delay = factor * np.asarray(self.time, float), factor * self.computing_delay
        return replace(self, time=time, computing_delay=delay, time_unit=time_unit)


def with_slaves(record: Record) -> Record:
    """With a mode of its own for the time in which auto lacks a slave."""
    flags = (values for name, values in record.goals.items() if name.endswith(Suffix.IN_CASCADE))
    local = np.any([np.zeros(len(record.time), bool), *(each == 0 for each in flags)], axis=0)
    if not (local.any() and len(record.modes)):
        return record
    modes = np.asarray(record.modes, object)
    return replace(record, modes=np.where(local & (modes == Mode.AUTO), LOCAL, modes).tolist())


def read_record(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    time_column: str | None = None,
    time_unit: TimeUnit | None = None,
    date_order: DateOrder | None = None,
    period: float | None = None,
    sheet: str | None = None,
    loop: Loop | None = None,
    disturbances: Sequence[str] | None = None,
    setpoints: Sequence[str] | None = None,
    readbacks: Sequence[str] | None = None,
    mode: str | None = None,
    auto: Sequence[str] | None = None,
) -> Record:
    """Read these signals from a CSV, TSV or xlsx file.

    `time_unit` is that of the record, of a time column that does not state its own, and of the
    `period` from row to row, which takes the place of a time column. Give the `loop` that the
    model is for, and the record takes that loop's time unit and computing delay, and has each
    result of an analyser once.
    By default the `disturbances` are those of the loop that the file shows moving.

    `setpoints` go with the outputs in order, and `readbacks` with the inputs; "none" stands for one
    that there is not. Those and the `mode` are found by themselves in mimoloop's own recordings.
    `auto` has the values of the mode that mean auto, which a column of a maker's own codes needs.
    """
    inputs, outputs = _listed(inputs), _listed(outputs)
    file = SignalFile(Path(path), [*outputs, *inputs], sheet)
    asked = {
        "inputs": inputs,
        "outputs": outputs,
        "disturbances": _moving(file, loop) if disturbances is None else _listed(disturbances),
    }
    partners = {
        "setpoints": _partners(file, "setpoint", setpoints, outputs),
        "readbacks": _partners(file, "readback", readbacks, inputs),
    }
    mode = "mode" if mode is None and file.is_own else mode
    if auto is not None and not mode:
        raise InputError("--auto", "", "names values of the mode", "Name its column with --mode.")
    own = [name for names in asked.values() for name in names]
    headings = own + [name for names in partners.values() for name in names.values()]
    goals = {name + end: (name, end) for name in own for end in _GOALS if file.is_own}
    goals = {key: goal for key, goal in goals.items() if key not in headings and file.has(key)}
    headings += goals
    timing = Timing(time_column, time_unit, date_order, period)
    read = file.read([*headings, *filter(None, [mode])], timing)
    columns = dict(zip([*headings, mode], read.columns, strict=False))
    values = {heading: columns[heading].values(file.warnings) for heading in headings}
    names = {heading: columns[heading].name(heading) for heading in headings}
    units = {heading: columns[heading].unit for heading in own}
    for name in (each.name for each in loop.all_signals) if loop else ():
        if name in own and columns[name].heading != name and split_unit(name)[1] == units[name]:
            names[name], units[name] = name, ""  # in its name, brackets are no unit
    _refuse_twice(file.source, [(columns[heading], names[heading]) for heading in headings])
    _refuse_empty([(columns[heading], values[heading]) for heading in own])
    for signal, heading in (pair for each in partners.values() for pair in each.items()):
        _refuse_unlike(columns[signal], columns[heading], values[heading], file.is_own)

    def group(key: str) -> dict[str, Array]:
        if key in asked:
            return {names[heading]: values[heading] for heading in asked[key]}
        return {names[signal]: values[heading] for signal, heading in partners[key].items()}

    time, codes = read.seconds / SECONDS[read.unit], None if auto is None else _listed(auto)
    modes = read_modes(columns[mode], codes, file.warnings) if mode else ()
    if Mode.AUTO in modes and not partners["setpoints"]:
        file.warnings.append("part of it was recorded in auto, so the loop was closed then")
    record = Record(
        time=time,
        inputs=group("inputs"),
        outputs=group("outputs"),
        disturbances=group("disturbances"),
        setpoints=group("setpoints"),
        readbacks=group("readbacks"),
        modes=modes,
        goals={names[signal] + end: values[heading] for heading, (signal, end) in goals.items()},
        time_unit=read.unit,
        units={names[heading]: units[heading] for heading in own},
        computing_delay=float(np.median(np.diff(time))) / 2 if file.is_own else 0.0,
        source=file.source,
        began=read.began,
        warnings=tuple(file.warnings),
    )
    if loop is None:
        return record
    delay = loop.computing_delay if file.is_own else 0.0  # which the loop adds to the model again
    record = replace(record.in_unit(loop.time_unit), computing_delay=delay)
    if not any(signal.update_every for signal in loop.measurements):
        return record
    in_order = {n: record.outputs[n] for n in paired(loop, "measurements", [*record.outputs], [])}
    once = results_once(loop, record.time, in_order, record.goals)
    held = [name for name, each in zip(once, loop.measurements, strict=True) if each.update_every]
    return replace(record, outputs={name: once[name] for name in record.outputs}, analysers=held)


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] * bool(names) if isinstance(names, str) else names


def _partners(
    file: SignalFile, kind: str, given: Sequence[str] | None, signals: Sequence[str]
) -> dict[str, str]:
    """The heading of each signal's set point, or of its read-back."""
    if given is None:
        found = {s: f"{s}.{kind}" for s in signals if file.is_own and file.has(f"{s}.{kind}")}
        if kind == "setpoint":  # its column is blank for a measurement that has none
            return {s: own for s, own in found.items() if np.isfinite(file.values(own)).any()}
        return found
    if len(given := _listed(given)) not in (0, len(signals)):
        problem = f"{len(given)} are named, for {', '.join(signals)}"
        remedy = "Name one for each, in the same order. Write none for a signal that has none."
        raise InputError(file.source, f"{kind}s", problem, remedy)
    each = zip(signals, given, strict=False)
    return {signal: heading for signal, heading in each if heading != "none" or file.has(heading)}


def _moving(file: SignalFile, loop: Loop | None) -> list[str]:
    """The loop's disturbances that the file shows moving."""
    found = []
    for name in (signal.name for signal in loop.disturbances) if loop else ():
        if not file.has(name):
            file.warnings.append(
                f"there is no column for the disturbance {name}, so it is left out"
            )
        elif not _moves(file.values(name)):
            file.warnings.append(
                f"the disturbance {name} never moves beyond its noise, so it is left out"
            )
        else:
            found.append(name)
    return found


def _moves(values: Array) -> bool:
    """White noise changes from row to row by more than it varies."""
    values = values[np.isfinite(values)]
    return len(values) > 2 and bool(np.var(np.diff(values)) < 1.5 * np.var(values - values[0]))


def _refuse_twice(source: str, signals: Sequence[tuple[Column, str]]) -> None:
    seen: set[object] = set()
    for column, name in signals:
        if seen & (keys := {(column.index, column.heading), name}):
            remedy = "Name each column once, and give each a name of its own."
            raise InputError(source, f"column {name!r}", "is asked for twice", remedy)
        seen |= keys


def _refuse_empty(signals: Sequence[tuple[Column, Array]]) -> None:
    if not (empty := [column for column, values in signals if np.isfinite(values).sum() < 2]):
        return
    names = " and ".join(repr(column.heading) for column in empty)
    texts = (cell for column in empty for cell in column.table.cells(column.index)[1:] if cell)
    what = f"hold no numbers, but text such as {text!r:.30}" if (text := next(texts, "")) else ""
    problem = f"the column(s) {names} {what or 'are blank'}, in all rows or all but one"
    remedy = "Record it again, or name other columns." + " Write a switch as 1 and 0." * bool(what)
    raise InputError(empty[0].table.source, "", problem, remedy)


def _refuse_unlike(signal: Column, partner: Column, values: Array, is_own: bool) -> None:
    """A set point or a read-back is compared with its signal."""
    source, place = partner.table.source, f"column {partner.heading!r}"
    if not (is_own or np.isfinite(values).any()):
        raise InputError(source, place, "holds no number", "Name another, or leave it out.")
    if signal.unit and partner.unit and heading_key(signal.unit) != heading_key(partner.unit):
        problem = f"is in {partner.unit}, but {signal.heading!r} in {signal.unit}"
        raise InputError(source, place, problem, "Export both in one unit. Nothing is converted.")
