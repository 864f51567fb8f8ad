"""Gain scheduling: where the loop is among the points for which there are gains.

Between two points everything runs straight from one to the other, and beyond the ends it stays.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.loop_data import LoopData
from mimoloop.roles import Suffix

_T = TypeVar("_T", float, Array)


class Place(NamedTuple):
    """So far from the point of this number to the next."""

    point: int
    share: float = 0.0

    @classmethod
    def among(cls, points: Sequence[float], value: float) -> Self:
        """The points are in rising order."""
        if value <= points[0] or value >= points[-1]:
            return cls(0 if value <= points[0] else len(points) - 1)
        below = bisect_right(points, value) - 1
        return cls(below, (value - points[below]) / (points[below + 1] - points[below]))

    def blend(self, at_point: Callable[[int], _T]) -> _T:
        """Of something that is known at each point, by its number."""
        lower = at_point(self.point)
        return lower + self.share * (at_point(self.point + 1) - lower) if self.share else lower

    def weights(self, points: int) -> Array:
        """Each point's share in it."""
        weights = np.zeros(points + 1)
        weights[self.point : self.point + 2] = 1 - self.share, self.share
        return weights[:-1]


def scheduling_signals(loop: LoopData) -> list[str]:
    """What gains can follow: each set point, each measurement, and each disturbance."""
    measurements = [signal.name for signal in loop.measurements]
    disturbances = [signal.name for signal in loop.disturbances]
    return [*(name + Suffix.SETPOINT for name in measurements), *measurements, *disturbances]
