"""The method of section 6: start from a slow integrator, and solve restrictions until they stall.

Only a few frequencies bind in any one restriction. So each is solved on a working set, checked on
the whole grid, and solved again with the worst violations added. The grid itself gains the true
peaks of the closed loop wherever they fall between its points.
"""

import logging

import numpy as np

from mimoloop.arrays import Array
from mimoloop.errors import DesignError, InputError
from mimoloop.loop import Loop
from mimoloop.tuner.closed_loop import ClosedLoop, local_maxima
from mimoloop.tuner.conditioning import low_frequency_sensitivity
from mimoloop.tuner.lmi import direct
from mimoloop.tuner.lmi.problem import Problem, pose
from mimoloop.tuner.lmi.restriction import Restriction, Solver
from mimoloop.tuner.method import Progress, Proposal

_LEAST_GAIN = 1e-3  # stopping at 1 % instead loses up to a fifth on ill-conditioned plants
_GRID_TOLERANCE = 1e-4  # on a restriction's eigenvalue; a peak is then over by half as much
_PEAK_TOLERANCE = 5e-5
_STALLED_TOLERANCE = 2e-3  # on the peaks, where the solver's precision allows no better
_BINDING, _NEARLY_BINDING = 2e-3, 0.05
_MAX_SOLVES = 40  # for one step
_MAX_FREQUENCIES = 10_000

_log = logging.getLogger(__name__)


def propose(loop: Loop, progress: Progress) -> Proposal:
    """Locally optimal PI or PID gains for the loop's nominal plant."""
    problem, settings = pose(loop), loop.tune.lmi
    solver: Solver = direct.solve
    if settings.formulation == "cvxpy":
        from mimoloop.tuner.lmi import readable  # cvxpy takes a second to import

        solver = readable.solve

    gains = slow_integrator(problem)
    objective = low_frequency_sensitivity(problem.steady_gain, gains[1])
    steps = _Steps(
        problem, solver, lowest=0.01 / max(objective, problem.open_loop.plant.slowest_time)
    )
    for iteration in range(1, settings.max_iterations + 1):
        better = steps.improve(gains)
        if better is None:
            if iteration == 1:
                raise DesignError(
                    "lmi could not solve its first step. Give each signal a `scale` near the size "
                    "of its typical change, and keep the limits near their defaults."
                )
            _log.warning("lmi could not solve step %d, and keeps the gains before it.", iteration)
            break
        previous, objective = objective, low_frequency_sensitivity(problem.steady_gain, better[1])
        gains = better if objective < previous else gains
        progress(f"lmi iteration {iteration}: objective {objective:.5g} {loop.time_unit}")
        if objective > previous * (1 - _LEAST_GAIN):
            break
    else:
        _log.warning("lmi was still improving at tune.lmi.max_iterations = %d.", iteration)
    return Proposal(problem.controller(gains), problem.limits, iteration)


def slow_integrator(problem: Problem) -> Array:
    """Section 6.1: Ki = ε P(0)⁺, with about the largest ε that keeps the limits."""
    shape = np.zeros((problem.terms, *problem.steady_gain.T.shape))
    shape[1] = np.linalg.pinv(problem.steady_gain)

    def feasible(epsilon: float) -> bool:
        return _excess_peaks(problem, epsilon * shape, tolerance=0.0) == {}

    high = low = 1 / max(problem.open_loop.plant.slowest_time, problem.open_loop.loop.sample_time)
    while feasible(high) and high < 1 / problem.open_loop.loop.sample_time:
        low, high = high, 4 * high
    while not feasible(low):
        high, low = low, low / 4
        if low * problem.open_loop.slowest_time < 1e-5:
            reason = "not even the slowest integral control keeps these limits"
            remedy = "Give each signal a `scale` near its typical change, or raise the limits."
            raise InputError(problem.open_loop.loop.source, "tune.lmi", reason, remedy)
    for _ in range(4):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if feasible(middle) else (low, middle)
    return low * shape


def _excess_peaks(
    problem: Problem, gains: Array, tolerance: float
) -> dict[str, list[float]] | None:
    """The frequencies at which the true peaks break each limit; None if the loop is unstable."""
    closed = ClosedLoop(problem.open_loop, problem.controller(gains))
    if closed.unstable_poles:
        return None
    excess = {
        name: [
            peak.frequency for peak in closed.peaks[name] if peak.value > limit * (1 + tolerance)
        ]
        for name, limit in problem.limits.items()
    }
    return {name: at for name, at in excess.items() if at}


class _Steps:
    """Solves one restriction after another, and remembers which frequencies mattered."""

    def __init__(self, problem: Problem, solver: Solver, lowest: float) -> None:
        self._problem, self._solver = problem, solver
        self._grid = problem.open_loop.frequencies(lowest, problem.filter_time)
        # Q bounds the gains themselves, so a few of its frequencies keep every solve bounded.
        self._anchors = self._grid[np.linspace(0, len(self._grid) - 1, 5).astype(int)]
        self._working = {name: np.zeros(0) for name in problem.limits}

    def improve(self, gains: Array) -> Array | None:
        """Better gains that keep the limits at every frequency, or None if the solver fails."""
        restriction = self._restriction(gains)
        for _ in range(_MAX_SOLVES):
            self._working["Q"] = np.union1d(self._working["Q"], self._anchors)
            working = {name: self._grid.searchsorted(at) for name, at in self._working.items()}
            candidate = self._solver(restriction, working)
            if candidate is None:  # too few frequencies can leave the gains all but unbounded
                if self._enforce(dict.fromkeys(self._working, self._grid[::20])):
                    continue
                return None
            violations = restriction.violations(candidate)
            if max(values.max() for values in violations.values()) > _GRID_TOLERANCE:
                if not self._enforce({n: self._worst(v, 0.0) for n, v in violations.items()}):
                    break
                continue
            excess = _excess_peaks(self._problem, candidate, _PEAK_TOLERANCE)
            if excess == {}:
                self._keep_binding(violations)
                return candidate
            if excess is None:  # the loop slipped round −1 between two frequencies
                if len(self._grid) > _MAX_FREQUENCIES:
                    return None
                self._grid = np.union1d(self._grid, np.sqrt(self._grid[1:] * self._grid[:-1]))
            elif not self._enforce({name: np.array(at) for name, at in excess.items()}):
                break
            restriction = self._restriction(gains)
        if candidate is None:
            return None
        return (
            candidate if _excess_peaks(self._problem, candidate, _STALLED_TOLERANCE) == {} else None
        )

    def _restriction(self, gains: Array) -> Restriction:
        problem = self._problem
        plant, terms = problem.responses(self._grid)
        return Restriction(plant, terms, problem.steady_gain, problem.limits, gains)

    def _worst(self, violations: Array, above: float) -> Array:
        """The frequencies of the few highest local maxima."""
        tops = local_maxima(violations)
        tops = tops[violations[tops] > above]
        return self._grid[tops[np.argsort(-violations[tops])[:6]]]

    def _enforce(self, frequencies: dict[str, Array]) -> bool:
        """Add to the working set and the grid, and say whether any frequency was new."""
        before = sum(map(len, self._working.values()))
        for name, at in frequencies.items():
            self._working[name] = np.union1d(self._working[name], at)
            self._grid = np.union1d(self._grid, at)
        return sum(map(len, self._working.values())) > before

    def _keep_binding(self, violations: dict[str, Array]) -> None:
        for name, values in violations.items():
            at = self._working[name]
            binding = at[values[self._grid.searchsorted(at)] > -_BINDING]
            self._working[name] = np.union1d(binding, self._worst(values, -_NEARLY_BINDING))
