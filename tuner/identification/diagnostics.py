"""Why a model that fits should not be trusted."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from mimoloop.arrays import Array
from mimoloop.errors import InputError
from mimoloop.tuner.identification.collinearity import collinear_pairs
from mimoloop.tuner.identification.confidence import SIGMAS, Covariance
from mimoloop.tuner.identification.elements import FittedElement, FittedOutput
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.regression import Fit
from mimoloop.tuner.identification.responses import HeldInput

ARROW = " → "  # in a warning about one element

POOR_FIT, _WORSE_HELD_OUT = 60.0, 20.0
_QUICK = 10  # response times, within which a set point must make a tenth of its range


def main_element(
    record: Record, output: FittedOutput, scales: Mapping[str, float]
) -> FittedElement:
    """That of the input which moves the output most."""

    def effect(name: str) -> tuple[bool, float]:
        element = output.elements[name]
        return element.integrates, abs(element.gain.value) * scales[name]

    return output.elements[max(record.inputs, key=effect)]


def steady_gains(record: Record, outputs: Mapping[str, FittedOutput]) -> Array:
    """From the inputs at low frequency, where beside an integrator a lag has no say."""
    rows = [[output.elements[name] for name in record.inputs] for output in outputs.values()]
    return np.array(
        [[e.gain.value * (e.integrates == any(x.integrates for x in r)) for e in r] for r in rows]
    )


def collinearity_warnings(
    record: Record, inputs: Mapping[str, HeldInput], main: list[FittedElement]
) -> Iterator[str]:
    """Refuse inputs that are never apart for long enough to show what each does, or warn."""
    delay = max(element.delay.value if element.delay else 0.0 for element in main)
    response = delay + max(sum(lag.value for lag in element.lags) for element in main)
    for pair, longest in collinear_pairs(inputs, float(record.time[-1])):
        together = f"move together but for {longest:.3g} {record.time_unit} at a time"
        if longest < max(delay, response / 5):
            problem = f"{together}, so their effects cannot be told apart"
            remedy = "Record a test in which one moves by itself, and the plant has time to answer."
            raise InputError(record.source, pair, problem, remedy)
        if longest < response:
            yield f"{pair} {together}, so their gains may be far outside their intervals"


def fit_warnings(
    record: Record,
    outputs: Mapping[str, FittedOutput],
    closed: Collection[str],
    scales: Mapping[str, float],
) -> Iterator[str]:
    """Of feedback, of each doubtful element, and of a poor fit."""
    if closed:
        yield (
            "the data seem to come from a closed loop, since the outputs predict the moves of "
            f"{' and '.join(closed)}. The model may then be wrong, however well it fits: "
            "name the set points with --setpoints, or test in manual"
        )
    for name, output in outputs.items():
        yield from (f"{u}{ARROW}{name}: {e.doubt}" for u, e in output.elements.items() if e.doubt)
        main = main_element(record, output, scales)
        if main.doubt and not main.integrates and main.lags[0].high > np.ptp(output.time) / 2:
            yield f"if {name} integrates, as a level does, say so with --integrating"
        if output.fit < POOR_FIT:
            worst = output.time[np.argmax(np.abs(output.measured - output.fitted))] - record.time[0]
            yield (
                f"the fit of {name} is only {output.fit:.0f} %: noise, a sensor's fault or "
                f"something else moves it, most of all {worst:g} {record.time_unit} from the start"
            )
        elif output.held_out_fit is not None and output.held_out_fit < output.fit - _WORSE_HELD_OUT:
            yield f"the model of {name} predicts the end of the record poorly: the plant may change"


def slow_setpoints(
    setpoints: Mapping[str, HeldInput], main: Sequence[FittedElement]
) -> Iterator[str]:
    """A drifting load passes for the effect of a slow ramp, and the intervals do not show that."""
    response = max(sum(x.value for x in (*e.lags, e.delay) if x) for e in main)
    for name, held in setpoints.items():
        soon = held.levels[held.latest(held.times + _QUICK * response)[0]]
        if np.abs(soon - held.levels).max() < np.ptp(held.levels) / 10:
            yield f"{name} only creeps, so the model may be wrong however it fits: test with steps"


def weak_direction(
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
    own = slice(len(gains))  # without the disturbances
    variance = sum(row @ Covariance(fit).of_gains()[own, own] @ row for row, fit in each)
    if SIGMAS * math.sqrt(variance) > max(0.5, 3 * spread):
        sizes = np.array([scales[name] for name in record.inputs])
        weakest = np.linalg.svd(gains * sizes / [[scales[name]] for name in fits])[2][-1] * sizes
        pairs = zip(record.inputs, weakest * np.sign(weakest[0] or 1), strict=True)
        moves = ", ".join(f'"{name}" = {move:.3g}' for name, move in pairs)
        yield (
            "the plant's weakest direction is not determined, and a controller inverts it. Test "
            f"again with a large multiple of together = {{ {moves} }} in [steptest]"
        )
