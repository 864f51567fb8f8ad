"""One step of the method, with its limits kept at every frequency and in every case.

Only a few points bind in any one restriction. So each is solved on a working set, checked on the
whole grid, and solved again with the worst violations added. The grid itself gains the true peaks
of the closed loop wherever they fall between its points.
"""

from collections.abc import Mapping

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.stability.closed_loop import local_maxima
from mimoloop.stability.limit import Limit
from mimoloop.tuner.methods.lmi.frequency_grid import (
    PEAK_TOLERANCE,
    FrequencyGrid,
    Peaks,
    true_peaks,
)
from mimoloop.tuner.methods.lmi.problem import Objective, Problem
from mimoloop.tuner.methods.lmi.restriction import Restriction, Solver, Step

_GRID_TOLERANCE = 1e-4  # on a restriction's eigenvalue; a peak is then over by half as much
_STALLED_TOLERANCE = 2e-3  # on the peaks, where the solver's precision allows no better
_BINDING, _NEARLY_BINDING = 2e-3, 0.05
_MAX_SOLVES = 40  # for one step


class RestrictionSolver:
    """Solves one restriction after another, and remembers which points mattered."""

    def __init__(self, problem: Problem) -> None:
        if problem.settings.formulation == "cvxpy":  # each takes long to import
            from mimoloop.tuner.methods.lmi.cvxpy_solver import solve
        else:
            from mimoloop.tuner.methods.lmi.clarabel_solver import solve
        self._solver: Solver = solve
        self._problem, self._grid = problem, FrequencyGrid(problem)
        for case in range(len(problem.cases)):
            self._grid.add_grid(case)
        # Q bounds the gains themselves, so a few of its frequencies keep every solve bounded.
        self._anchors = np.linspace(0, np.sum(self._grid.case == 0) - 1, 5).astype(np.intp)
        self._working = {name: np.zeros(0, np.intp) for name in problem.limits}

    def improve(
        self, gains: Array, limits: Mapping[str, Limit], objective: Objective
    ) -> Step | None:
        """A step that keeps the limits everywhere, or None if the solver fails."""
        restriction, step = self._restriction(gains, limits, objective), None
        for _ in range(_MAX_SOLVES):
            self._enforce({"Q": self._anchors})
            step = self._solver(restriction, self._working)
            if step is None or step.g <= 0:  # too few points can leave the gains all but unbounded
                some = np.flatnonzero(self._grid.case == 0)[::20]
                if self._enforce(dict.fromkeys(self._working, some)):
                    continue
                return None
            violations = restriction.violations(step)
            if max(values.max() for values in violations.values()) > _GRID_TOLERANCE:
                if not self._enforce({n: self._worst(v, 0.0) for n, v in violations.items()}):
                    break
                continue
            excess = self._excess(step, limits, objective, PEAK_TOLERANCE)
            if excess == {}:
                self._keep_binding(violations)
                return step
            if not (self._refine() if excess is None else self._enforce_peaks(excess)):
                break
            restriction = self._restriction(gains, limits, objective)
        if step is None or step.g <= 0:
            return None
        return step if self._excess(step, limits, objective, _STALLED_TOLERANCE) == {} else None

    def _restriction(
        self, gains: Array, limits: Mapping[str, Limit], objective: Objective
    ) -> Restriction:
        problem, points = self._problem, self._grid
        data = points.plant, points.terms(), points.tops(limits)
        return Restriction(*data, problem.action, problem.structure, objective, gains)

    def _excess(
        self, step: Step, limits: Mapping[str, Limit], objective: Objective, tolerance: float
    ) -> Peaks | None:
        """The true peaks that break each limit; None if the loop is unstable."""
        stretched = {
            name: limits[name].times(np.sqrt(step.g)) for name in objective.elastic - {"I"}
        }
        if (peaks := true_peaks(self._problem, step.gains, {**limits, **stretched})) is None:
            return None
        excess = {n: [p for p in found if p[1].value > 1 + tolerance] for n, found in peaks.items()}
        return {name: found for name, found in excess.items() if found}

    def _refine(self) -> bool:
        return all(map(self._grid.refine, range(len(self._problem.cases))))

    def _enforce_peaks(self, excess: Peaks) -> bool:
        new = False
        for name, found in excess.items():
            for case, peak in sorted(found, key=lambda entry: -entry[1].value)[:12]:
                frequency = max(peak.frequency, self._grid.frequency[0] / 1000)
                same = np.flatnonzero(
                    (self._grid.case == case) & (self._grid.frequency == frequency)
                )
                new |= self._enforce(
                    {name: same if len(same) else self._grid.add(case, np.array([frequency]))}
                )
        return new

    def _worst(self, violations: Array, above: float) -> Indices:
        """The few highest local maxima."""
        order = np.lexsort((self._grid.frequency, self._grid.case))
        tops = order[local_maxima(violations[order])]
        tops = tops[violations[tops] > above]
        return tops[np.argsort(-violations[tops])[: min(5 + len(self._problem.cases), 12)]]

    def _enforce(self, points: Mapping[str, Indices]) -> bool:
        """Add to the working set, and say whether any point was new."""
        before = sum(map(len, self._working.values()))
        for name, at in points.items():
            self._working[name] = np.union1d(self._working[name], at)
        return sum(map(len, self._working.values())) > before

    def _keep_binding(self, violations: dict[str, Array]) -> None:
        for name, values in violations.items():
            at = self._working[name]
            binding = at[values[at] > -_BINDING]
            self._working[name] = np.union1d(binding, self._worst(values, -_NEARLY_BINDING))
