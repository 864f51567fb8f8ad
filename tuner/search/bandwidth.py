"""Choosing how quick a design may be, for a family of designs with one knob."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.stability.closed_loop import stable_loop
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner.search.plant_scales import main_paths, usual_limits

CORNER_PEAK = 2.0  # of S: in the corners, and the default of a method's own limit in every case


@dataclass(frozen=True, eq=False)
class PeakLimits:
    """Limits on the peaks: `nominal` in the first case, and `others` in the rest."""

    cases: Sequence[OpenLoop]
    nominal: Mapping[str, float]
    others: Mapping[str, float]

    @classmethod
    def usual(cls, loop: Loop) -> "PeakLimits":
        """What a method aims at when it is told nothing, on the sampled loop."""
        return cls(open_loops(loop), usual_limits(loop), {"S": CORNER_PEAK})

    def excess(self, controller: Controller) -> float:
        """At most 1 if every limit is kept, and infinite if any case is unstable.

        A nominal peak counts far more, so that a corner which no speed can help does not hide it.
        """
        ratios: list[float] = []
        for case in self.cases:
            if (closed := stable_loop(case, controller)) is None:
                return math.inf
            limits = self.others if ratios else self.nominal
            ratios.append(max(closed.swept.gain(key).max() / top for key, top in limits.items()))
        return float(max(ratios) + 100 * max(ratios[0] - 1, 0))


def quickest(
    loop: Loop, excess_at: Callable[[float], float], fastest: float = math.inf, step: float = 2.0
) -> tuple[float, float]:
    """About the highest speed, in rad per time unit, whose excess is at most 1; and that excess.

    Where no speed gets there, it is the highest that comes within 5 % of the least excess.
    """
    paths = main_paths(loop)
    slowest_time = max(loop.require_plant().slowest_time, *paths.lags, loop.sample_time)
    speed = min(fastest, 2 / (paths.delays.min() + 2 * loop.sample_time))
    tried: dict[float, float] = {}
    least, since_gain = math.inf, 0
    while least > 1 and since_gain < 4 and (speed * slowest_time > 1e-4 or not tried):
        tried[speed] = excess_at(speed)
        since_gain = 0 if tried[speed] <= 0.98 * least else since_gain + 1
        least, speed = min(least, tried[speed]), speed / step

    enough = 1.0 if least <= 1 else 1.05 * least
    low = max(speed for speed, excess in tried.items() if excess <= enough)
    if low < max(tried):
        high = low * step
        for _ in range(4):
            middle = float(np.sqrt(low * high))
            tried[middle] = excess_at(middle)
            low, high = (middle, high) if tried[middle] <= enough else (low, middle)
    return low, tried[low]
