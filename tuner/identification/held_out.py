"""How well a model of the first three quarters of a record predicts the last."""

from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.identification.closed_loop import unexplained
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.regression import Fit, fitted
from mimoloop.tuner.identification.selection import MAX_READINGS

_TRAINING = 0.75  # of the readings
_QUIET, _HINDSIGHT = 0.1, 2.0


class HeldOut(NamedTuple):
    """`fit` is in per cent. An upset can spoil that, while the moves are still predicted well.

    `evidence` says whether they are: by how many standard errors the predicted moves stand out from
    the noise in the readings. It is zero if a model with no effect at all would do better.
    """

    fit: float
    evidence: float


def percent(errors: Array, data: Experiment) -> float:
    """100 is exact, and 0 is no better than the mean."""
    return float(100 * (1 - np.sqrt(np.mean(errors**2)) / data.readings.std()))


def held_out(fit: Fit, real: Experiment, closed: bool) -> HeldOut | None:
    """Each input must have shown its effect by the cut, and something must happen after it."""
    data = fit.data
    early = data.time < (cut := data.time[int(_TRAINING * len(data.time))])
    for held, (dynamics, *_) in zip(data.inputs, fit.structure.terms, strict=True):
        first_move = held.times[np.argmax(np.abs(held.levels) > 0.1 * closed * np.ptp(held.levels))]
        if first_move + dynamics.delay + dynamics.lag * bool(dynamics.poles) > cut:
            return None
    if early.sum() < 10 * fit.size or data.restarts[-1] > cut:
        return None
    if all(held.times[-1] < cut - data.span / 20 for held in data.inputs):
        return None
    trained, late = fitted(data.only(early), fit.structure), data.only(~early)
    if closed:
        real = real.thinned(MAX_READINGS)
        share = percent(unexplained(trained, real)[~early], real)
    else:
        share = percent(late.readings - trained.predict(late), data)
    if (effect := fit.effect(data))[~early].std() < _QUIET * effect.std():
        return HeldOut(share, _evidence(fit, data) / _HINDSIGHT)  # the end has no move to predict
    return HeldOut(share, _evidence(trained, late))


def _evidence(trained: Fit, late: Experiment) -> float:
    """Whatever level and drift the readings have there."""
    trend = late.weighted(np.array([np.ones(len(late.time)), late.time - late.time[0]]))
    both = late.weighted(np.array([trained.effect(late), late.readings]))
    moves, readings = both - np.linalg.lstsq(trend.T, both.T)[0].T @ trend
    if not 0 < moves @ moves < 2 * moves @ readings:
        return 0.0
    return float(
        moves @ readings / np.sqrt(trained.noise.covariance(late.time, moves[None]).item())
    )
