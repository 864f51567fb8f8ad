"""Rounds of SLSQP, each within a trust region and on the frequencies that matter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.bandwidth import PeakLimits
from mimoloop.tuner.search.descent.linearised import Point, gain_matrix, sensitivity
from mimoloop.tuner.search.descent.problem import Problem, Trial
from mimoloop.tuner.search.descent.rounds import Landscape, in_rounds
from mimoloop.tuner.search.descent.trust_region import Step, guard_points, key_frequencies
from mimoloop.tuner.search.plant_scales import usual_limits
from mimoloop.tuner.search.stable_start import stabilising_start
from mimoloop.tuner.search.starts import even_steps

# A peak of S moves between the frequencies at which it was held, and so overshoots its limit a
# little. Each stage forgives a share of that, and ends when a round gains less than its figure.
_STAGES = ((0.1, 3e-3), (0.01, 3e-4), (1e-4, 1e-5))


def cautious_start(problem: Problem) -> Trial:
    """The loop file's own start, or a simple controller that is well damped in every case."""
    peak_limits = PeakLimits(
        problem.cases, usual_limits(problem.form.loop), {"S": problem.s_limit.s_max}
    )
    start = problem.trial(stabilising_start(problem.form, peak_limits, problem.cost.admit))
    assert start is not None, "the start is stable"
    return start


def descend(problem: Problem, start: Trial, name: str, progress: Progress) -> Trial:
    """A local minimum that is no worse than the start."""

    def report(number: int, best: Trial) -> None:
        progress(f"{name} round {number}: cost {best.cost:.6g}, S {best.s_peak:.4g}")

    return min(in_rounds(_Slsqp(problem), start, _STAGES, report), start, key=problem.merit)


@dataclass(frozen=True)
class _Slsqp(Landscape[Trial]):
    problem: Problem

    def propose(
        self, best: Trial, seen: Sequence[Trial], radius: float, _: float, /
    ) -> tuple[Array, float]:
        return _Round(self.problem, best, seen[-5:]).solve(radius)

    def trial(self, gains: Array) -> Trial | None:
        return self.problem.trial(self.problem.cost.admit(gains))

    def merit(self, trial: Trial, slack: float) -> float:
        return self.problem.merit(trial, slack)

    def only_gives_back(self, best: Trial, trial: Trial) -> bool:
        return best.s_peak > trial.s_peak > 0.999 * self.problem.s_limit.s_max


class _Round:
    """The unknowns are a step of the gains, a level for each peak of the cost, and S's excess.

    The step is measured by how much it changes the closed loop, so that neither the units nor an
    ill-conditioned plant distort the trust region.
    """

    def __init__(self, problem: Problem, start: Trial, seen: Sequence[Trial]) -> None:
        self._problem, self._start = problem, start
        nominal, gains, metrics = start.closed[0], start.gains, []

        self._peaks: list[Point] = []
        for index, (_, shapes) in enumerate(problem.cost.peaks):
            values = problem.measure(shapes, gains)(nominal.swept)
            earlier = [peak for trial in seen for peak in trial.cost_peaks[index]]
            at = key_frequencies(nominal, values / values.max(), start.cost_peaks[index], earlier)
            self._peaks.append(problem.point(problem.above_zero(at), gains))
            weights = np.full(len(at), values.max() ** -2 / len(at))
            metrics += [shape(self._peaks[-1]).metric(weights) for shape in shapes]
        if problem.cost.energy is not None:
            at, self._weights = problem.quadrature(nominal)
            self._energy = problem.point(at, gains)
            metrics.append(problem.cost.energy(self._energy).metric(self._weights / start.cost))
        self._guards = guard_points(problem, start, seen)
        count = len(self._guards.frequencies)
        metrics.append(sensitivity(self._guards).metric(np.full(count, start.s_peak**-2 / count)))

        self._steps = even_steps(np.sum(metrics, axis=0), problem.form.free)
        self._levels = np.array([peaks[0].value for peaks in start.cost_peaks])

    def solve(self, radius: float) -> tuple[Array, float]:
        """The gains that SLSQP reaches, and the merit that it believes them to have."""
        excess = max(self._start.s_peak / self._problem.s_limit.s_max - 1, 0.0)
        constraints = lru_cache(1)(lambda x: self._constraints(np.frombuffer(x)))
        step, merit = Step(
            self._steps.shape[1],
            [*[(1.0, 1e-3)] * len(self._levels), (excess, 0.0)],
            self._merit,
            lambda x: constraints(x.tobytes())[0],
            lambda x: constraints(x.tobytes())[1],
        ).within(radius, iterations=60, tolerance=1e-7)
        return self._gains(step), merit

    def _gains(self, x: Array) -> Array:
        step = self._steps @ x[: self._steps.shape[1]]
        return np.asarray(self._start.gains + step.reshape(self._start.gains.shape))

    def _merit(self, x: Array) -> tuple[float, Array]:
        size, cost, price = self._steps.shape[1], self._problem.cost, self._problem.s_limit.price
        gradient = np.zeros(len(x))
        gradient[size:-1] = self._levels * [weight for weight, _ in cost.peaks]
        total = float(gradient @ x)
        if cost.energy is not None:
            shape = cost.energy(replace(self._energy, gains=self._gains(x)))
            energy, slope = shape.squares(self._weights)
            total, gradient[:size] = total + energy, slope @ self._steps
        gradient /= total
        gradient[-1] = price
        return float(np.log(total) + price * x[-1]), gradient

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        """For each singular value that is held down: its room, and the gradient of that."""
        size, cost, gains = self._steps.shape[1], self._problem.cost, self._gains(x)
        units, every = np.eye(len(x)), gains.shape[2]
        # A shape, how many of its singular values count, their unit, and a ceiling a + bᵀx.
        held = [
            (shape(replace(point, gains=gains)), every, self._levels[n], 0.0, units[size + n])
            for n, point in enumerate(self._peaks)
            for shape in cost.peaks[n][1]
        ]
        held += [(gain_matrix(gains, n), every, top, 1.0, 0 * x) for n, top in cost.bounds.items()]
        s = sensitivity(replace(self._guards, gains=gains))
        held.append((s, 2, self._problem.s_limit.s_max, 1.0, units[-1]))

        rooms, gradients = [], []
        for shape, count, unit, constant, ceiling in held:
            values, slopes = shape.singular_values(count)
            rooms.append(constant + ceiling @ x - values / unit)
            gradients.append(ceiling - slopes @ self._steps @ units[:size] / unit)
        return np.concatenate(rooms), np.vstack(gradients)
