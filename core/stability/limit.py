"""A limit on a singular value, which may vary with frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mimoloop.arrays import Array


@dataclass(frozen=True)
class Limit:
    """Points joined by straight lines on logarithmic axes, and level beyond both ends."""

    frequencies: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, setting: float | Sequence[tuple[float, float]]) -> Self:
        """From a number, or from (frequency, limit) points."""
        points = setting if isinstance(setting, Sequence) else [(1.0, setting)]
        return cls(tuple(point[0] for point in points), tuple(point[1] for point in points))

    @property
    def setting(self) -> float | list[tuple[float, float]]:
        """As a loop file gives it."""
        points = list(zip(self.frequencies, self.values, strict=True))
        return points if len(points) > 1 else self.values[0]

    def at(self, frequencies: Array) -> Array:
        """The limit at each frequency."""
        axis = np.log(np.maximum(frequencies, self.frequencies[0]))
        return np.asarray(np.exp(np.interp(axis, np.log(self.frequencies), np.log(self.values))))

    def times(self, factor: float) -> Self:
        """The limit, raised or lowered as a whole."""
        return type(self)(self.frequencies, tuple(factor * value for value in self.values))

    def __str__(self) -> str:
        lowest, highest = min(self.values), max(self.values)
        return f"{lowest:.4g}" if lowest == highest else f"{lowest:.4g} to {highest:.4g}"


def out_of_reach(key: str, default: Limit, used: Limit) -> str:
    """The warning for a default limit that had to be raised."""
    return f"the default {key} of {default} was out of reach, and is {used} here"
