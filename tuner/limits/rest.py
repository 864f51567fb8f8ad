"""Where a loop comes to rest. The order is the law's: limits, set points, and then targets."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices, Mask, rank, significant
from mimoloop.config.goals import as_arrays
from mimoloop.config.loop import NOMINAL, AnyPlant, Case, Loop
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.signals import by_signal
from mimoloop.control.drift import free_moves
from mimoloop.control.row_projection import RowProjection
from mimoloop.roles import Suffix

_STIFF, _TARGET, _TIE = 1e5, 1e-4, 1e-8  # weights, beside the set points'
_SURE = 5e-3  # of a scale


@dataclass(frozen=True)
class Rest:
    """Each signal's value; NaN where the plant and the loop file do not say.

    `held_by` has "low" or "high" for each signal that is at such a limit, or beyond it.
    """

    values: Mapping[str, float]
    held_by: Mapping[str, str]


def integrating(loop: Loop, plant: AnyPlant) -> Mask:
    """Which measurements do."""
    s = _near_zero(loop, plant)
    near, nearer = (np.abs(plant.response(each)[0]).max(axis=1) for each in (2 * s, s))
    return np.asarray(nearer > 1.5 * near)


def row_gains(loop: Loop, plant: AnyPlant) -> Array:
    """Each measurement's steady gains; or its slopes, if it integrates."""
    gains = _at_rest(loop, plant, plant.response(_near_zero(loop, plant))[0].real)
    sizes = np.abs(gains) * loop.actuator_scales
    felt = sizes > 1e-6 * sizes.max(axis=1, keepdims=True)
    return np.where(felt, np.vectorize(significant)(gains, 7), 0.0)


def rest_of(loop: Loop, case: Case, changes: Mapping[str, float] | None = None) -> Rest:
    """In this case. The `changes` are as `rests_in` gives them.

    Where freedom is left, the gains and the past decide. That shows by leaning to opposite sides.
    """
    problem = _Problem(loop, case, changes or {})
    (first, sides), (second, others) = problem.solved(+1), problem.solved(-1)
    names, scales = zip(*((signal.name, signal.scale) for signal in loop.signals), strict=True)
    values = np.where(np.abs(first - second) / scales < _SURE, (first + second) / 2, np.nan)
    digits = (2 - math.floor(math.log10(scale)) for scale in scales)  # which are sure
    each = zip(names, values.tolist(), digits, strict=True)
    held = zip(names, sides * (sides == others), strict=True)
    return Rest(
        {name: round(x, n) + 0.0 for name, x, n in each},
        {name: "low" if side < 0 else "high" for name, side in held if side},
    )


class _Problem:
    """The law's own projection, between the scaled signals, with the true gains of a case."""

    def __init__(self, loop: Loop, case: Case, changes: Mapping[str, float]) -> None:
        self._loop, plant, signals = loop, loop.plant_of(case), loop.measurements
        sizes = loop.measurement_scales
        self._ramps = integrating(loop, plant)
        self._gain = row_gains(loop, plant) * loop.actuator_scales / sizes[:, None]
        self._offset = _at_rest(loop, plant, _loads(loop, case, changes)[:, None])[:, 0] / sizes
        moved = {name: changes.get(name, goal.value) for name, goal in loop.goals.items()}
        self._goals = as_arrays(moved, signals, loop.actuators)
        steps = [changes.get(signal.name + Suffix.SETPOINT, 0.0) for signal in signals]
        self._setpoints = np.add([signal.initial_setpoint for signal in signals], steps)
        self._priorities = np.array([signal.priority for signal in signals])
        self._y0, self._u0 = np.split(np.array([s.nominal for s in loop.signals]), [len(signals)])

    def solved(self, leaning: int) -> tuple[Array, Indices]:
        """Each signal's value, and the side of any limit that holds it."""
        loop, gain, (low, high, _) = self._loop, self._gain, self._goals
        scales, lengths = loop.actuator_scales, np.linalg.norm(gain, axis=1) + 1e-300
        metric, wanted, least = self._unlimited(leaning)
        stiffness = (self._priorities * lengths) ** 2 + 1e-18
        limited = np.isfinite(low) | np.isfinite(high)
        ranks = np.clip(stiffness / stiffness[limited].min(initial=np.inf), 1, 1e4)
        weights = _STIFF * least * ranks / np.maximum(lengths, 1e-9) ** 2
        lowest, highest = (
            [*(own - self._u0) / scales, *self._aim(limits)]
            for own, limits in zip(loop.actuator_limits, (low, high), strict=True)
        )
        projection = RowProjection.of(metric, gain, weights)
        moves, sides = projection.nearest(wanted.tolist(), lowest, highest, [0] * len(lowest))
        stops, pressing = np.split(np.array(sides), [len(scales)])
        effects = gain @ moves + self._offset
        level = np.where(pressing > 0, high, np.where(pressing < 0, low, self._setpoints))
        level = np.where(np.abs(effects) < _SURE * lengths, level, np.nan)
        y = np.where(self._ramps, level, self._y0 + loop.measurement_scales * effects)
        return np.append(y, self._u0 + scales * moves), np.append(pressing, stops)

    def _unlimited(self, leaning: int) -> tuple[Array, Array, float]:
        """The metric, the best moves, and the least cost of a move that the set points feel."""
        controlled, targets = ~np.isnan(self._setpoints), self._goals.targets
        weighted = (self._priorities[:, None] * self._gain)[controlled]
        costs = np.linalg.svd(weighted, compute_uv=False) ** 2
        least = max(costs[rank(weighted) - 1], 1e-5 * costs[0])
        metric = weighted.T @ weighted + least * np.diag(_TARGET * ~np.isnan(targets) + _TIE)
        free = free_moves(np.vstack([weighted, np.eye(len(targets))[~np.isnan(targets)]]))
        far = leaning * free @ np.geomspace(100, 60, free.shape[1])
        aims = np.nan_to_num((targets - self._u0) / self._loop.actuator_scales)
        pull = weighted.T @ (self._priorities * self._aim(self._setpoints))[controlled]
        return (
            metric,
            np.linalg.solve(metric, pull + least * (_TARGET * aims + _TIE * far)),
            least,
        )

    def _aim(self, values: Array) -> Array:
        """What the gain must make of the moves. A level rests only while it has no slope."""
        scaled = (values - self._y0) / self._loop.measurement_scales
        return np.where(self._ramps & np.isfinite(values), 0.0, scaled) - self._offset


def rests_in(scenario: Scenario) -> Iterator[dict[str, float]]:
    """What it has changed, after each of its events: loads, set points, limits and targets.

    Loads and set points have their changes, and goals their new values. Names are a recording's.
    """
    events = sorted(scenario.events, key=lambda event: event.at)
    ends = [event.at + event.duration for event in events if event.load and event.duration]
    for time in sorted({*(event.at for event in events), *ends}):
        changes: dict[str, float] = defaultdict(float)
        for event in (event for event in events if event.at <= time):
            lasts = time < event.at + (event.duration or np.inf)
            for name, size in (event.load or {}).items():
                changes[name] += size * lasts
            for name, size in (*(event.step or {}).items(), *(event.ramp or {}).items()):
                changes[name + Suffix.SETPOINT] += size
            changes |= event.goals
        yield changes


def _near_zero(loop: Loop, plant: AnyPlant) -> ComplexArray:
    return np.array([1e-9 / max(plant.slowest_time, loop.sample_time) + 0j])


def _at_rest(loop: Loop, plant: AnyPlant, effects: Array) -> Array:
    """Effects on the measurements near zero frequency: as slopes, for those that integrate."""
    s = _near_zero(loop, plant)[0].real
    return np.asarray(np.where(integrating(loop, plant), s, 1.0)[:, None] * effects)


def _loads(loop: Loop, case: Case, sizes: Mapping[str, float]) -> Array:
    """Their effect on the measurements, just above zero frequency."""
    s, local = _near_zero(loop, loop.base_of(case)), loop.local_model
    paths = [(loop.base_of(case), by_signal(sizes, loop.actuators))]
    if loop.disturbance_model is not None:
        paths.append((loop.disturbance_model, by_signal(sizes, loop.disturbances)))
    if local is not None and local.loads is not None and case.base == NOMINAL:
        measured = {signal.name for signal in loop.disturbances}
        own = [0.0 if name in measured else sizes.get(name, 0.0) for name in local.load_names]
        paths.append((local.loads, np.array(own)))
    effects = (path.response(s)[0].real @ loads for path, loads in paths)
    return np.asarray(by_signal(sizes, loop.measurements) + sum(effects))
