"""Inputs that only ever move together, perhaps a moment apart, as an operator moves two valves.

A dead time can absorb that moment. The fit then shares the response out between them in any way it
likes, and its intervals do not show it.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.identification.responses import HeldInput

_IN_STEP = 1e-3  # of an input's range
_MOSTLY = 0.75  # of the time


def collinear_pairs(inputs: Mapping[str, HeldInput], end: float) -> Iterator[tuple[str, float]]:
    """Each pair that is mostly in proportion, with the longest time for which it is not."""
    for (name, one), (other_name, other) in combinations(inputs.items(), 2):
        starts = np.union1d(one.times, other.times)
        starts = starts[starts < end]
        ends = np.append(starts[1:], end)
        lengths = ends - starts
        a, b = (each.levels[each.latest(ends)[0]] for each in (one, other))
        if not (moved := (a != 0) & (b != 0)).any():
            continue
        ratio = _weighted_median(b[moved] / a[moved], lengths[moved])
        apart = np.abs(b - ratio * a) > _IN_STEP * np.ptp(b)
        if lengths[apart].sum() < (1 - _MOSTLY) * lengths.sum():
            stretches = np.bincount(np.cumsum(~apart), lengths * apart)
            yield f"{name} and {other_name}", float(stretches.max())


def _weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
