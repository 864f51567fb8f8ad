"""Rounds of SLSQP on the predicted runs, each within a trust region.

    merit = the largest excess + a share of every expectation's own + a price on breaking a guard

The second term keeps what can be met from giving way to what cannot. Excesses below −`MARGIN`
earn nothing, so the gains change no more than they must.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.methods.spec.constraints import Constraints
from mimoloop.tuner.methods.spec.prediction import Prediction
from mimoloop.tuner.methods.spec.problem import SpecProblem
from mimoloop.tuner.search.descent.linearised import Linearised, sensitivity
from mimoloop.tuner.search.descent.problem import Trial
from mimoloop.tuner.search.descent.rounds import Landscape, in_rounds
from mimoloop.tuner.search.descent.trust_region import Step, guard_points
from mimoloop.tuner.search.starts import even_steps

Run: TypeAlias = tuple[str, int]  # a scenario, and the number of a case
Expectation: TypeAlias = tuple[str, str]  # a scenario, and a label

MARGIN = 0.1

_OWN_SHARE, _OWN_MARGIN = 0.2, 0.01
_S_PRICE, _S_AIM = 30.0, 0.99  # a peak moves between the points at which it is held
_FLOOR_AIM = 0.97
_MAX_ROWS, _MAX_RUNS = 250, 20
_LEAST_GAIN = 0.003


@dataclass(frozen=True, eq=False)
class ConstraintValues:
    """How stable gains do: each run's rows."""

    trial: Trial
    rows: Mapping[Run, Array]
    constraints: Mapping[Run, Constraints]
    problem: SpecProblem

    @property
    def s_max(self) -> float:
        """The limit on S."""
        return self.problem.s_limit.s_max

    @cached_property
    def excesses(self) -> dict[Expectation, float]:
        """Each in its worst case."""
        worst: dict[Expectation, float] = {}
        for run, rows in self.rows.items():
            for label, value in zip(self.constraints[run].labels, rows.tolist(), strict=True):
                worst[run[0], label] = max(worst.get((run[0], label), value), value)
        return worst

    @property
    def worst_runs(self) -> list[Run]:
        """All runs, the one with the largest excess first."""
        return sorted(self.rows, key=lambda run: -self.rows[run].max(initial=-np.inf))

    @property
    def worst(self) -> float:
        """The largest excess."""
        return max([-MARGIN, *self.excesses.values()])

    @property
    def merit(self) -> float:
        """What is minimised."""
        own = sum(max(value + _OWN_MARGIN, 0.0) for value in self.excesses.values())
        over = max(self.trial.s_peak / self.s_max - 1, self.problem.slowness(self.trial.gains), 0)
        return self.worst + _OWN_SHARE * own + _S_PRICE * over


@dataclass(frozen=True, eq=False)
class Surrogate(Landscape[ConstraintValues]):
    """The constraints on each run, and how it is predicted."""

    problem: SpecProblem
    constraints: Mapping[Run, Constraints]
    predictions: Mapping[Run, Prediction]

    def score(self, trial: Trial) -> ConstraintValues:
        """As predicted."""
        rows = {run: self.rows(run, trial.gains) for run in self.predictions}
        return ConstraintValues(trial, rows, self.constraints, self.problem)

    def rows(self, run: Run, gains: Array) -> Array:
        """One run's excesses."""
        return np.asarray(self.constraints[run].excess(self.predictions[run].at(gains)[None])[0])

    def descend(self, start: Trial, report: Callable[[ConstraintValues], None]) -> ConstraintValues:
        """A local minimum of the merit."""
        stages = [(0.0, _LEAST_GAIN)]
        return in_rounds(self, self.score(start), stages, lambda _, best: report(best))

    def propose(
        self, best: ConstraintValues, seen: Sequence[ConstraintValues], radius: float, _: float, /
    ) -> tuple[Array, float]:
        """No step, once everything is met with its margin."""
        if best.merit < -0.95 * MARGIN:
            return best.trial.gains, best.merit
        return _Round(self, best, [each.trial for each in seen[-4:]]).solve(radius / 2)

    def trial(self, gains: Array) -> ConstraintValues | None:
        """As predicted."""
        return None if (trial := self.problem.trial(gains)) is None else self.score(trial)

    def merit(self, trial: ConstraintValues, slack: float) -> float:
        """It knows no slack."""
        return trial.merit

    def step(self, start: ConstraintValues, radius: float) -> Trial | None:
        """The gains that one round reaches, if they are stable."""
        gains = _Round(self, start, []).solve(radius)[0]
        return self.problem.trial(gains) if np.isfinite(gains).all() else None


def directions(problem: SpecProblem, trial: Trial) -> Array:
    """Changes of the gains that each alter S, or the response to the set points, about alike."""
    point = guard_points(problem, trial, [])
    s = sensitivity(point)
    from_setpoints = replace(s, fed=point.fed_by_setpoints(s.value))
    weights = np.full(len(point.frequencies), 1 / len(point.frequencies))
    metric = s.metric(weights / trial.s_peak**2) + from_setpoints.metric(weights)
    return np.asarray(even_steps(metric, problem.form.free).T.reshape(-1, *trial.gains.shape))


class _Round:
    """The unknowns are a step, each expectation's excess, the largest of those, and the guards'."""

    def __init__(
        self, surrogate: Surrogate, start: ConstraintValues, seen: Sequence[Trial]
    ) -> None:
        self._surrogate, self._start = surrogate, start
        self._directions = directions(surrogate.problem, start.trial)
        self._guards = guard_points(surrogate.problem, start.trial, seen)
        runs = start.worst_runs[:_MAX_RUNS]
        rows = [
            (-value, run, n) for run in runs for n, value in enumerate(start.rows[run].tolist())
        ]
        self._held: dict[Run, list[int]] = {}
        for _, run, row in sorted(rows)[:_MAX_ROWS]:
            self._held.setdefault(run, []).append(row)
        of = [
            (run[0], start.constraints[run].labels[n])
            for run, held in self._held.items()
            for n in held
        ]
        self._expectations = list(dict.fromkeys(of))
        self._owners = np.eye(len(self._expectations))[list(map(self._expectations.index, of))]

    def solve(self, radius: float) -> tuple[Array, float]:
        start, size, count = self._start, len(self._directions), len(self._expectations)
        own = [max(start.excesses[each], -_OWN_MARGIN) for each in self._expectations]
        over = max(self._guarded(start.trial.gains)[0].max(), 0.0)
        prices = np.concatenate([np.zeros(size), np.full(count, _OWN_SHARE), [1.0, _S_PRICE]])
        values = lru_cache(1)(lambda x: self._values(np.frombuffer(x)))
        step, merit = Step(
            size,
            [*((each, -_OWN_MARGIN) for each in own), (start.worst, -MARGIN), (over, 0.0)],
            lambda x: (float(prices @ x), prices),
            lambda x: self._ceilings @ x[size:] - values(x[:size].tobytes()),
            lambda x: np.hstack([-self._slopes(x[:size]), self._ceilings]),
        ).within(radius, iterations=15, tolerance=1e-4)
        return self._gains(step), merit + _OWN_SHARE * _OWN_MARGIN * count

    @cached_property
    def _ceilings(self) -> Array:
        """A row stays below its expectation's excess and the largest; a guard, below theirs."""
        rows, count = self._owners.shape
        units = np.eye(count + 2)
        peaks = len(self._values(np.zeros(len(self._directions)))) - 2 * rows
        return np.vstack([self._owners @ units[:count], *[units[-2]] * rows, *[units[-1]] * peaks])

    def _gains(self, x: Array) -> Array:
        return np.asarray(self._start.trial.gains + np.tensordot(x, self._directions, 1))

    def _values(self, x: Array) -> Array:
        gains = self._gains(x)
        rows = [self._surrogate.rows(run, gains)[held] for run, held in self._held.items()]
        return np.concatenate([*rows, *rows, self._guarded(gains)[0]])

    def _slopes(self, x: Array) -> Array:
        gains, rows, nudge = self._gains(x), [], 1e-6
        for run, held in self._held.items():
            prediction = self._surrogate.predictions[run]
            signals = prediction.at(gains)
            nudged = signals + nudge * prediction.slopes(gains, self._directions)
            found = self._surrogate.constraints[run].excess(np.concatenate([signals[None], nudged]))
            rows.append((found[1:, held] - found[0, held]).T / nudge)
        along = self._directions.reshape(len(x), -1).T
        return np.vstack([*rows, *rows, self._guarded(gains)[1] @ along])

    def _guarded(self, gains: Array) -> tuple[Array, Array]:
        """The excess of S at each point, then that of the floor; and their gradients."""
        problem, top = self._surrogate.problem, _S_AIM * self._start.s_max
        values, slopes = sensitivity(replace(self._guards, gains=gains)).singular_values(1)
        integral = Linearised.of_one_matrix(gains, 1, problem.action.left, problem.action.right)
        sizes, growth = integral.singular_values(gains.shape[2])
        limit = _FLOOR_AIM * problem.error_limit
        return np.append(values / top - 1, 1 - limit * sizes), np.vstack(
            [slopes / top, -limit * growth]
        )
