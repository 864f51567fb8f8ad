"""A fit without the bias of feedback, by instrumental variables.

In y = G u + v, feedback makes u depend on v, and least squares takes part of v for an effect of u.
With the instrument û, which is free of v, and a first model Ĝ,

    y − Ĝ (u − û) ≈ G û + v

is an experiment in open loop, which the ordinary fit can take. Repeating that ends where the
residual y − Ĝ u is orthogonal to every effect of û. Each round also weights the fit by the noise
that the last one has left, since a slow disturbance would otherwise hide the small steps.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array, filled
from mimoloop.errors import DesignError
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.feedback import inputs_under_feedback
from mimoloop.tuner.identification.instruments import (
    caused_parts,
    in_modes,
    setpoint_moves,
    starts_off_target,
    without_feedback,
)
from mimoloop.tuner.identification.noise import Noise
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.regression import Fit, background
from mimoloop.tuner.identification.responses import HeldInput
from mimoloop.tuner.identification.selection import best_fit, refitted
from mimoloop.tuner.progress import Progress

_CHOOSING, _MOST_ROUNDS, _SETTLED = (0, 2), 12, 3e-3  # the rounds that choose the forms
_LEVELS = 2000  # in an instrument's range. Being free of noise, it then changes in few rows
_NOISE_READINGS = 20_000
_FIRST_GUESS = 6  # response times in a record


def is_closed_loop(record: Record) -> bool:
    """Whether it has set points, and a controller moves its inputs."""
    if not record.setpoints:
        return False
    moved = np.any([np.diff(filled(each)) != 0 for each in record.inputs.values()], axis=0)
    if not (moved := moved & ~without_feedback(record)[1:]).any():
        return False
    if len(record.modes):
        return bool(
            (moved & in_modes(record, Mode.AUTO)[1:]).any() or inputs_under_feedback(record)
        )
    return bool(setpoint_moves(record) or inputs_under_feedback(record))


def closed_loop_fits(
    record: Record, data: list[Experiment], integrating: Collection[str], progress: Progress
) -> list[Fit]:
    """One for each output. Its inputs are the instruments, and its readings are made to suit."""
    time, manual = np.asarray(record.time, float), without_feedback(record)
    every = {n: u.first + u.at(time) for n, u in zip(record.causes, data[0].inputs, strict=True)}
    inputs = {name: every[name] for name in record.inputs}
    moves = setpoint_moves(record)
    _require_moves(record, moves, [n for n, u in inputs.items() if np.diff(u)[manual[1:]].any()])
    causes = [*moves.values(), *(every[name] for name in record.disturbances)]
    causes += starts_off_target(record, moves)

    fits: list[Fit] = []
    for number in range(_MOST_ROUNDS):
        progress(f"fitting in closed loop, round {number + 1}")
        upsets = [each.readings - fit.effect(each) for fit, each in zip(fits, data, strict=False)]
        spread = [_at(time, each.time, upset) for each, upset in zip(data, upsets, strict=False)]
        parts = caused_parts(time, inputs, causes, spread, manual)
        held = [_held(time, parts[name], u) for name, u in zip(parts, data[0].inputs, strict=False)]
        opened = [replace(each, inputs=(*held, *each.inputs[len(held) :])) for each in data]
        if before := fits:
            opened = list(map(_without_feedback, opened, fits, upsets))
        else:
            opened = list(map(_without_drifts, opened))
        fits = [refitted(each, fit.structure) for each, fit in zip(opened, before, strict=False)]
        if number in _CHOOSING:
            each_output = zip(record.outputs, opened, strict=True)
            anew = [best_fit(each, name in integrating, closed=True) for name, each in each_output]
            fits = list(map(_unless_astray, anew, fits or anew))
        if number > _CHOOSING[-1] and all(map(_has_settled, before, fits)):
            break
    return fits


def unexplained(fit: Fit, data: Experiment) -> Array:
    """What is left of these real readings, beside the model's answer to the set points alone."""
    errors = data.readings - fit.effect(replace(data, inputs=fit.data.inputs))
    start = [  # how the plant was moving then
        np.exp(-np.maximum(data.time - data.time[0] - delay, 0) / lag)
        for form, delay, lag, _ in (term.dynamics for term in fit.structure.terms)
        if "lag" in form.shape
    ]
    offsets = np.vstack([background(data, fit.structure), *start]).T
    return np.asarray(errors - offsets @ np.linalg.lstsq(offsets, errors)[0])


def _unless_astray(anew: Fit, carried_on: Fit) -> Fit:
    return carried_on if anew.error > 2 * carried_on.error else anew


def _has_settled(before: Fit, fit: Fit) -> bool:
    return bool(
        np.ptp([before.strengths, fit.strengths], axis=0).max() <= _SETTLED * max(fit.strengths)
    )


def _require_moves(record: Record, setpoints: Collection[str], by_hand: Collection[str]) -> None:
    if len(setpoints) + len(by_hand) >= len(record.inputs):
        return
    still = " and ".join(name for name in record.setpoints if name not in setpoints)
    problem = (
        f"the set point of {still} never moves in auto" if still else "there are too few set points"
    )
    raise DesignError(
        f"{record.source}: {problem}, so a fit could only mirror the controller, and no model is "
        "written. It takes a moving set point for each actuator: `mimoloop steptest --closed-loop` "
        "moves them. Or test in manual."
    )


def _without_feedback(data: Experiment, fit: Fit, upset: Array) -> Experiment:
    """G û + v, with the weighting that v asks for."""
    data = replace(data, readings=upset + fit.effect(data))
    few = Fit(data.thinned(_NOISE_READINGS), fit.structure)
    return replace(data, weighting=few.noise.as_weighting(few.data.interval, fit.response_time))


def _without_drifts(data: Experiment) -> Experiment:
    """Before the noise is known. Slow moves of the inputs are much alike, and mislead a search."""
    drift = Noise(white=1e-12, slow=1.0, time_constant=data.span / 10)
    return replace(data, weighting=drift.as_weighting(data.interval, data.span / _FIRST_GUESS))


def _at(time: Array, own_time: Array, values: Array) -> Array:
    spread = np.full(len(time), np.nan)
    spread[np.searchsorted(time, own_time)] = values
    return spread


def _held(time: Array, values: Array, like: HeldInput) -> HeldInput:
    """As changes from where the real input begins."""
    step = (np.ptp(values) or 1.0) / _LEVELS
    levels = step * np.round((values - like.first) / step)
    moved = np.append(True, np.diff(levels) != 0)
    return HeldInput(np.append(time[0], time[moved]), np.append(0.0, levels[moved]), like.first)
