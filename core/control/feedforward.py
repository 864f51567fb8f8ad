"""Feedforward: a block of its own, whose output the law adds to that of the feedback.

Its sources x are disturbances and set points, as changes from the operating point. With S[j] the
move of the actuators j samples after a unit step in them,

    f[k] = Σⱼ (S[j] − S[j−1]) x[k−j].

S runs straight between about 20 knots. For a piece of slope σ from the sample a to b, its terms
in f[k] − f[k−1] add up to σ (x[k−1−a] − x[k−1−b]). So a step costs the same, however long S is.

It never sees a measurement, so it cannot change the loop's stability.

A disturbance that is NaN stays at its last value. A change that was not seen as it happened is
taken to be an old one: f has its steady share at once, and the law's integral gives that up. So
nothing moves, and the feedback deals with that change.

On a schedule, each change of a source is shared among the points as it happens, and then runs its
course through their paths. So f is not moved by where the loop goes afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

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
    """`line` has a row for each sample, the newest first, with each point's share of each source.

    It counts only the changes that were seen. `unseen` tells whose next one will not have been.
    """

    line: Array
    sources: Array
    unseen: Mask


class Paths(NamedTuple):
    """The feedforward's tables. A call's `shares` are those of the points of the schedule."""

    columns: Indices  # of the sources, among the disturbances and then the set points
    nominal: Array
    measured: Mask  # which of them are disturbances
    unread: Array  # in place of disturbances that are not given
    length: int  # of the line
    newer: Indices  # for each piece, its two ends in the line
    older: Indices
    slopes: Array  # a row for each actuator, and a column for each piece
    steady: Array  # the same, with a column for each point's share of each source

    @classmethod
    def of(cls, loop: LoopData, points: Sequence[Sequence[Feedforward]], rows: Array) -> Self:
        """From the paths at each point. `rows` takes their actuators to the loop's."""
        signals = {signal.name: signal for signal in loop.disturbances}
        signals |= {signal.name + Suffix.SETPOINT: signal for signal in loop.measurements}
        sources = list(dict.fromkeys(path.source for paths in points for path in paths))
        width = len(points) * len(sources)
        steady, ends, slopes = np.zeros((len(rows), width)), [], []
        for point, paths in enumerate(points):
            for path in paths:
                cell, ages = point * len(sources) + sources.index(path.source), path.samples + 1
                ends.append(np.append(0, ages) * width + cell)
                slopes.append(rows @ np.diff(path.moves, prepend=0.0) / np.diff(ages, prepend=0))
                steady[:, cell] = rows @ path.moves[:, -1]
        columns = np.array([list(signals).index(source) for source in sources])
        return cls(
            columns=columns,
            nominal=np.array([signals[source].nominal for source in sources]),
            measured=columns < len(loop.disturbances),
            unread=np.full(len(loop.disturbances), np.nan),
            length=1 + max(int(each[-1]) for each in ends) // width,
            newer=np.concatenate([each[:-1] for each in ends]),
            older=np.concatenate([each[1:] for each in ends]),
            slopes=np.hstack(slopes),
            steady=steady,
        )

    def at_rest(self, r: Array, disturbances: Array | None, shares: Array) -> tuple[Past, Array]:
        """As if the sources had always been where they are; and f."""
        now = self._sources(r, disturbances)
        held = ~np.isfinite(now)
        now = np.where(held, 0.0, now)
        line = np.zeros((self.length, self.steady.shape[1]))
        return Past(line, now, held), self.steady.dot(np.outer(shares, now).ravel())

    def step(
        self, past: Past, r: Array, disturbances: Array | None, shares: Array
    ) -> tuple[Past, Array, Array]:
        """One sample later; and what f gains by the changes that were seen, and by the others."""
        now = self._sources(r, disturbances)
        held = ~np.isfinite(now)
        now = np.where(held, past.sources, now)
        change = shares[:, None] * (now - past.sources)
        old = (change * past.unseen).ravel()
        line = np.concatenate([past.line[:1] + (change.ravel() - old), past.line[:-1]])
        move = self.slopes.dot(line.take(self.newer) - line.take(self.older))
        return Past(line, now, held), move, self.steady.dot(old)

    def _sources(self, r: Array, disturbances: Array | None) -> Array:
        both = np.concatenate([self.unread if disturbances is None else disturbances, r])
        if len(both) != len(self.unread) + len(r):
            raise ValueError(f"the loop has {len(self.unread)} disturbance(s)")
        return np.asarray(both[self.columns] - self.nominal)
