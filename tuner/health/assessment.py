"""A loop's health, from a record or from the loop's own recording."""

import datetime
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.reading import Cycles, read_cycles, read_events
from mimoloop.runtime.storage.recording import further_tags, goal_columns
from mimoloop.runtime.storage.spans import Span
from mimoloop.tuner.health.checks import Checks
from mimoloop.tuner.health.findings import Health
from mimoloop.tuner.health.limits import with_goals
from mimoloop.tuner.health.parts import Overview, parts
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.experiment import check_record
from mimoloop.tuner.identification.outliers import without_sentinels, without_spikes
from mimoloop.tuner.identification.pairing import paired
from mimoloop.tuner.identification.record import with_slaves
from mimoloop.tuner.identification.results import held_for, once_each, results_once


def assess(
    record: Record, loop: Loop | None = None, *, progress: Callable[[str], None] | None = None
) -> Health:
    """Of any loop. A loop file adds the actuators' limits, and a model to compare with."""
    check_record(record)
    warnings = list(record.warnings)

    def cleaned(signals: dict[str, Array], names: list[str], spikes: bool) -> dict[str, Array]:
        values = {
            name: without_sentinels(name, np.asarray(signals[name], float), warnings)
            for name in names
        }
        return {n: without_spikes(n, v, warnings) for n, v in values.items()} if spikes else values

    inputs, outputs = list(record.inputs), list(record.outputs)
    if loop is not None:
        record = record.in_unit(loop.time_unit)
        inputs = paired(loop, "actuators", inputs, warnings)
        outputs = paired(loop, "measurements", outputs, warnings)
        time, given = np.asarray(record.time, float), record.outputs
        in_order = {name: np.asarray(given[name], float) for name in outputs}
        record = replace(record, outputs=results_once(loop, time, in_order, record.goals))
    record = replace(record, outputs={name: _unheld(record, name, warnings) for name in outputs})
    record = replace(
        record,
        time=np.asarray(record.time, float),
        inputs=cleaned(dict(record.inputs), inputs, spikes=False),
        outputs=cleaned(dict(record.outputs), outputs, spikes=True),
        setpoints=cleaned(dict(record.setpoints), list(record.setpoints), spikes=False),
        readbacks=cleaned(dict(record.readbacks), list(record.readbacks), spikes=True),
        goals={name: np.asarray(values, float) for name, values in record.goals.items()},
    )
    record = with_slaves(record if loop is None else with_goals(record, loop))
    with threadpool_limits(1):
        (checks := Checks(inputs, outputs, _free(record, loop), loop)).add(record)
        return checks.health(replace(record, warnings=tuple(warnings)), progress)


def assess_recording(
    loop: Loop,
    state_dir: str | os.PathLike[str],
    *,
    start: datetime.datetime | None = None,
    end: datetime.datetime | None = None,
    progress: Callable[[str], None] | None = None,
) -> Health:
    """Of a span of the loop's own recording, as `export_recording` takes it.

    A long span is read in parts, and the result's `record` then holds block means of it.
    """
    folder, overview = Path(state_dir), Overview()
    events = read_events(Span(folder, "events", start, end))
    inputs, outputs = ([s.name for s in each] for each in (loop.actuators, loop.measurements))
    free = [signal.name for signal in loop.measurements if not signal.has_setpoint]
    checks = Checks(inputs, outputs, free, loop, events)
    with threadpool_limits(1):
        for part in parts(read_cycles(Span(folder, "cycles", start, end), loop, progress)):
            readings = {name: part.values[name] for name in outputs}
            once = results_once(loop, part.time, readings, part.values)
            part = replace(part, values={**part.values, **once})
            checks.add(_record(part, loop, folder), part)
            overview.add(part)
        if overview.block > 1:
            checks.add_means(_record(overview.means(), loop, folder), overview.block)
        return checks.health(_record(overview.to_the_end(), loop, folder), progress)


def _unheld(record: Record, name: str, warnings: list[str]) -> Array:
    """An analyser that no loop file tells of would pass for a sticky valve."""
    time, values = np.asarray(record.time, float), np.asarray(record.outputs[name], float)
    if (period := held_for(time, values)) is None:
        return values
    every = f"{period:.3g} {record.time_unit}"
    warnings.append(f"{name} changes only every {every}, so each of its values is used once")
    return once_each(time, values, period)


def _free(record: Record, loop: Loop | None) -> list[str]:
    """The measurements that have only limits."""
    if loop is not None:
        each = zip(record.outputs, loop.measurements, strict=True)
        return [name for name, signal in each if not signal.has_setpoint]
    limited = (name for name in record.outputs if name + Suffix.LIMITING in record.goals)
    return [name for name in limited if name not in record.setpoints]


def _record(cycles: Cycles, loop: Loop, folder: Path) -> Record:
    values = cycles.values
    record = Record(
        time=cycles.time,
        inputs={s.name: values[s.name] for s in loop.actuators},
        outputs={s.name: values[s.name] for s in loop.measurements},
        disturbances={
            s.name: v for s in loop.disturbances if np.isfinite(v := values[s.name]).any()
        },
        setpoints={
            s.name: values[s.name + Suffix.SETPOINT] for s in loop.measurements if s.has_setpoint
        },
        goals={name: values[name] for name in (*goal_columns(loop), *further_tags(loop))},
        readbacks={s.name: values[s.name + Suffix.READBACK] for s in loop.actuators if s.readback},
        modes=cycles.texts["mode"].tolist(),
        time_unit=loop.time_unit,
        units={signal.name: signal.unit for signal in loop.all_signals},
        computing_delay=loop.computing_delay,
        source=str(folder),
        began=datetime.datetime.fromtimestamp(
            cycles.utc[0] - loop.seconds(cycles.time[0]), datetime.UTC
        ),
    )
    return with_slaves(record)
