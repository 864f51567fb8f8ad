"""Where the limits are enforced. A point is one frequency in one case."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.stability.closed_loop import Peak, stable_loop
from mimoloop.stability.limit import Limit
from mimoloop.tuner.methods.lmi.problem import Problem
from mimoloop.tuner.search.plant_scales import UNMEASURED_T

Peaks: TypeAlias = dict[str, list[tuple[int, Peak]]]  # by limit: (case, its share of the limit)

PEAK_TOLERANCE = 5e-5

_MAX_FREQUENCIES = 10_000  # in one case


def true_peaks(problem: Problem, gains: Array, limits: Mapping[str, Limit]) -> Peaks | None:
    """The peaks on the exact response; None if the loop is unstable in any case."""
    peaks: Peaks = {name: [] for name in limits}
    controller = problem.form.controller(gains)
    for number, case in enumerate(problem.cases):
        if (closed := stable_loop(case, controller)) is None:
            return None
        for name, limit in limits.items():
            peaks[name] += [(number, peak) for peak in closed.peaks(name, limit)]
    return peaks


class FrequencyGrid:
    """A list that only grows, so an index keeps its meaning."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.case, self.frequency = np.zeros(0, np.intp), np.zeros(0)
        self.plant = np.zeros((0, *problem.cases[0].dynamics.shape), complex)

    def add(self, case: int, frequencies: Array) -> Indices:
        """Append these, and give their indices."""
        first = len(self.case)
        self.case = np.append(self.case, np.full(len(frequencies), case))
        self.frequency = np.append(self.frequency, frequencies)
        response = self._problem.cases[case].response(1j * frequencies)
        self.plant = np.concatenate([self.plant, response])
        return np.arange(first, len(self.case))

    def add_grid(self, case: int, stride: int = 1) -> None:
        """The case's own grid, or a part of it, and the corners of the limits."""
        problem = self._problem
        corners = [f for top in problem.limits.values() if top.values[1:] for f in top.frequencies]
        lowest = min([problem.lowest, *corners])
        grid = problem.cases[case].frequencies(lowest, problem.form.filter_time)
        self.add(case, np.union1d(grid[::-stride], [f for f in corners if f < grid[-1]]))

    def refine(self, case: int) -> bool:
        """The loop slipped round −1 between two frequencies: double them, if there is room."""
        grid = np.sort(self.frequency[self.case == case])
        if room := len(grid) <= _MAX_FREQUENCIES:
            self.add(case, np.sqrt(grid[1:] * grid[:-1]))
        return room

    def terms(self) -> ComplexArray:
        """What multiplies each gain matrix at each point."""
        return self._problem.form.terms(self.frequency, self._problem.cases[0].continuous)

    def tops(self, limits: Mapping[str, Limit]) -> dict[str, Array]:
        """Each limit at each point."""
        tops = {name: limit.at(self.frequency) for name, limit in limits.items()}
        ends = np.array([max(case.measured_at, default=np.inf) for case in self._problem.cases])
        unmeasured = self.frequency >= ends[self.case]
        tops["T"][unmeasured] = np.minimum(tops["T"][unmeasured], UNMEASURED_T)
        return tops
