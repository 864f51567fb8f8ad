"""Limits on measurements. Each is one more row in the projection on the feasible commands.

For a high limit on y, with c its row of steady gains, or of slopes if it integrates:

    c (u[k] − u[k−1]) ≤ K (high − y[k]) − (1 − h/Ti) q[k−1]
    q[k] = c (u[k] − u[k−1]) + (1 − h/Ti) q[k−1]

q is what the latest moves have yet to do to y. This is the classic override, a PI with external
reset behind a low selector: it cannot wind up, it closes in from afar, and it rests on the limit.
With several actuators, the projection finds the move that costs the set points least.

A row is far stiffer than any set point, but not rigid. So rows that cannot all be kept give way,
and rest at the least Σ (priority · excess / scale)².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.loop_data import MeasurementData

_STIFFNESS = 1e5, 1e9  # of a row, over that of the set points: the least, and the most


@dataclass(frozen=True, eq=False)
class Override:
    """The gains that keep one measurement within its limits: c, K and Ti."""

    measurement: str
    row: Array
    gain: float
    reset_time: float


class Limiting(NamedTuple):
    """After a step, for each row."""

    recent: Array  # q
    sides: list[int]  # −1 or +1 while its low or its high limit is in control
    room: tuple[Array, Array]  # the bounds on q

    @property
    def unmet(self) -> Array:
        """By how much q is beyond those."""
        return np.asarray(np.abs(self.recent - np.clip(self.recent, *self.room)))


class Rows(NamedTuple):
    """The overrides' tables. `ties` add to the metric, so that these weights drown no direction."""

    rows: Array
    gains: Array
    kept: Array  # of q, from one sample to the next
    weights: Array
    ties: Array

    @classmethod
    def of(
        cls,
        overrides: Sequence[Override],
        signals: Sequence[MeasurementData],
        sample_time: float,
        gives: Array,
    ) -> Self:
        """Without ties. `gives` is c H⁻¹ cᵀ of each row, as far as the set points make it."""
        rows, gains, times = (
            np.array([getattr(each, key) for each in overrides])
            for key in ("row", "gain", "reset_time")
        )
        stiffness = gives * [(signal.priority / signal.scale) ** 2 for signal in signals] / gains
        least, most = _STIFFNESS
        weights = np.minimum(least * stiffness / stiffness.min(), most) / gives
        kept, count = np.maximum(1 - sample_time / times, 0.0), rows.shape[1]
        return cls(rows, gains, kept, weights, np.zeros((count, count)))

    def at_rest(self, y: Array, low: Array, high: Array) -> Limiting:
        """A measurement that is beyond its limit then comes back by the integral action alone."""
        room = self.gains * (low - y), self.gains * (high - y)
        return Limiting(np.clip(0.0, *room), [0] * len(y), room)
