"""The loops that limits and targets make. Like all verification, it knows nothing of the design.

Each set of gains must be stable in every case, with no limit in control and with each one alone.
Further combinations are only warned of, since the loop may never stay there: each limit with each
other and with each actuator at a limit, on the nominal plant; and those at which the loop or one
of its scenarios rests, in the cases in which it does.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import loop_at
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import Controller
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.closed_loop import is_stable
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner.analysis.detuning import least_detune_of
from mimoloop.tuner.analysis.step_response import step_weights
from mimoloop.tuner.analysis.verification import AtLimits, Passing
from mimoloop.tuner.limits.rest import rest_of, rests_in
from mimoloop.tuner.progress import Progress, counted


def verify_limits(loop: Loop, controller: Controller, progress: Progress) -> tuple[AtLimits, ...]:
    """Of a controller that is matched to the loop: every set, and all along a schedule."""
    if not loop.goals:
        return ()
    sets = [controller, *(each for each in controller.sets if each.without)]
    values = list(loop.schedule.models) if loop.schedule else [0.0]
    jobs = [(gains, value) for gains in sets for value in values]
    found: dict[object, AtLimits] = {}
    for gains, value in counted(progress, "verifying the limits", jobs, len(jobs)):
        fixed = replace(loop_at(loop, value), scenarios=loop.scenarios)
        own = replace(gains.gains_at(value), without=gains.without)
        for each in checks_of(fixed, own, with_figures=not gains.without):
            if each.required and not each.unstable_in:
                each = replace(each, least_detune=_least_detune(fixed, own, each.signals))
            if each.unstable_in and loop.schedule:
                each = replace(
                    each, unstable_in=f"{loop.schedule.where(value)}, {each.unstable_in}"
                )
            key, each = (gains.without, each.signals), replace(each, without=gains.without)
            least = max(found.get(key, each).least_detune, each.least_detune)
            found[key] = replace(max(found.get(key, each), each, key=_badness), least_detune=least)
    return tuple(found.values())


def checks_of(loop: Loop, gains: Controller, with_figures: bool = False) -> Iterator[AtLimits]:
    """Of fixed gains. Those that must pass come first."""
    cases, limited = open_loops(loop), [each.measurement for each in gains.limits]
    for signals in [(), *((name,) for name in limited)]:
        found = AtLimits(signals, _unstable_in(cases, gains, signals), required=True)
        if signals and with_figures and found.unstable_in is None:
            peaks, passing = zip(*(_figures(case, gains, *signals) for case in cases), strict=True)
            found = replace(found, peak=max(peaks), passing=max(passing, key=lambda p: p.by))
        yield found

    stops, visited = (
        stops_of(loop, gains),
        {} if gains.without else _visited(loop, bool(gains.targets)),
    )
    further: list[tuple[str, ...]] = [
        *combinations(limited, 2),
        *((each, stop) for each in limited for stop in stops),
    ]
    further += [(stop,) for stop in stops if gains.targets]
    for signals in dict.fromkeys([*visited, *further]):
        if set(gains.actuators) - set(signals):  # or nothing moves
            there = _unstable_in([cases[n] for n in visited.get(signals, ())], gains, signals)
            nominal = None if there else _unstable_in(cases[:1], gains, signals)
            yield AtLimits(signals, there or nominal, visited=there is not None)


def stops_of(loop: Loop, gains: Controller) -> list[str]:
    """The actuators that these gains can take to a limit, and keep there."""
    return [each.name for each in loop.actuators if each.name in gains.actuators and each.has_range]


def _visited(loop: Loop, has_targets: bool) -> dict[tuple[str, ...], list[int]]:
    """The combinations of limits at which the loop or a scenario rests, each with its cases."""
    found: dict[tuple[str, ...], set[int]] = defaultdict(set)
    measurements = {signal.name for signal in loop.measurements}
    for changes in [{}, *(each for scenario in loop.scenarios for each in rests_in(scenario))]:
        for number, case in enumerate(loop.cases()):
            signals = tuple(rest_of(loop, case, changes).held_by)
            limits = measurements.intersection(signals)
            if len(signals) > bool(limits) and (limits or has_targets):
                found[signals].add(number)
    return {signals: sorted(numbers) for signals, numbers in found.items()}


def _unstable_in(
    cases: Sequence[OpenLoop], gains: Controller, signals: Sequence[str]
) -> str | None:
    close = partial(LoopAtLimits, at_limits=signals)
    return next((case.name for case in cases if not is_stable(case, gains, close)), None)


def _least_detune(loop: Loop, gains: Controller, signals: Sequence[str]) -> float:
    close = partial(LoopAtLimits, at_limits=signals)
    return max(least_detune_of(close(case, gains), case, gains, close) for case in open_loops(loop))


def _figures(case: OpenLoop, gains: Controller, name: str) -> tuple[float, Passing]:
    """The peak of this measurement's own S, and the upset that takes it farthest past its limit.

    That is a typical step in a disturbance or, without a model of those, a load on an actuator.
    """
    loop, closed = case.loop, LoopAtLimits(case, gains, [name])
    frequencies, h, own = closed.swept.frequencies, loop.sample_time, int(closed.limited[0])
    s, upsets = closed.laplace(frequencies), closed.from_upsets(frequencies)
    causes: Sequence[Signal] = loop.actuators
    steps = np.array([signal.typical_move for signal in loop.actuators])
    effects = case.response(s) * steps / loop.actuator_scales
    if (model := loop.disturbance_model) is not None:
        causes, steps = loop.disturbances, np.array([signal.scale for signal in loop.disturbances])
        effects = model.scaled(1 / loop.measurement_scales, steps).response(s)
    samples = np.unique(np.geomspace(1, 30 * case.slowest_time / h, 300).round())
    moves = np.abs(step_weights(frequencies * h, samples) @ (upsets @ effects)[:, 0].real).max(
        axis=0
    )
    n, by = int(moves.argmax()), float(moves.max()) * loop.measurements[own].scale
    return float(np.abs(upsets[:, 0, own]).max()), Passing(causes[n].name, float(steps[n]), by)


def _badness(found: AtLimits) -> tuple[bool, bool, float]:
    return found.unstable_in is not None, found.visited, found.peak or 0.0
