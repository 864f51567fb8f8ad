"""What every run must do, whatever its scenario expects: be stable, and come to rest."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.loop import Case, Loop, sample_at
from mimoloop.config.loop_part import (
    controlled_part,
    loop_at,
    non_critical_signals,
    part_for,
    verified_set,
)
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.signals import by_signal
from mimoloop.control.controller import Controller
from mimoloop.sim.acceptance.results import Run
from mimoloop.sim.acceptance.verdict import NO_DIVERGENCE, Check, flag
from mimoloop.sim.scenarios import metrics
from mimoloop.sim.scenarios.episodes import episodes, moves_a_disturbance
from mimoloop.sim.scenarios.lookup import find_case
from mimoloop.sim.scenarios.trace import Trace
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.closed_loop import ClosedLoop, is_stable
from mimoloop.stability.open_loop import OpenLoop

SWING = "lasting swing"

_LEAST_UPSET, _LEAST_MEASURED_UPSET = 0.01, 0.1  # of a scale


def with_linear_stability(loop: Loop, controller: Controller, runs: Sequence[Run]) -> list[Run]:
    """More checks on each run, since a mode may grow too slowly to show within a scenario."""
    flags, checked = {}, []
    for run in runs:
        if (case := (run.corner, run.draw)) not in flags:
            flags[case] = tuple(_stability(loop, controller, find_case(loop, *case)))
        checks = (*run.verdict.checks, *flags[case])
        doubt = run.verdict.doubt if all(check.passed for check in flags[case]) else ""
        checked.append(replace(run, verdict=replace(run.verdict, checks=checks, doubt=doubt)))
    return checked


def _stability(loop: Loop, controller: Controller, case: Case) -> Iterator[Check]:
    """Of every set of gains that could drive a valve."""
    what = "the linear loop is stable"
    whole, loop = loop, controlled_part(loop)
    yield flag(what, _is_stable(loop, controller.matched_to(loop), case))
    for name in (each.measurement for each in controller.matched_to(whole).limits):
        yield flag(f"{what} at the limit of {name}", _is_stable(whole, controller, case, name))
    for lost in non_critical_signals(loop):
        if (gains := verified_set(loop, controller, lost)) is not None:
            part = part_for(loop, gains)
            errors = compress(case.gain_errors, (a.name in gains.actuators for a in loop.actuators))
            stable = _is_stable(part, gains, replace(case, gain_errors=tuple(errors)))
            yield flag(f"{what} without {lost}", stable)


def _is_stable(loop: Loop, gains: Controller, case: Case, at_limit: str = "") -> bool:
    """At every place on its schedule, if it has one."""
    close = partial(LoopAtLimits, at_limits=[at_limit]) if at_limit else ClosedLoop
    return all(
        is_stable(OpenLoop(loop_at(loop, value), case), gains.gains_at(value), close)
        for value in (loop.schedule.models if loop.schedule else [0.0])
    )


def divergence_checks(trace: Trace, scenario: Scenario, judged: bool) -> Iterator[Check]:
    """The errors are scaled here. A plant that is left tripped may drift as it will."""
    loop, scales = trace.loop, trace.loop.measurement_scales
    free = np.array([not signal.has_setpoint for signal in loop.measurements])
    remains, parts = free | trace.remaining_at_end, episodes(loop, scenario)
    # One without a set point may go anywhere between its limits, but must not hunt around them.
    errors = np.where(free, trace.beyond_limits, trace.errors) / scales
    errors, step = np.where(remains, errors, 0.0), max(part.size for part in parts)
    since = trace.time >= min(parts[-1].start, trace.time[-1])
    fifths = np.array([metrics.swings(trace.time[since], error) for error in errors[since].T]).T

    if not trace.ends_tripped:
        late = np.abs(errors[9 * len(errors) // 10 :]).max(axis=0)
        large = remains & (late > 10 * (step or 1.0))
        runaway = ~np.isfinite(fifths[4]) | large & (fifths[4] > 1.1 * fifths[3])
        yield flag(NO_DIVERGENCE, not runaway.any())
    if not judged:
        return

    # What the sensors' own flaws may well cause is no fault of the controller's.
    noise, quanta = (
        by_signal(t, loop.measurements)
        for t in (loop.simulation.noise, loop.simulation.quantisation)
    )
    floor = float(np.max((8 * noise + 2 * quanta) / scales))
    # Feedforward may leave next to no error, which must not make the check any stricter.
    least = _LEAST_MEASURED_UPSET if moves_a_disturbance(loop, scenario) else _LEAST_UPSET
    upset = step or max(np.abs(np.nan_to_num(errors, posinf=0, neginf=0)).max(), least)
    allowed = max(2 * scenario.expect.band * upset, floor)
    swings = np.max([_hunting(stretch) for stretch in _stretches(trace, scenario, errors)], axis=0)
    if not trace.ends_tripped:
        swings = np.maximum(swings, fifths[4])
        growing = (fifths[4] > 1.5 * fifths[3]) & (fifths[3] > 1.5 * fifths[2])
        yield flag(
            "no error keeps growing", not np.any(growing & (fifths[4] > max(allowed / 20, floor)))
        )
    for signal, swing in compress(zip(loop.measurements, swings.tolist(), strict=True), remains):
        limit = significant(allowed * signal.scale, 3)
        yield Check(
            f"{SWING} of {signal.name}", swing * signal.scale, limit, signal.unit, asked=False
        )


def _stretches(trace: Trace, scenario: Scenario, errors: Array) -> Iterator[Array]:
    """The errors from each event, or end of one, to the next."""
    times = {t for e in scenario.events for t in (e.at, e.at + (e.duration or 0))}
    edges = (np.array([sample_at(trace.loop, t) for t in times]) - 0.5) * trace.loop.sample_time
    for first, end in pairwise(np.union1d(trace.time.searchsorted(edges), [0, len(errors)])):
        yield errors[first:end]


def _hunting(errors: Array) -> list[float]:
    return [metrics.hunting(error) for error in errors.T]
