"""Feedforward: a block of its own, whose output the law adds to that of the feedback.

Its sources x are disturbances and set points, as changes from the operating point. With S[j] the
move of the actuators j samples after a unit step in them,

    f[k] = Σⱼ (S[j] − S[j−1]) x[k−j].

It never sees a measurement, so it cannot change the loop's stability.

A disturbance that is NaN stays at its last value. A change that was not seen as it happened is
taken to be an old one: it is added to the whole past, and the law's integral gives up what f gains
by that. So nothing moves, and the feedback deals with that change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimoloop.arrays import Array, Indices
from mimoloop.control.loop_data import LoopData

SETPOINT = ".setpoint"  # after a measurement's name, for its set point as a source
MAX_SAMPLES = 20_000  # for which one source's response may last
MAX_TAPS = 4_000_000  # the longest response, times the sources, times the actuators


@dataclass(frozen=True, eq=False)
class Feedforward:
    """The actuators' moves after a unit step in `source`, with a row for each actuator.

    They are given at these `samples` after the step, of which the first is 0. Between them they
    run straight, and after the last they stay.
    """

    source: str
    samples: Indices
    moves: Array

    def taps(self, length: int | None = None) -> Array:
        """The moves from each sample to the next."""
        each = np.arange(length or self.samples[-1] + 1)
        return np.diff([np.interp(each, self.samples, row) for row in self.moves], prepend=0.0)

    @property
    def noise_gains(self) -> Array:
        """The gain at high frequency: each actuator's rms for a white noise of 1 in the source."""
        return np.asarray(np.linalg.norm(self.taps(), axis=1))


class Past(NamedTuple):
    """A row for each sample, with the newest first; and whose next change will be an old one."""

    sources: Array
    unseen: NDArray[np.bool_]


class FeedforwardBlock:
    """The equation above. It keeps no state: each call is given a `Past`, and returns the next."""

    def __init__(self, loop: LoopData, paths: Sequence[Feedforward]) -> None:
        signals = [*loop.disturbances, *loop.measurements]
        names = [s.name + SETPOINT * (n >= len(loop.disturbances)) for n, s in enumerate(signals)]
        self._columns = np.array([names.index(path.source) for path in paths])
        self._nominal = np.array([signals[n].nominal for n in self._columns])
        self._measured = self._columns < len(loop.disturbances)
        self._unread = np.full(len(loop.disturbances), np.nan)
        self._length = 1 + max(int(path.samples[-1]) for path in paths)
        taps = np.stack([path.taps(self._length) for path in paths], axis=2)
        self._taps, self._steady = taps.reshape(len(taps), -1), taps.sum(axis=1)

    def at_rest(self, setpoint: Array, disturbance: Array | None) -> Past:
        """As if the sources had always been where they are."""
        now = self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        return Past(np.tile(np.where(held, 0.0, now), (self._length, 1)), held)

    def step(self, past: Past, setpoint: Array, disturbance: Array | None) -> tuple[Past, Array]:
        """One sample later; and what f has gained by old changes."""
        (sources, unseen), now = past, self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        now = np.where(held, sources[0], now)
        old = (now - sources[0]) * unseen
        earlier = sources[:-1] + old if old.any() else sources[:-1]
        return Past(np.concatenate([now[None], earlier]), held), self._steady.dot(old)

    def after_a_gap(self, past: Past) -> Past:
        """Nobody has watched the disturbances for a while."""
        return past._replace(unseen=self._measured)

    def output(self, past: Past) -> Array:
        """f."""
        return np.asarray(self._taps.dot(past.sources.ravel()))

    def _sources(self, setpoint: Array, disturbance: Array | None) -> Array:
        both = np.concatenate([self._unread if disturbance is None else disturbance, setpoint])
        if len(both) != len(self._unread) + len(setpoint):
            raise ValueError(f"the loop has {len(self._unread)} disturbance(s)")
        return np.asarray(both[self._columns] - self._nominal)
