"""Where a loop comes to rest. The order is the law's: limits, set points, and then targets."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices, Mask, significant
from mimoloop.config.goals import as_arrays
from mimoloop.config.loop import NOMINAL, AnyPlant, Case, Loop
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.signals import by_signal
from mimoloop.control.drift import free_moves
from mimoloop.control.row_projection import RowProjection
from mimoloop.roles import Suffix

_STIFF, _TIE = 1e6, 1e-4  # of a row, and of an actuator without a target, beside a cost of one
_SURE = 1e-3  # of a scale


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
    names, scales = (
        [s.name for s in loop.signals],
        np.append(loop.measurement_scales, problem.moves),
    )
    values = np.where(np.abs(first - second) < 5 * _SURE * scales, (first + second) / 2, np.nan)
    each = zip(names, values.tolist(), 3 - np.floor(np.log10(scales)).astype(int), strict=True)
    held = zip(names, sides * (sides == others), strict=True)
    return Rest(
        {name: round(value, digits) + 0.0 for name, value, digits in each},
        {name: "low" if side < 0 else "high" for name, side in held if side},
    )


class _Problem:
    """With a case's true gains, between the scaled signals. The set points are settled first."""

    def __init__(self, loop: Loop, case: Case, changes: Mapping[str, float]) -> None:
        plant, signals, self._sizes = (
            loop.plant_of(case),
            loop.measurements,
            loop.measurement_scales,
        )
        self.moves = np.array([signal.typical_move for signal in loop.actuators])
        self._y0, self._u0 = np.split(np.array([s.nominal for s in loop.signals]), [len(signals)])
        self._ramps = integrating(loop, plant)
        self._gain = row_gains(loop, plant) * self.moves / self._sizes[:, None]
        self._lengths = np.linalg.norm(self._gain, axis=1) + 1e-50
        self._offset = (
            _at_rest(loop, plant, _loads(loop, case, changes)[:, None])[:, 0] / self._sizes
        )
        moved = {name: changes.get(name, goal.value) for name, goal in loop.goals.items()}
        self._goals = as_arrays(moved, signals, loop.actuators)
        steps = [changes.get(signal.name + Suffix.SETPOINT, 0.0) for signal in signals]
        self._setpoints = np.add([signal.initial_setpoint for signal in signals], steps)
        self._box = [(each - self._u0) / self.moves for each in loop.actuator_limits]
        self._range = self._aim(self._goals.low), self._aim(self._goals.high)
        self._reached, self._pressing = self._for_set_points(
            np.array([s.priority for s in signals])
        )

    def solved(self, leaning: int) -> tuple[Array, Indices]:
        """Each signal's value, and the side of any limit that holds it."""
        gain, (low, high, targets), controlled = self._gain, self._goals, ~np.isnan(self._setpoints)
        aimed, reached = ~np.isnan(targets), self._reached
        free = free_moves(np.vstack([gain[controlled], np.eye(len(aimed))[aimed]]))
        far = leaning * free @ np.geomspace(100, 60, free.shape[1])
        lowest, highest = (
            [*box, *np.where(controlled, reached, widened(own, reached))]
            for box, own, widened in zip(
                self._box, self._range, (np.minimum, np.maximum), strict=True
            )
        )
        projection = RowProjection.of(
            np.diag(aimed + _TIE * ~aimed), gain, 100 * _STIFF / self._lengths**2
        )
        wanted = np.where(aimed, (targets - self._u0) / self.moves, far).tolist()
        moves, sides = projection.nearest(wanted, lowest, highest, [0] * len(lowest))

        effects, by_targets = gain @ moves, np.array(sides[len(moves) :]) * ~controlled
        pressing = _sides(effects, *self._range)
        pressing = np.where(
            self._ramps, np.where(self._pressing, self._pressing, by_targets), pressing
        )
        level = np.where(pressing > 0, high, np.where(pressing < 0, low, self._setpoints))
        level = np.where(np.abs(effects + self._offset) < _SURE * self._lengths, level, np.nan)
        y = np.where(self._ramps, level, self._y0 + self._sizes * (effects + self._offset))
        stops = _sides(np.array(moves), *self._box)
        return np.append(y, self._u0 + self.moves * moves), np.append(pressing, stops)

    def _for_set_points(self, priorities: Array) -> tuple[Array, Indices]:
        """The effects that the limits allow them; and on which side each limit costs them any."""
        from scipy.optimize import lsq_linear  # slow to import, which other loops are spared

        gain, controlled, (low, high) = self._gain, ~np.isnan(self._setpoints), self._range
        limited, weighted = np.isfinite(low) | np.isfinite(high), priorities[:, None] * gain
        strength = np.linalg.norm(weighted, axis=1) + 1e-50
        ahead = np.sqrt(_STIFF) * strength[controlled].max() / strength[limited].min(initial=np.inf)
        prices = ahead * priorities[limited]
        matrix = np.block(
            [
                [weighted[controlled], np.zeros((controlled.sum(), len(prices)))],
                [prices[:, None] * gain[limited], -np.diag(prices)],
            ]
        )
        wanted = np.pad((priorities * self._aim(self._setpoints))[controlled], (0, len(prices)))
        ends = np.append(self._box[0], low[limited]), np.append(self._box[1], high[limited] + 1e-12)
        found = lsq_linear(matrix, wanted, ends, "bvls", tol=1e-14)
        forces, pressing = prices * found.fun[controlled.sum() :], np.zeros(len(gain), int)
        pressing[limited] = np.sign(forces) * (np.abs(forces) > 1e-6 * strength[controlled].min())
        return gain @ found.x[: gain.shape[1]], pressing

    def _aim(self, values: Array) -> Array:
        """What the gain must make of the moves. A level rests only while it has no slope."""
        scaled = (values - self._y0) / self._sizes
        return np.where(self._ramps & np.isfinite(values), 0.0, scaled) - self._offset


def _sides(values: Array, lowest: Array, highest: Array) -> Indices:
    return np.subtract(values > highest - _SURE, values < lowest + _SURE, dtype=int)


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
