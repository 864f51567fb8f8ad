"""Identification: a model of every output from a record."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.arrays import Array
from mimoloop.errors import InputError, suggestion
from mimoloop.tuner.identification import diagnostics
from mimoloop.tuner.identification.elements import FittedOutput, elements_of
from mimoloop.tuner.identification.experiment import Experiment, experiments
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.regression import Fit, InitialState, background, fitted, input_of
from mimoloop.tuner.identification.responses import HeldInput
from mimoloop.tuner.identification.selection import select
from mimoloop.tuner.method import Progress

MAX_READINGS = 100_000  # of each output, in the final fit
MAX_DECIMATED = 3000  # in choosing the forms

_TRAINING = 0.75  # of the readings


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
    """Fit every element by output error. Raises `DesignError` if the model cannot be controlled.

    The outputs named in `integrating` are known to integrate, which a short record may not show.
    """
    integrating = [integrating] if isinstance(integrating, str) else integrating
    for name in set(integrating) - set(record.outputs):
        remedy = suggestion(name, record.outputs)
        raise InputError(record.source, "integrating", f"{name!r} is not an output", remedy)
    data, left_out = experiments(record)
    inputs = dict(zip(record.causes, data[0].inputs, strict=True))
    point = {name: _usual_level(held, data[0]) for name, held in inputs.items()}
    scales = {name: float(np.ptp(held.levels)) / 2 for name, held in inputs.items()}
    fits, outputs, levels = {}, {}, list(point.values())
    with threadpool_limits(1):
        for name, each in zip(record.outputs, data, strict=True):
            if progress is not None:
                progress(f"fitting {name} to {len(each.time):,} readings")
            fit = select(each.decimated(MAX_DECIMATED), name in integrating)
            fit = fits[name] = fitted(each.thinned(MAX_READINGS), fit.structure, 1e-7)
            outputs[name], point[name] = _output(record, fit), _steady_value(fit, levels)
            scales[name] = float(np.ptp(outputs[name].fitted)) / 2

    main = [diagnostics.main_element(record, output, scales) for output in outputs.values()]
    left_out += diagnostics.collinearity_warnings(record, inputs, main)
    diagnostics.refuse_if_singular(record, outputs)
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
            *diagnostics.fit_warnings(record, outputs, scales),
            *weak,
        ),
    )


def _output(record: Record, fit: Fit) -> FittedOutput:
    data, starts = fit.data, {term.start for term in fit.structure.terms}
    start = "at rest"
    if InitialState.FROM_ZERO in starts or InitialState.MOVING in starts:
        start = (
            "not at rest" if InitialState.MOVING in starts else "at rest with the inputs at zero"
        )
    delays = [record.computing_delay * (name in record.inputs) for name in record.causes]
    return FittedOutput(
        elements=dict(zip(record.causes, elements_of(fit, delays), strict=True)),
        fit=_percent(fit.residuals, data),
        held_out_fit=_held_out(fit),
        start=start + ", and it drifts" * fit.structure.drift,
        time=data.time,
        measured=data.readings,
        fitted=data.readings - fit.residuals,
    )


def _percent(errors: Array, data: Experiment) -> float:
    return float(100 * (1 - np.sqrt(np.mean(errors**2)) / data.readings.std()))


def _held_out(fit: Fit) -> float | None:
    """Each input must have shown its effect by the cut, and something must happen after it."""
    data = fit.data
    early = data.time < (cut := data.time[int(_TRAINING * len(data.time))])
    for held, (dynamics, *_) in zip(data.inputs, fit.structure.terms, strict=True):
        if held.times[1] + dynamics.delay + dynamics.lag * bool(dynamics.poles) > cut:
            return None
    if early.sum() < 10 * fit.size or data.restarts[-1] > cut:
        return None
    if all(held.times[-1] < cut - data.span / 20 for held in data.inputs):
        return None
    late = data.only(~early)
    return _percent(late.readings - fitted(data.only(early), fit.structure).predict(late), data)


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
