"""Problem (1) by an interior-point method: Newton steps on the `barrier`, as its weight μ falls.

After each stage the gains are checked on the exact loops. Peaks between the points become points,
and where one is over its limit the search goes back to the last gains that keep it.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mimoloop.arrays import Array
from mimoloop.stability.closed_loop import stable_loop
from mimoloop.stability.limit import Limit
from mimoloop.tuner.methods.lmi.barrier import Barrier, Iterate
from mimoloop.tuner.methods.lmi.frequency_grid import (
    PEAK_TOLERANCE,
    FrequencyGrid,
    Peaks,
    true_peaks,
)
from mimoloop.tuner.methods.lmi.problem import Objective, Problem
from mimoloop.tuner.search.starts import even_steps, other_starts

# Values of μ to begin with. The larger, the more the search forgets where it began.
FROM_AFAR, NEARBY, POLISH = 1e-2, 1e-3, 1e-4

_LAST_MU = 3e-6  # over the size of the plant; it leaves under 0.01 % of the objective to gain
_FALL = 5.0
_CENTRED = 0.3  # of μ: a Newton step that promises less ends its stage
_MAX_STAGES, _MAX_STEPS = 60, 40
_STRIDE = 3  # through a case's grid
_NEAR, _MOST_PEAKS = 0.9, 40  # which peaks become points: shares of their limits, and how many


class InteriorPoint:
    """Each search begins within the limits that are not elastic, and stays there."""

    def __init__(self, problem: Problem, limits: Mapping[str, Limit], objective: Objective) -> None:
        self._problem, self._limits, self._objective = problem, limits, objective
        self._grid, self._damping = FrequencyGrid(problem), 1.0
        self._grid.add_grid(0, _STRIDE)
        self.finished = False  # whether the stages have ended by themselves

    def stages(self, gains: Array, mu: float) -> Iterator[Array]:
        """Ever better gains, each within the limits on the exact loops."""
        trail, last_mu = [self._inside(gains)], _LAST_MU / np.sqrt(gains[0].size)
        for _ in range(_MAX_STAGES):
            barrier = Barrier(self._problem, self._grid, self._limits, self._objective, mu)
            while (now := barrier.at(trail[-1])) is None:
                if len(trail) == 1:
                    return
                trail.pop()
            checked = len(trail)
            for now in islice(self._newton_steps(barrier, now), _MAX_STEPS):  # noqa: B020
                trail.append(now.gains)
            centred, limits = len(trail) < checked + _MAX_STEPS, self._stretched(now)

            if (peaks := true_peaks(self._problem, now.gains, limits)) is None:
                del trail[checked:]
                if not self._fill_in(now.gains):
                    return
            elif self._add_peaks(peaks) <= 1 + PEAK_TOLERANCE:
                yield now.gains
                if mu <= last_mu or now.share**2 <= self._objective.floor:
                    self.finished = True
                    return
                mu = max(mu / _FALL, last_mu) if centred else mu

    def _inside(self, gains: Array) -> Array:
        """Gains that are at a limit, made a little smaller, where that takes them off it."""
        barrier = Barrier(self._problem, self._grid, self._limits, self._objective, POLISH)
        smaller = (gains * factor for factor in (0.998, 0.99, 0.95, 0.9))
        return next(
            (each for each in smaller if barrier.at(each) and self._within_limits(each, 1)), gains
        )

    def other_starts(self, centre: Array) -> Iterator[Array | None]:
        """Near where rays from these gains meet a limit."""
        structure, centre = self._problem.structure, self._inside(centre)
        barrier = Barrier(self._problem, self._grid, self._limits, self._objective, FROM_AFAR)

        def inside(gains: Array) -> Array | None:
            gains = structure.project(gains)
            return gains if barrier.at(gains) and self._within_limits(gains, 0.999) else None

        if (middle := barrier.at(centre)) is not None:
            steps = np.tensordot(even_steps(middle.model().metric, True).T, structure.basis, 1)
            yield from other_starts(self._problem.form, centre, steps, inside)

    def _within_limits(self, gains: Array, share: float) -> bool:
        firm = {n: top for n, top in self._limits.items() if n not in self._objective.elastic}
        peaks = true_peaks(self._problem, gains, firm)
        return peaks is not None and all(p.value < share for f in peaks.values() for _, p in f)

    def _newton_steps(self, barrier: Barrier, now: Iterate) -> Iterator[Iterate]:
        """Levenberg's damping, with a line search."""
        while True:
            direction, promise = self._direction(now)
            step = np.tensordot(direction, self._problem.structure.basis, 1)
            for length in now.reach(step) * 0.5 ** np.arange(12):
                trial = barrier.at(now.gains + length * step)
                if trial is not None and trial.merit < now.merit - 0.1 * length * promise:
                    break
            else:
                return
            yield (now := trial)
            if promise * (1 if self._damping < 0.1 else 100) < _CENTRED * barrier.mu:
                return
            if now.share**2 <= self._objective.floor:
                return
            self._damping *= 0.25 if length == 1 else 2 if length < 0.3 else 1

    def _direction(self, now: Iterate) -> tuple[Array, float]:
        """A step along the basis, and the merit that it gains to first order."""
        gradient, hessian, metric = now.model()
        sizes = np.sqrt(np.diag(metric))
        scales, floor = np.outer(sizes, sizes), 1e-12 * np.eye(len(sizes))
        for _ in range(30):
            try:
                root = cho_factor((hessian + self._damping * metric) / scales + floor)
            except np.linalg.LinAlgError:
                self._damping = max(4 * self._damping, 1e-4)
            else:
                direction = -cho_solve(root, gradient / sizes) / sizes
                return direction, float(-gradient @ direction)
        self._damping = 1.0
        return 0 * gradient, 0.0

    def _stretched(self, now: Iterate) -> dict[str, Limit]:
        """An elastic limit is held where the points have it, so that no peak hides between them."""
        elastic = self._objective.elastic - {"I"}
        return {**self._limits, **{n: self._limits[n].times(np.sqrt(now.g)) for n in elastic}}

    def _add_peaks(self, peaks: Peaks) -> float:
        """Make points of the highest, and return the largest share of a limit."""
        points = self._grid
        found = sorted((e for each in peaks.values() for e in each), key=lambda e: -e[1].value)
        for case, peak in found[:_MOST_PEAKS]:
            if peak.value > _NEAR:
                if case not in points.case:
                    points.add_grid(case, _STRIDE)
                frequency = max(peak.frequency, self._problem.lowest / 1000)
                known = points.frequency[points.case == case]
                nearest = known[np.abs(known - frequency).argmin()]
                if peak.value > 1:  # it will move, so surround it
                    aside = np.clip((nearest - frequency) / 2, -frequency / 60, frequency / 60)
                    points.add(case, np.unique(frequency + aside * np.arange(-1, 2)))
                elif abs(nearest / frequency - 1) > 0.01:
                    points.add(case, np.array([frequency]))
        return found[0][1].value

    def _fill_in(self, unstable: Array) -> bool:
        """Add the first unstable case, or double its frequencies if there is room."""
        controller = self._problem.form.controller(unstable)
        cases = enumerate(self._problem.cases)
        case = next(n for n, each in cases if stable_loop(each, controller) is None)
        if case in self._grid.case:
            return self._grid.refine(case)
        self._grid.add_grid(case, _STRIDE)
        return True
