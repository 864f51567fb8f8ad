"""What a round of SLSQP looks at: the frequencies that matter, and steps of even effect."""

from collections.abc import Sequence

import numpy as np

from mimoloop.arrays import Array
from mimoloop.stability.closed_loop import ClosedLoop, Peak
from mimoloop.tuner.search.descent.linearised import Point
from mimoloop.tuner.search.descent.problem import Problem, Trial

_MAX_GUARDS = 200  # points at which S is limited in one round


def metric_basis(metric: Array) -> Array:
    """Columns that have length one in this metric, and are at right angles in it."""
    sizes = np.sqrt(np.diag(metric)) + 1e-300
    values, vectors = np.linalg.eigh(metric / np.outer(sizes, sizes))
    return np.asarray(vectors / np.sqrt(np.maximum(values, 1e-9)) / sizes[:, None])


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
