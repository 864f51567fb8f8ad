"""A first-order or an integrating fit of every element, from a grid of lags and delays."""

import math
from itertools import product

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.regression import (
    ABSENT,
    Fit,
    InitialState,
    Structure,
    Term,
    fitted,
    input_of,
)
from mimoloop.tuner.identification.responses import Dynamics, Form

_GRID_READINGS = 600


def initial_guess(data: Experiment, start: InitialState, form: Form = Form.FIRST) -> Fit:
    """The strongest element first; then each again, with the others in place."""
    few, order = data.thinned(_GRID_READINGS), list(range(len(data.inputs)))
    like = Term(Dynamics(form), start)
    fit = Fit(few, Structure((ABSENT,) * len(order), drift=form.integrates))
    guesses = [_from_grid(fit, index, like) for index in order]
    order.sort(key=lambda index: -guesses[index][0])
    for index in order:
        _, term = guesses[index] if index == order[0] else _from_grid(fit, index, like)
        fit = fitted(few, fit.structure.with_term(index, term), 1e-2)
    for index in order if len(order) > 1 else ():
        _, term = _from_grid(Fit(few, fit.structure.with_term(index, ABSENT)), index, like)
        again = fitted(few, fit.structure.with_term(index, term), 1e-2)
        fit = again if again.error < fit.error else fit
    if len(order) > 1:
        fit = min(fit, _all_alike(few, like), key=lambda each: each.error)
    return fitted(data, Structure(fit.structure.terms))


def _all_alike(data: Experiment, like: Term) -> Fit:
    """Inputs that mostly move together show only in their difference, and so only all at once."""
    shapes = product(_delays(data)[::8], _lags(data, like))
    terms = (like.with_dynamics(delay=delay, lag=lag) for delay, lag in shapes)
    fits = (Fit(data, Structure((term,) * len(data.inputs))) for term in terms)
    return fitted(data, min(fits, key=lambda each: each.error).structure, 1e-3)


def _delays(data: Experiment) -> Array:
    samples = data.span / data.interval
    return np.append(0, data.interval * np.geomspace(0.7, samples / 3, int(5 * math.log(samples))))


def _lags(data: Experiment, like: Term) -> Array:
    """An integrator is as a very long lag."""
    if like.dynamics.form.integrates:
        return np.array([100 * data.span])
    return np.geomspace(
        data.interval / 2, data.span / 2, 2 + int(math.log(data.span / data.interval))
    )


def _from_grid(others: Fit, index: int, like: Term) -> tuple[float, Term]:
    """The lag and the delay that explain most of what the others leave, and how much."""
    data, best = others.data, (-1.0, ABSENT)
    held, delays = input_of(data, index, like), _delays(data)
    step, age = held.latest(data.time - delays[:, None])
    for lag in _lags(data, like):
        rows = held.levels[step] - held.excitation(-1 / lag)[step] * np.exp(-age / lag)
        rows = data.weighted(rows)
        settling = others.beyond(data.weighted(np.exp((data.restarts[0] - data.time) / lag)))
        settling *= (like.start is InitialState.MOVING) / (np.linalg.norm(settling) + 1e-6)
        rows = others.beyond(rows - np.outer(rows @ settling, settling))
        lengths = np.einsum("ij,ij->i", rows, rows) + 1e-12 * np.ptp(held.levels) ** 2 + 1e-300
        explained = (rows @ others.residuals) ** 2 / lengths + (settling @ others.residuals) ** 2
        if explained.max() > best[0]:
            best = (explained.max(), like.with_dynamics(delay=delays[explained.argmax()], lag=lag))
    return best
