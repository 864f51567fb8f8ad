"""Every check of a loop's health, on a record or on the loop's own recording."""

import datetime
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.arrays import Array, filled
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Plant, just_above_zero
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.reading import Cycles, read_cycles, read_events
from mimoloop.runtime.storage.spans import Span
from mimoloop.tuner.health.findings import Finding, Health, Undecided
from mimoloop.tuner.health.mismatch import mismatch
from mimoloop.tuner.health.oscillation import oscillation
from mimoloop.tuner.health.saturation import saturation
from mimoloop.tuner.health.service import Log, service
from mimoloop.tuner.health.stiction import stiction
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.experiment import check_record
from mimoloop.tuner.identification.outliers import frozen_rows, without_sentinels, without_spikes
from mimoloop.tuner.identification.pairing import paired

_WEAK = 0.2  # of an actuator's largest effect


def assess(record: Record, loop: Loop | None = None) -> Health:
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
    record = replace(
        record,
        time=np.asarray(record.time, float),
        inputs=cleaned(dict(record.inputs), inputs, spikes=False),
        outputs=cleaned(dict(record.outputs), outputs, spikes=True),
        setpoints=cleaned(dict(record.setpoints), list(record.setpoints), spikes=False),
        readbacks=cleaned(dict(record.readbacks), list(record.readbacks), spikes=True),
    )
    return _assessed(replace(record, warnings=tuple(warnings)), loop, None)


def assess_recording(
    loop: Loop,
    state_dir: str | os.PathLike[str],
    *,
    start: datetime.datetime | None = None,
    end: datetime.datetime | None = None,
) -> Health:
    """Of a span of the loop's own recording, as `export_recording` takes it."""
    folder = Path(state_dir)
    cycles = Cycles.joined(list(read_cycles(Span(folder, "cycles", start, end), loop)))
    values = cycles.values
    record = Record(
        time=cycles.time,
        inputs={s.name: values[s.name] for s in loop.actuators},
        outputs={s.name: values[s.name] for s in loop.measurements},
        disturbances={
            s.name: v for s in loop.disturbances if np.isfinite(v := values[s.name]).any()
        },
        setpoints={s.name: values[s.name + Suffix.SETPOINT] for s in loop.measurements},
        readbacks={s.name: values[s.name + Suffix.READBACK] for s in loop.actuators if s.readback},
        modes=cycles.texts["mode"].tolist(),
        time_unit=loop.time_unit,
        units={signal.name: signal.unit for signal in loop.all_signals},
        computing_delay=loop.computing_delay,
        source=str(state_dir),
    )
    return _assessed(
        record, loop, Log(cycles, list(read_events(Span(folder, "events", start, end))))
    )


def _assessed(record: Record, loop: Loop | None, log: Log | None) -> Health:
    """The record's inputs and outputs are in the loop's order."""
    actuators = dict(zip(record.inputs, loop.actuators, strict=True)) if loop else {}
    scales = (
        dict(zip(record.outputs, loop.measurement_scales.tolist(), strict=True)) if loop else {}
    )
    spans = {name: signal.span for name, signal in actuators.items() if signal.span}
    frozen = {name: frozen_rows(readings) for name, readings in record.outputs.items()}
    in_service, outputs = list(service(record, frozen, log)), {}
    for name, readings in record.outputs.items():
        outputs[name] = np.array(readings)
        outputs[name][frozen[name]] = np.nan
    shown, record = record, replace(record, outputs=outputs)
    with threadpool_limits(1):
        valves = list(stiction(record, _pairs(record, loop), spans))
        sticky = [each.signal for each in valves if isinstance(each, Finding)]
        results = [
            *in_service,
            *saturation(record, actuators),
            *oscillation(record, scales, sticky),
            *valves,
            *mismatch(record, loop, sticky),
        ]
    findings = tuple(each for each in results if isinstance(each, Finding))
    return Health(shown, findings, tuple(each for each in results if isinstance(each, Undecided)))


def _pairs(record: Record, loop: Loop | None) -> dict[str, str]:
    """The measurement that each actuator acts on: that in the same place, unless it hardly does."""
    outputs = list(record.outputs)
    effects = np.eye(len(outputs), len(record.inputs))
    if loop is not None and isinstance(plant := loop.plant, Plant):
        quick = just_above_zero(loop.sample_time, plant) * 1e9j  # where the slowest mode turns
        spreads = [np.nan_to_num(filled(each).std()) + 1e-300 for each in record.outputs.values()]
        effects = np.abs(plant.response(quick)[0]) / np.array(spreads)[:, None]
    pairs = {}
    for column, (name, own) in enumerate(zip(record.inputs, effects.T, strict=True)):
        in_place = column < len(outputs) and own[column] >= _WEAK * own.max()
        pairs[name] = outputs[column if in_place else own.argmax()]
    return pairs
