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
from mimoloop.control.schedule import SETPOINT, Place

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
        return np.diff(self.moves_at(np.arange(length or self.samples[-1] + 1)), prepend=0.0)

    def moves_at(self, samples: Indices) -> Array:
        """So long after the step."""
        return np.array([np.interp(samples, self.samples, row) for row in self.moves])

    @property
    def noise_gains(self) -> Array:
        """The gain at high frequency: each actuator's rms for a white noise of 1 in the source."""
        return np.asarray(np.linalg.norm(self.taps(), axis=1))


def paths_at(place: Place, points: Sequence[Sequence[Feedforward]]) -> tuple[Feedforward, ...]:
    """At a place on a schedule. A source moves nothing at a point that has no path from it."""
    near = [path for paths in points[place.point :][: 2 if place.share else 1] for path in paths]

    def path_from(source: str) -> Feedforward:
        samples = np.unique(np.concatenate([p.samples for p in near if p.source == source]))
        zeros = np.zeros((len(near[0].moves), len(samples)))
        moves = [
            sum((path.moves_at(samples) for path in paths if path.source == source), zeros)
            for paths in points
        ]
        return Feedforward(source, samples, place.blend(moves.__getitem__))

    return tuple(map(path_from, dict.fromkeys(path.source for path in near)))


class Past(NamedTuple):
    """A row for each sample, with the newest first; and whose next change will be an old one."""

    sources: Array
    unseen: NDArray[np.bool_]


class FeedforwardBlock:
    """The equation above. It keeps no state: each call is given a `Past`, and returns the next.

    `points` are the paths at each point of a schedule, or else just the one set of them.
    """

    def __init__(self, loop: LoopData, points: Sequence[Sequence[Feedforward]]) -> None:
        signals = [*loop.disturbances, *loop.measurements]
        names = [s.name + SETPOINT * (n >= len(loop.disturbances)) for n, s in enumerate(signals)]
        sources = list(dict.fromkeys(path.source for paths in points for path in paths))
        self._columns = np.array([names.index(source) for source in sources])
        self._nominal = np.array([signals[n].nominal for n in self._columns])
        self._measured = self._columns < len(loop.disturbances)
        self._unread = np.full(len(loop.disturbances), np.nan)
        self._length = 1 + max(int(path.samples[-1]) for paths in points for path in paths)
        taps = np.zeros((len(points), len(loop.actuators), self._length, len(sources)))
        for own, paths in zip(taps, points, strict=True):
            for path in paths:
                own[:, :, sources.index(path.source)] = path.taps(self._length)
        self._taps, self._steady = list(taps.reshape(*taps.shape[:2], -1)), list(taps.sum(axis=2))

    def at_rest(self, setpoint: Array, disturbance: Array | None) -> Past:
        """As if the sources had always been where they are."""
        now = self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        return Past(np.tile(np.where(held, 0.0, now), (self._length, 1)), held)

    def step(self, past: Past, setpoint: Array, disturbance: Array | None) -> tuple[Past, Array]:
        """One sample later; and the old changes of the sources."""
        (sources, unseen), now = past, self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        now = np.where(held, sources[0], now)
        old = (now - sources[0]) * unseen
        earlier = sources[:-1] + old if old.any() else sources[:-1]
        return Past(np.concatenate([now[None], earlier]), held), old

    def after_a_gap(self, past: Past) -> Past:
        """Nobody has watched the disturbances for a while."""
        return past._replace(unseen=self._measured)

    def output(self, past: Past, place: Place) -> Array:
        """f."""
        return place.blend(lambda point: np.asarray(self._taps[point].dot(past.sources.ravel())))

    def gained(self, old: Array, place: Place) -> Array:
        """What f gains by old changes."""
        return place.blend(lambda point: np.asarray(self._steady[point].dot(old)))

    def _sources(self, setpoint: Array, disturbance: Array | None) -> Array:
        both = np.concatenate([self._unread if disturbance is None else disturbance, setpoint])
        if len(both) != len(self._unread) + len(setpoint):
            raise ValueError(f"the loop has {len(self._unread)} disturbance(s)")
        return np.asarray(both[self._columns] - self._nominal)
