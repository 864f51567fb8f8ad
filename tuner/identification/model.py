"""Identification: a model of every output, and what the record as a whole says about it."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.arrays import Array, rank
from mimoloop.errors import DesignError, InputError
from mimoloop.schema import suggestion
from mimoloop.tuner.identification.company import companions
from mimoloop.tuner.identification.elements import FittedElement, elements_of
from mimoloop.tuner.identification.experiment import Experiment, experiments
from mimoloop.tuner.identification.feedback import inputs_under_feedback
from mimoloop.tuner.identification.intervals import Spread
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.regression import Fit, Start, background, fitted, input_of
from mimoloop.tuner.identification.responses import HeldInput
from mimoloop.tuner.identification.selection import select
from mimoloop.tuner.method import Progress

MAX_READINGS = 100_000  # of each output, in the final fit
MAX_SKETCHED = 3000  # in choosing the forms

_TRAINING = 0.75  # of the readings
_POOR_FIT, _WORSE_HELD_OUT = 60.0, 20.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedOutput:
    """An output's elements by input, and the readings that they were fitted to.

    `fit` is 100 (1 − ‖measured − fitted‖ / ‖measured − mean‖). `held_out_fit` is on the same scale,
    for the last quarter of the record as the rest predicts it; None if that cannot be done.
    """

    elements: Mapping[str, FittedElement]
    fit: float
    held_out_fit: float | None
    start: str  # how the record begins, in words
    time: Array
    measured: Array
    fitted: Array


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
        rows = [[e.transfer_function for e in y.elements.values()] for y in self.outputs.values()]
        return {"elements": [[vars(element) for element in row] for row in rows]}


def identify(
    record: Record, *, integrating: Collection[str] = (), progress: Progress | None = None
) -> Identification:
    """Fit every element by output error. Raises `DesignError` if the model cannot be controlled.

    The outputs named in `integrating` are known to integrate, which a short record may not show.
    """
    for name in set(integrating) - set(record.outputs):
        remedy = suggestion(name, record.outputs)
        raise InputError(record.source, "integrating", f"{name!r} is not an output", remedy)
    data, left_out = experiments(record)
    inputs = dict(zip(record.inputs, data[0].inputs, strict=True))
    point = {name: _usual_level(held, data[0]) for name, held in inputs.items()}
    scales = {name: float(np.ptp(held.levels)) / 2 for name, held in inputs.items()}
    fits, outputs, levels = {}, {}, list(point.values())
    with threadpool_limits(1):
        for name, each in zip(record.outputs, data, strict=True):
            if progress is not None:
                progress(f"fitting {name} to {len(each.time):,} readings")
            fit = select(each.sketched(MAX_SKETCHED), name in integrating)
            fit = fits[name] = fitted(each.thinned(MAX_READINGS), fit.structure, 1e-7)
            outputs[name], point[name] = _output(record, fit), _steady_value(fit, levels)
            scales[name] = float(np.ptp(outputs[name].fitted)) / 2

    main = [_main_element(output, scales) for output in outputs.values()]
    left_out += _told_apart(record, inputs, main)
    _refuse_if_singular(record, outputs)
    spread = max(element.gain.spread for element in main)
    delays = [element.delay for element in main if element.delay]
    weak = _weak_direction(record, fits, _gains(outputs), scales, spread)
    return Identification(
        record=record,
        outputs=outputs,
        operating_point=point,
        scales=scales,
        actuator_gain=min(max(spread, 0.1), 0.5),
        extra_delay=max(max(delay.high - delay.value, delay.value / 10) for delay in delays),
        warnings=(*record.warnings, *left_out, *_warnings(record, outputs, scales), *weak),
    )


def _output(record: Record, fit: Fit) -> FittedOutput:
    data, starts = fit.data, {term.start for term in fit.structure.terms}
    start = "at rest"
    if Start.FROM_ZERO in starts or Start.MOVING in starts:
        start = "not at rest" if Start.MOVING in starts else "at rest with the inputs at zero"
    return FittedOutput(
        elements=dict(zip(record.inputs, elements_of(fit, record.computing_delay), strict=True)),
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


def _main_element(output: FittedOutput, scales: Mapping[str, float]) -> FittedElement:
    def effect(name: str) -> tuple[bool, float]:
        element = output.elements[name]
        return element.integrates, abs(element.gain.value) * scales[name]

    return output.elements[max(output.elements, key=effect)]


def _gains(outputs: Mapping[str, FittedOutput]) -> Array:
    """At low frequency, where beside an integrator a lag has no say."""
    rows = [list(output.elements.values()) for output in outputs.values()]
    return np.array(
        [[e.gain.value * (e.integrates == any(x.integrates for x in r)) for e in r] for r in rows]
    )


def _told_apart(
    record: Record, inputs: Mapping[str, HeldInput], main: list[FittedElement]
) -> Iterator[str]:
    """Refuse inputs that are never apart for long enough to show what each does, or warn."""
    delay = max(element.delay.value if element.delay else 0.0 for element in main)
    response = delay + max(sum(lag.value for lag in element.lags) for element in main)
    for pair, longest in companions(inputs, float(record.time[-1])):
        together = f"move together but for {longest:.3g} {record.time_unit} at a time"
        if longest < max(delay, response / 5):
            problem = f"{together}, so their effects cannot be told apart"
            remedy = "Record a test in which one moves by itself, and the plant has time to answer."
            raise InputError(record.source, pair, problem, remedy)
        if longest < response:
            yield f"{pair} {together}, so their gains may be far outside their intervals"


def _refuse_if_singular(record: Record, outputs: Mapping[str, FittedOutput]) -> None:
    gains = _gains(outputs)
    idle = [name for name, column in zip(record.inputs, gains.T, strict=True) if not column.any()]
    if deaf := [name for name, row in zip(outputs, gains, strict=True) if not row.any()]:
        problem = f"no input has an effect on {' or '.join(deaf)} that stands out from the noise"
    elif rank(gains) < min(gains.shape):
        problem = f"{' and '.join(idle) or 'an input'} has no effect of its own on the outputs"
    else:
        return
    raise DesignError(
        f"{record.source}: {problem}, so no model is written. Check the columns, "
        "leave that signal out, or test with larger or longer moves."
    )


def _warnings(
    record: Record, outputs: Mapping[str, FittedOutput], scales: Mapping[str, float]
) -> Iterator[str]:
    if closed := inputs_under_feedback(record):
        yield (
            "the data seem to come from a closed loop, since the outputs predict the moves of "
            f"{' and '.join(closed)}. The model may then be wrong, however well it fits: "
            "test in manual"
        )
    for name, output in outputs.items():
        yield from (f"{u} → {name}: {e.doubt}" for u, e in output.elements.items() if e.doubt)
        main = _main_element(output, scales)
        if main.doubt and not main.integrates and main.lags[0].value > np.ptp(output.time) / 2:
            yield f"if {name} integrates, as a level does, say so with --integrating"
        if output.fit < _POOR_FIT:
            worst = output.time[np.argmax(np.abs(output.measured - output.fitted))] - record.time[0]
            yield (
                f"the fit of {name} is only {output.fit:.0f} %: noise, a sensor's fault or "
                f"something else moves it, most of all {worst:g} {record.time_unit} from the start"
            )
        elif output.held_out_fit is not None and output.held_out_fit < output.fit - _WORSE_HELD_OUT:
            yield f"the model of {name} predicts the end of the record poorly: the plant may change"


def _weak_direction(
    record: Record,
    fits: Mapping[str, Fit],
    gains: Array,
    scales: Mapping[str, float],
    spread: float,
) -> Iterator[str]:
    """Each gain of an ill-conditioned plant can be well known, and their determinant not at all."""
    if not 1 < len(gains) == len(gains.T) or any(fit.structure.integrates for fit in fits.values()):
        return
    # To first order, the determinant changes by this fraction of itself with each gain.
    each = zip(np.linalg.inv(gains).T, fits.values(), strict=True)
    variance = sum(row @ Spread(fit).of_gains() @ row for row, fit in each)
    if 1.96 * math.sqrt(variance) > max(0.5, 3 * spread):
        sizes = np.array([scales[name] for name in record.inputs])
        weakest = np.linalg.svd(gains * sizes / [[scales[name]] for name in fits])[2][-1] * sizes
        pairs = zip(record.inputs, weakest * np.sign(weakest[0] or 1), strict=True)
        moves = ", ".join(f'"{name}" = {move:.3g}' for name, move in pairs)
        yield (
            "the plant's weakest direction is not determined, and a controller inverts it. Test "
            f"again with a large multiple of together = {{ {moves} }} in [steptest]"
        )
