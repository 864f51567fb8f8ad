"""The gains for one limit: its row c, and K and Ti.

While that is in control, c u follows its bound whatever K and Ti are. So the rest of the loop is a
single plant to them, and they are tuned as a PI: for the least IAE after a step in the limit and
after a load, with next to no overshoot, and within a peak of S in every case. They should also
leave the nominal loop damped while an actuator is at a limit too, unless that costs much.

The row is that of the steady gains, with which the loop rests where the set points lose least. But
keeping c u still has the other actuators undo each other's moves, and an ill-conditioned plant may
not bear that. Then c is what the actuators do within a shorter time, which favours the quick paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import part_for
from mimoloop.control.controller import Controller
from mimoloop.control.drift import free_moves
from mimoloop.control.overrides import Override
from mimoloop.errors import DesignError
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.analysis.step_response import step_weights
from mimoloop.tuner.limits.checks import stops_of
from mimoloop.tuner.limits.rest import integrating, row_gains
from mimoloop.tuner.search.bandwidth import CORNER_PEAK

_NOMINAL_PEAK, _HOPELESS_PEAK = 1.5, 20.0
_LIVELIEST = 10.0  # K, which is about the peak of Q over the least
_OVERSHOOT_PRICE = 15.0  # per cent of IAE, for each per cent
_PEAK_AT_A_STOP = 4.0  # more doubles the cost, and no stability trebles it
_TRAVEL = 2.0  # typical moves, that the actuators must be able to make within Ti
_NOISE_SHARE = 0.3  # of their rate, that noise may take
_HORIZONS = (1.0, 0.3, 0.1)  # of the plant's slowest time
_GOOD_ENOUGH = 2.0  # times that, for the IAE after a step
_WORTH_THE_OPTIMUM = 2.0  # times the cost, that the steady row may have
_GAINS, _RESET_TIMES, _TIMES = 41, 16, 120  # that are looked at


class _Tuned(NamedTuple):
    cost: float
    serves: bool
    override: Override


def override_for(
    cases: Sequence[OpenLoop], gains: Controller, name: str, slowest: float
) -> Override:
    """The first that serves well, or else the best. It may still be unstable, if all are."""
    tried = []
    for row in _rows(cases[0].loop, gains, name, slowest):
        tried.append(_tuned(cases, gains, name, row, slowest))
        if tried[-1].serves:
            return tried[-1].override
    best = min(tried, key=lambda each: each.cost)
    return (tried[0] if tried[0].cost <= _WORTH_THE_OPTIMUM * best.cost else best).override


def _rows(loop: Loop, gains: Controller, name: str, slowest: float) -> Iterator[Array]:
    """The steady one, and then quicker ones that are as long as it.

    Along the moves that the set points leave free they keep its direction, and so its optimum.
    """
    plant, names = loop.require_plant(), [each.name for each in loop.measurements]
    columns = [n for n, signal in enumerate(loop.actuators) if signal.name in gains.actuators]
    scales = np.array([loop.actuators[n].typical_move for n in columns])
    yield (effect := row_gains(loop, plant)[index := names.index(name), columns])
    free, steady, size = _free_moves(loop, gains), effect * scales, np.linalg.norm
    for horizon in _HORIZONS if len(columns) > 1 else ():
        row = plant.response(np.array([1 / (horizon * slowest) + 0j]))[0, index, columns].real
        quick, lasting = (row := row * scales) @ free, steady @ free
        share = size(quick) / size(lasting) if size(lasting) > 1e-9 * size(steady) else 0.0
        if (row := row + free @ (share * lasting - quick)).any():
            yield np.vectorize(significant)(row * size(steady) / size(row) / scales, 7)


def _tuned(
    cases: Sequence[OpenLoop], gains: Controller, name: str, row: Array, slowest: float
) -> _Tuned:
    loop, h = cases[0].loop, gains.sample_time
    grids, usual = _grids(loop, gains, name, row, slowest)
    k, ti = (each.ravel() for each in np.meshgrid(*grids))
    samples = np.unique(np.geomspace(1, 400 * slowest / h, _TIMES).round()) - 1

    start, worst = Override(name, row, usual, slowest), np.zeros((4, len(k)))
    gains = replace(gains, limits=(start,))
    for case in cases:
        figures = _figures(case, gains, [name], k, ti, samples)
        figures[0] /= _NOMINAL_PEAK if case is cases[0] else CORNER_PEAK
        if not (left := figures[0] < _HOPELESS_PEAK).any():
            return _Tuned(np.inf, False, start)
        k, ti, worst = k[left], ti[left], np.maximum(worst, figures)[:, left]
    excess, steps, loads, overshoot = worst
    costs = (
        np.sqrt(steps * loads) * (1 + _OVERSHOOT_PRICE * overshoot) * np.maximum(excess, 1) ** 20
    )
    for stop in stops_of(loop, gains) if len(gains.actuators) > 1 else ():
        peaks = _figures(cases[0], gains, [name, stop], k, ti, samples)[0]
        costs *= 1 + (peaks > _PEAK_AT_A_STOP) + np.isinf(peaks)
    n = costs.argmin()
    best = Override(name, row, significant(k[n], 3), significant(ti[n], 3))
    return _Tuned(costs[n], excess[n] < 1.05 and steps[n] * h < _GOOD_ENOUGH * slowest, best)


def _grids(
    loop: Loop, gains: Controller, name: str, row: Array, slowest: float
) -> tuple[tuple[Array, Array], float]:
    """Of K and of Ti, within what the actuators' rates can follow; and a usual K."""
    plant, index = loop.require_plant(), [each.name for each in loop.measurements].index(name)
    own = [signal for signal in loop.actuators if signal.name in gains.actuators]
    moves, rates = np.transpose([(each.typical_move, each.rate or np.inf) for each in own])
    h, scale, strength = gains.sample_time, loop.measurements[index].scale, np.abs(row) @ moves
    with np.errstate(divide="ignore", invalid="ignore"):  # the rate of c u, by the cheapest moves
        way = _cheapest_way(loop, gains, row * moves) * moves
        rate = abs(row @ way) / np.max(np.abs(way) / rates)
    usual, most, soonest = 1.0, _LIVELIEST, h
    if integrating(loop, plant)[index]:  # where a valve that lags behind makes a lasting swing
        usual, soonest = 1 / slowest, max(h, _TRAVEL * strength / rate)
        most = min(_LIVELIEST * max(strength / scale, usual), np.sqrt(rate / scale))
    if noise := loop.simulation.noise.get(name):  # or the set points' actuators would answer it
        most = min(most, max(_NOISE_SHARE * rate * h / noise, usual / 10))
    times = np.geomspace(soonest, max(40 * slowest, 10 * soonest), _RESET_TIMES)
    return (np.geomspace(min(usual, most) / 1000, most, _GAINS), times), min(usual, most)


def _cheapest_way(loop: Loop, gains: Controller, row: Array) -> Array:
    """In which the actuators answer this row. Both are in typical moves."""
    if (lasting := (free := _free_moves(loop, gains)).T @ row) @ lasting > 1e-12 * row @ row:
        return np.asarray(free @ lasting)
    return row


def _free_moves(loop: Loop, gains: Controller) -> Array:
    part = part_for(loop, gains)
    moves = [signal.typical_move for signal in part.actuators]
    return free_moves(row_gains(part, part.require_plant()) * moves)


def _figures(
    case: OpenLoop, gains: Controller, at_limits: list[str], k: Array, ti: Array, samples: Array
) -> Array:
    """For each K and Ti: the peak of S, both IAE, and the overshoot. Infinite if it is unstable."""
    try:
        closed, h = LoopAtLimits(case, gains, at_limits), gains.sample_time
    except (DesignError, np.linalg.LinAlgError):
        return np.full((4, len(k)), np.inf)
    frequencies, own = closed.swept.frequencies, gains.limits[0]
    plant, step = closed.from_bounds(frequencies)[:, 0], np.expm1(closed.laplace(frequencies) * h)
    # The first column is the loop that has just been swept, by which the others' poles are counted.
    k, ti = np.append(own.gain, k), np.append(own.reset_time, ti)
    s = 1 / (1 + plant * k * (1 + np.minimum(h / ti, 1) / step[:, None]))
    turns = np.round(np.angle(s[1:] / s[:-1]).sum(axis=0) / np.pi)
    peaks = np.where(closed.unstable_poles + turns - turns[0] == 0, np.abs(s).max(axis=0), np.inf)
    weights, widths = step_weights(frequencies * h, samples), np.gradient(samples)
    errors, moved = weights @ s.real, weights @ (plant * s).real / (abs(plant[0]) or 1.0)
    overshoot = np.maximum(-errors.min(axis=0), 0.0)
    return np.array([peaks, widths @ np.abs(errors), widths @ np.abs(moved), overshoot])[:, 1:]
