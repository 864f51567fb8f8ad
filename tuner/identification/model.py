"""Identification: a model of every output from a record."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.errors import InputError, suggestion
from mimoloop.tuner.identification import diagnostics, refusals
from mimoloop.tuner.identification.closed_loop import closed_loop_fits, is_closed_loop, unexplained
from mimoloop.tuner.identification.elements import FittedOutput, elements_of
from mimoloop.tuner.identification.experiment import Experiment, experiments, held_input
from mimoloop.tuner.identification.feedback import feedback_in
from mimoloop.tuner.identification.held_out import HeldOut, held_out, percent
from mimoloop.tuner.identification.instability import growth_in
from mimoloop.tuner.identification.instruments import setpoint_moves
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.regression import Fit, InitialState, background, input_of
from mimoloop.tuner.identification.responses import HeldInput
from mimoloop.tuner.identification.selection import MAX_READINGS, best_fit
from mimoloop.tuner.progress import Progress


@dataclass(frozen=True, eq=False, kw_only=True)
class Identification:
    """A model around `operating_point`. `actuator_gain` and `extra_delay` suit [uncertainty]."""

    record: Record
    outputs: Mapping[str, FittedOutput]
    operating_point: Mapping[str, float]
    scales: Mapping[str, float]
    actuator_gain: float
    extra_delay: float
    warnings: tuple[str, ...]

    @property
    def plant(self) -> dict[str, object]:
        """The keys of [plant], for `build_loop`."""
        return self._table(self.record.inputs)

    @property
    def disturbance_model(self) -> dict[str, object] | None:
        """Those of [disturbance_model]; None if the record has no disturbances."""
        return self._table(self.record.disturbances) if self.record.disturbances else None

    def _table(self, columns: Collection[str]) -> dict[str, object]:
        rows = [[y.elements[u].transfer_function for u in columns] for y in self.outputs.values()]
        return {"elements": [[vars(element) for element in row] for row in rows]}


def identify(
    record: Record, *, integrating: Collection[str] = (), progress: Progress | None = None
) -> Identification:
    """Fit every element by output error. Raises `DesignError` if the data hold no model.

    If the record has set points, it is fitted without the bias of feedback.
    The outputs named in `integrating` are known to integrate, which a short record may not show.
    """
    integrating = [integrating] if isinstance(integrating, str) else integrating
    for name in set(integrating) - set(record.outputs):
        remedy = suggestion(name, record.outputs)
        raise InputError(record.source, "integrating", f"{name!r} is not an output", remedy)
    data, left_out = experiments(record)
    inputs = dict(zip(record.causes, data[0].inputs, strict=True))
    scales = {name: float(np.ptp(held.levels)) / 2 for name, held in inputs.items()}
    closed, progress = is_closed_loop(record), progress or (lambda _: None)
    with threadpool_limits(1):
        found = (closed_loop_fits if closed else _open_loop_fits)(
            record, data, integrating, progress
        )
        growth = growth_in(record) if closed else None
        fits = dict(zip(record.outputs, found, strict=True))
        trials = dict(zip(record.outputs, map(held_out, found, data, repeat(closed)), strict=True))
        outputs = {
            name: _output(record, fit, each, closed, trials[name])
            for (name, fit), each in zip(fits.items(), data, strict=True)
        }
    scales |= {name: float(np.ptp(output.fitted)) / 2 for name, output in outputs.items()}
    point = _point_in_closed_loop(record, data) if closed else _point(record, found)

    main = [diagnostics.main_element(record, output, scales) for output in outputs.values()]
    moved = {
        f"the set point of {name}": held_input(np.asarray(record.time, float), values)
        for name, values in setpoint_moves(record).items()
    }
    left_out += diagnostics.collinearity_warnings(record, moved if closed else inputs, main)
    left_out += diagnostics.slow_setpoints(moved, main) if closed else ()
    feedback = {} if closed else feedback_in(record)
    refusal = (
        refusals.singular(record, outputs)
        or refusals.mirrors_a_controller(record, outputs, feedback, scales)
        or refusals.predicts_nothing(record, outputs, trials)
    )
    if growth and (refusal or growth.sure):
        refusal = refusals.as_unstable(record, growth)
    if refusal:
        raise refusals.RejectedFitError(refusal, outputs)
    left_out += [f"{refusals.instability(record, growth)}. The model does not"] if growth else []
    spread = max(element.gain.spread for element in main)
    delays = [element.delay for element in main if element.delay]
    weak = diagnostics.weak_direction(
        record, fits, diagnostics.steady_gains(record, outputs), scales, spread
    )
    return Identification(
        record=record,
        outputs=outputs,
        operating_point=point,
        scales=scales,
        actuator_gain=min(max(spread, 0.1), 0.5),
        extra_delay=max(max(delay.high - delay.value, delay.value / 10) for delay in delays),
        warnings=(
            *record.warnings,
            *left_out,
            *diagnostics.fit_warnings(record, outputs, feedback, scales),
            *weak,
        ),
    )


def _open_loop_fits(
    record: Record, data: list[Experiment], integrating: Collection[str], progress: Progress
) -> list[Fit]:
    fits = []
    for name, each in zip(record.outputs, data, strict=True):
        progress(f"fitting {name} to {len(each.time):,} readings")
        fits.append(best_fit(each, name in integrating))
    return fits


def _output(
    record: Record, fit: Fit, data: Experiment, closed: bool, trial: HeldOut | None
) -> FittedOutput:
    data, starts = data.thinned(MAX_READINGS), {term.start for term in fit.structure.terms}
    start = "at rest"
    if InitialState.FROM_ZERO in starts or InitialState.MOVING in starts:
        start = (
            "not at rest" if InitialState.MOVING in starts else "at rest with the inputs at zero"
        )
    delays = [record.computing_delay * (name in record.inputs) for name in record.causes]
    errors = unexplained(fit, data) if closed else fit.residuals
    return FittedOutput(
        elements=dict(zip(record.causes, elements_of(fit, delays), strict=True)),
        fit=percent(errors, data),
        held_out_fit=trial and trial.fit,
        start=start + ", and it drifts" * fit.structure.drift,
        time=data.time,
        measured=data.readings,
        fitted=data.readings - errors,
    )


def _point(record: Record, fits: list[Fit]) -> dict[str, float]:
    levels = [_usual_level(held, fits[0].data) for held in fits[0].data.inputs]
    values = [*levels, *(_steady_value(fit, levels) for fit in fits)]
    return dict(zip([*record.causes, *record.outputs], values, strict=True))


def _point_in_closed_loop(record: Record, data: list[Experiment]) -> dict[str, float]:
    """The set points, and where the inputs were on average to hold them."""
    time, first = np.asarray(record.time, float), data[0]
    means = [held.first + held.at(first.time).mean() for held in first.inputs]
    means += [each.readings.mean() for each in data]
    point = dict(zip([*record.causes, *record.outputs], map(float, means), strict=True))
    for name in setpoint_moves(record):
        point[name] = _usual_level(held_input(time, np.asarray(record.setpoints[name])), first)
    return point


def _usual_level(held: HeldInput, data: Experiment) -> float:
    """The first value if the test went to both sides of it, and else the mean."""
    lowest, highest = held.levels.min(), held.levels.max()
    if min(-lowest, highest) > (highest - lowest) / 4:
        return held.first
    return float(held.first + held.levels[held.latest(data.time)[0]].mean())


def _steady_value(fit: Fit, inputs: list[float]) -> float:
    """Where the output settles, by the end of the record, with the inputs at these levels."""
    if fit.structure.integrates:
        return float(fit.data.readings.mean())
    offsets = background(fit.data, fit.structure)[:, -1]
    value = fit.level + fit.coefficients[-len(offsets) :] @ offsets
    for index, term in enumerate(fit.structure.terms):
        change = inputs[index] - input_of(fit.data, index, term).first
        value += fit.gains[index] * change
    return float(value)
