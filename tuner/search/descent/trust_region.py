"""A round of SLSQP: the frequencies that it looks at, and its step within a trust region."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.stability.closed_loop import ClosedLoop, Peak
from mimoloop.tuner.search.descent.linearised import Point
from mimoloop.tuner.search.descent.problem import Problem, Trial

_MAX_GUARDS = 200  # points at which S is limited in one round


class Step(NamedTuple):
    """SLSQP's unknowns: `size` of them for a step of the gains, and then some `levels`."""

    size: int
    levels: Sequence[tuple[float, float]]  # each one's start, and its floor
    merit: Callable[[Array], tuple[float, Array]]  # with its gradient
    rooms: Callable[[Array], Array]  # which must not be negative
    slopes: Callable[[Array], Array]  # of those

    def within(self, radius: float, iterations: int, tolerance: float) -> tuple[Array, float]:
        """The step that SLSQP reaches, and the merit there. They are no numbers if it fails."""
        from scipy.optimize import minimize  # slow to import, which other methods are spared

        starts, floors = zip(*self.levels, strict=True)
        how: dict[str, Any] = {
            "jac": True,
            "method": "SLSQP",
            "bounds": [(-radius, radius)] * self.size + [(floor, 1e3) for floor in floors],
            "constraints": {"type": "ineq", "fun": self.rooms, "jac": self.slopes},
            "options": {"maxiter": iterations, "ftol": tolerance},
        }
        try:
            with np.errstate(all="ignore"):
                found = minimize(self.merit, np.append(np.zeros(self.size), starts), **how)
        except np.linalg.LinAlgError:
            return np.full(self.size, np.nan), np.nan
        return found.x[: self.size], float(found.fun)


def guard_points(problem: Problem, start: Trial, seen: Sequence[Trial]) -> Point:
    """Where S is highest, over all cases."""
    points = []
    for index, (case, closed) in enumerate(zip(problem.cases, start.closed, strict=True)):
        earlier = [peak for trial in seen for peak in trial.s_peaks[index]]
        shares = closed.swept.gain("S") / start.s_peak
        at = problem.above_zero(key_frequencies(closed, shares, start.s_peaks[index], earlier))
        heights = closed.at(at).gain("S").copy()
        for peak in earlier:
            heights[at == peak.frequency] = max(peak.value, *heights[at == peak.frequency], 0)
        points.append((heights, at, case.response(1j * at)))
    heights, frequencies, plant = map(np.concatenate, zip(*points, strict=True))
    top = np.argsort(-heights)[:_MAX_GUARDS]
    terms = problem.form.terms(frequencies[top], problem.cases[0].continuous)
    return Point(frequencies[top], plant[top], terms, start.gains)


def key_frequencies(
    closed: ClosedLoop, shares: Array, peaks: list[Peak], earlier: list[Peak]
) -> Array:
    """The peaks and their surroundings, then the highest point of each band of frequencies.

    The bands are narrow where the response is near its top, and begin where S starts to rise.
    """
    frequencies = closed.swept.frequencies
    rising = np.flatnonzero(np.maximum.accumulate(closed.swept.gain("S")) > 0.03)[1:]
    rising = rising[np.argsort(-shares[rising])]
    decades = np.log10(frequencies[rising])
    bands = np.where(shares[rising] > 0.75, np.floor(8 * decades) + 0.5, np.floor(2 * decades))
    around = np.outer([peak.frequency for peak in peaks[:4]], [0.94, 0.98, 1.0, 1.02, 1.06])
    chosen = frequencies[rising[np.unique(bands, return_index=True)[1]]]
    found = np.concatenate([chosen, around.ravel(), [peak.frequency for peak in earlier]])
    return np.unique(np.minimum(found, frequencies[-1]))
