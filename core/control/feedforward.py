"""Feedforward: a block of its own, whose output the law adds to that of the feedback.

Its sources x are disturbances and set points, as changes from the operating point. With S[j] the
move of the actuators j samples after a unit step in them,

    f[k] = Σⱼ (S[j] − S[j−1]) x[k−j].

It never sees a measurement, so it cannot change the loop's stability.

A disturbance that is NaN stays at its last value. A change that was not seen as it happened is
taken to be an old one: it is added to the whole past, and the law's integral gives up what f gains
by that. So nothing moves, and the feedback deals with that change.

On a schedule, each change of a source is shared among the points as it happens, and then runs its
course through their paths. So f is not moved by where the loop goes afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, Indices, Mask
from mimoloop.control.loop_data import LoopData
from mimoloop.control.schedule import Place
from mimoloop.roles import Suffix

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
    """A row for each sample, with the newest first, and in it each point's share of each source.

    `unseen` tells whose next change will be an old one.
    """

    shares: Array
    sources: Array
    unseen: Mask


class FeedforwardBlock:
    """The equation above. It keeps no state: each call is given a `Past`, and returns the next.

    `points` are the paths at each point of a schedule, or else just the one set of them. A call's
    `weights` are their shares in it.
    """

    def __init__(self, loop: LoopData, points: Sequence[Sequence[Feedforward]]) -> None:
        signals = [*loop.disturbances, *loop.measurements]
        names = [
            s.name + Suffix.SETPOINT * (n >= len(loop.disturbances)) for n, s in enumerate(signals)
        ]
        sources = list(dict.fromkeys(path.source for paths in points for path in paths))
        self._columns = np.array([names.index(source) for source in sources])
        self._nominal = np.array([signals[n].nominal for n in self._columns])
        self._measured = self._columns < len(loop.disturbances)
        self._unread = np.full(len(loop.disturbances), np.nan)
        self._length = 1 + max(int(path.samples[-1]) for paths in points for path in paths)
        taps = np.zeros((len(loop.actuators), self._length, len(points), len(sources)))
        for number, paths in enumerate(points):
            for path in paths:
                taps[:, :, number, sources.index(path.source)] = path.taps(self._length)
        self._taps, self._steady = (t.reshape(len(t), -1) for t in (taps, taps.sum(axis=1)))

    def at_rest(self, setpoint: Array, disturbance: Array | None, weights: Array) -> Past:
        """As if the sources had always been where they are."""
        now = self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        now = np.where(held, 0.0, now)
        return Past(np.tile(weights[:, None] * now, (self._length, 1, 1)), now, held)

    def step(
        self, past: Past, setpoint: Array, disturbance: Array | None, weights: Array
    ) -> tuple[Past, Array]:
        """One sample later; and what f has gained by old changes."""
        (shares, before, unseen), now = past, self._sources(setpoint, disturbance)
        held = ~np.isfinite(now)
        now = np.where(held, before, now)
        change = weights[:, None] * (now - before)
        newest, old = shares[0] + change if len(weights) > 1 else now[None], change * unseen
        earlier = shares[:-1] + old if old.any() else shares[:-1]
        return Past(np.concatenate([newest[None], earlier]), now, held), self._steady.dot(
            old.ravel()
        )

    def after_a_gap(self, past: Past) -> Past:
        """Nobody has watched the disturbances for a while."""
        return past._replace(unseen=self._measured)

    def output(self, past: Past) -> Array:
        """f."""
        return np.asarray(self._taps.dot(past.shares.ravel()))

    def _sources(self, setpoint: Array, disturbance: Array | None) -> Array:
        both = np.concatenate([self._unread if disturbance is None else disturbance, setpoint])
        if len(both) != len(self._unread) + len(setpoint):
            raise ValueError(f"the loop has {len(self._unread)} disturbance(s)")
        return np.asarray(both[self._columns] - self._nominal)
