"""Choosing each element's form, the initial state and a drift, by what the data can prove.

It starts from first order at rest. A feature is added, and later kept, only if its likelihood ratio
is significant. That ratio counts independent samples and not rows, and a misfit that wanders, as a
nonlinear plant's does, has few. Otherwise spare parameters would absorb it, and spoil the gains.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mimoloop.tuner.identification.confidence import gains_of
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.initial_guess import initial_guess
from mimoloop.tuner.identification.regression import (
    ABSENT,
    DAMPINGS,
    Fit,
    InitialState,
    Structure,
    Term,
    fitted,
)
from mimoloop.tuner.identification.responses import Form

MAX_READINGS = 100_000  # of each output, in the final fit
MAX_DECIMATED = 3000  # in choosing the forms

_NEGLIGIBLE = 3e-4  # of the output's own spread: no feature is worth less
_MANY = 50  # independent samples, from which on the richer fit's own noise is believed
_OVERWHELMING = 100  # times less squared error, which no wandering misfit explains
_WEAK = 0.2  # of the main element's effect: as little as the main one's nonlinearity may have
_SIMPLER = {
    Form.SECOND_LEAD: (Form.FIRST, Form.SECOND),
    Form.SECOND: (Form.FIRST,),
    Form.INTEGRATING_LEAD: (Form.INTEGRATING, Form.INTEGRATING_LAG),
    Form.INTEGRATING_LAG: (Form.INTEGRATING,),
}


def best_fit(data: Experiment, integrates: bool, closed: bool = False) -> Fit:
    """With the forms that a small stand-in for the data selects.

    In a loop that is `closed`, fewer initial states are tried: behind a long dead time, one could
    pass for the answer to a set point. Such a loop also hides more of an integrator.
    """
    few = data.decimated(MAX_DECIMATED)
    return refitted(data, _selected(few, integrates, closed).structure)


def refitted(data: Experiment, structure: Structure) -> Fit:
    """With these forms, and as exactly as is of use."""
    return fitted(data.thinned(MAX_READINGS), structure, 1e-7)


def _selected(data: Experiment, integrates: bool, closed: bool) -> Fit:
    """The simplest fit that no richer one beats. An output may be known to integrate."""
    fit = (
        _grown(initial_guess(data, InitialState.AT_REST, Form.INTEGRATING))
        if integrates
        else _fit_any_initial_state(data, closed)
    )
    fit = _pruned(_with_shortest_delays(fit))
    for index, estimate in enumerate(gains_of(fit)):
        form, weak = fit.structure.terms[index].dynamics.form, np.argmax(fit.strengths) != index
        if weak and estimate.is_vague and not (form is Form.NONE or form.integrates):
            fit = fitted(data, fit.structure.with_term(index, tied(fit, index)))
    return fit


def _fit_any_initial_state(data: Experiment, closed: bool) -> Fit:
    """From rest; or, if that leaves more than noise, from another state or with integrators."""
    fit = at_rest = initial_guess(data, InitialState.AT_REST)
    if not closed and any(held.first for held in data.inputs):
        cold = fitted(data, fit.structure.starting(InitialState.FROM_ZERO), 1e-2)
        if cold.error < 2 * fit.error:
            cold = min(
                cold, initial_guess(data, InitialState.FROM_ZERO), key=lambda each: each.error
            )
            fit = cold if 2 * cold.error < fit.error or evidence(fit, cold) > 0 else fit
    simple, fit = fit, _grown(fit)
    if fit.noise.slow:
        moving = fitted(data, fit.structure.starting(InitialState.MOVING), 1e-3)
        if not closed:
            anew = initial_guess(data, InitialState.MOVING)
            moving = anew if anew.error < 1.5 * moving.error else moving
        if not (closed and _is_slow(moving)):
            moving = _grown(moving)
            fit = moving if evidence(fit, moving) > 0 else fit
    if (slow := _is_slow(simple)) or _is_slow(at_rest) or closed:
        level = initial_guess(data, InitialState.AT_REST, Form.INTEGRATING)
        if level.error < 2 * simple.error:
            # With a lag and a zero, an integrator can pass for any element.
            level, most = (_grown(level), 1.1) if slow else (level, 1.0)
            if level.error < most * fit.error and evidence(level, fit) < 0:
                return level
    return fit


def _is_slow(fit: Fit) -> bool:
    return any(term.dynamics.lag > fit.data.span / 10 for term in fit.structure.terms)


def evidence(simpler: Fit, richer: Fit) -> float:
    """Above zero if the richer fit is better than chance makes one about once in a thousand."""
    count, threshold = len(richer.residuals), _threshold(simpler, richer)
    floor = count * richer.data.readings.var() * _NEGLIGIBLE**2
    ratio = math.log((simpler.error + floor) / (richer.error + floor))
    if count * ratio < threshold or simpler.error - richer.error < floor:
        return -threshold
    samples = min((richer.error + floor) / _variance(richer, simpler), count)
    if samples < _MANY and ratio < math.log(_OVERWHELMING):
        samples = min(samples, simpler.error / _variance(simpler, richer))
    return samples * ratio - threshold


def _threshold(simpler: Fit, richer: Fit) -> float:
    return 8.0 + 3.0 * max(richer.size - simpler.size, 1)


def _variance(fit: Fit, other: Fit) -> float:
    """Of the fit's noise, in the direction in which the other differs from it."""
    change = (fit.residuals - other.residuals)[None]
    return float(fit.noise.covariance(fit.data.time, change).item() / np.sum(change**2))


def plausible_alternatives(fit: Fit, index: int) -> Iterator[Fit]:
    """Richer forms of an element that are not proven, though Akaike's criterion prefers them."""
    for term in _other_forms(fit.structure.terms[index], fit.data):
        other = fitted(fit.data, fit.structure.with_term(index, term), 1e-4)
        gain, price = fit.error - other.error, 2 * max(other.size - fit.size, 1)
        if gain > 0 and gain > price * _variance(fit, other) and _no_more_at_bounds(other, fit):
            yield other


def _grown(fit: Fit) -> Fit:
    data = fit.data
    for _ in range(3):
        fit = before = _with_bounded_lags(fit)
        for index in np.argsort(fit.strengths)[::-1].tolist():
            others = _other_forms(fit.structure.terms[index], data)
            fit = _best(fit, [fit.structure.with_term(index, term) for term in others])
        if fit.noise.slow:
            terms = [[term, *_other_forms(term, data)][-1] for term in fit.structure.terms]
            together = [replace(fit.structure, terms=tuple(terms))] * (len(terms) > 1)
            drifting = not (fit.structure.drift or fit.structure.integrates)
            fit = _best(fit, together + [replace(fit.structure, drift=True)] * drifting)
        if fit is before:
            break
    return fitted(data, fit.structure)


def _best(fit: Fit, structures: Sequence[Structure]) -> Fit:
    tried = (fitted(fit.data, each, 1e-3) for each in structures)
    scored = [(evidence(fit, each), each) for each in tried if _no_more_at_bounds(each, fit)]
    return max([(0.0, fit), *scored], key=lambda pair: pair[0])[1]


def _no_more_at_bounds(other: Fit, fit: Fit) -> bool:
    same_kind = other.structure.integrates == fit.structure.integrates
    return same_kind and _at_bounds(other) <= _at_bounds(fit)


def _at_bounds(fit: Fit) -> int:
    """How many elements only their bounds keep from being absurd."""
    return sum(
        ("lag" in form.shape and lag > 0.95 * fit.data.span)
        or ("damping" in form.shape and damping < 1.05 * DAMPINGS[0])
        for form, _, lag, damping in (term.dynamics for term in fit.structure.terms)
    )


def _with_shortest_delays(fit: Fit) -> Fit:
    """Where a test repeats itself, a dead time that is a whole round longer fits nearly as well."""
    for index, held in enumerate(fit.data.inputs):
        term, holds = fit.structure.terms[index], np.diff(held.times[1:])
        if 1 < len(holds) < len(fit.data.time) / 10 and term.dynamics.delay > holds.max():
            short = term.with_dynamics(delay=term.dynamics.delay % float(np.median(holds)))
            other = fitted(fit.data, fit.structure.with_term(index, short))
            fit = other if evidence(other, fit) < 0 else fit
    return fit


def _with_bounded_lags(fit: Fit) -> Fit:
    """A lag over half the record is an integrator, or is not known unless the data prove it.

    Only an output whose main element is so slow can integrate.
    """
    data, terms, main = fit.data, fit.structure.terms, int(np.argmax(fit.strengths))
    slow = [
        index
        for index, (dynamics, _, tie) in enumerate(terms)
        if dynamics.lag > data.span / 2 and not (dynamics.form.integrates or tie)
    ]
    structure = fit.structure
    if slow and (main in slow or structure.integrates):
        for index in slow:
            structure = structure.with_term(
                index, terms[index].with_dynamics(form=Form.INTEGRATING)
            )
        other = fitted(data, structure, 1e-3)
        return other if other.error < fit.error and _at_bounds(fit) else fit
    for index in slow:
        structure = structure.with_term(index, tied(fit, index))
    other = fitted(data, structure, 1e-3) if slow else fit
    return fit if evidence(other, fit) > 0 else other


def tied(fit: Fit, index: int) -> Term:
    """A first-order element on the time scale of the output's main one."""
    terms = fit.structure.terms
    main = terms[int(np.argmax(fit.strengths))]
    delay, lag = main.dynamics.delay, main.dynamics.lag * ("lag" in main.dynamics.form.shape)
    scale = max(lag, delay, fit.data.interval)
    own = terms[index].with_dynamics(form=Form.FIRST, delay=delay, lag=scale)
    return own._replace(start=main.start, tie=scale)


def _other_forms(term: Term, data: Experiment) -> Iterator[Term]:
    """The richest comes last."""
    form, delay, lag, _ = term.dynamics
    if form.integrates:
        yield term.with_dynamics(form=Form.FIRST, lag=data.span / 20)
        for other in (Form.INTEGRATING_LAG, Form.INTEGRATING_LEAD):
            yield term.with_dynamics(form=other, delay=delay / 2, lag=max(delay / 2, data.interval))
    elif term.tie is None and form is not Form.NONE:
        if form is Form.FIRST:
            shift = min(delay / 2, lag / 2)
            shape = {"delay": delay - shift, "lag": lag + shift, "damping": 1.1}
            yield term.with_dynamics(form=Form.SECOND, **shape)
        else:
            yield term.with_dynamics(form=Form.SECOND_LEAD)
        yield term.with_dynamics(form=Form.SECOND_LEAD, delay=delay / 2, lag=1.3 * lag, damping=1.3)


def _pruned(fit: Fit) -> Fit:
    def take(structure: Structure) -> bool:
        nonlocal fit
        simpler = fitted(fit.data, structure)
        if taken := evidence(simpler, fit) < 0:
            fit = simpler
        return taken

    if any(term.start is InitialState.MOVING for term in fit.structure.terms):
        take(fit.structure.starting(InitialState.AT_REST))
    if fit.structure.drift:
        take(replace(fit.structure, drift=False))
    for index in np.argsort(fit.strengths).tolist():
        term = fit.structure.terms[index]
        forms = _SIMPLER.get(term.dynamics.form, ())
        any(take(fit.structure.with_term(index, term.with_dynamics(form=form))) for form in forms)
        without = fitted(fit.data, fit.structure.with_term(index, ABSENT))
        fit = fit if _has_effect(fit, without, index) else without
    return fit


def _has_effect(fit: Fit, without: Fit, index: int) -> bool:
    """A strong effect is no surprise, so it need only stand out from the noise or the misfit."""
    steady = np.abs(fit.gains) * [np.ptp(held.levels) for held in fit.data.inputs]
    if all(effects[index] < _WEAK * max(effects) for effects in (fit.strengths, steady)):
        return evidence(without, fit) > 0
    loss = without.error - fit.error
    return loss > fit.error or (
        loss > 0 and loss > _threshold(without, fit) * _variance(fit, without)
    )
