"""States that never settle, and that no measurement sees: a shaft's angle, or a totaliser.

They would leave a model without a steady state, and give its linearisation a pole at zero that no
controller can move. A derivative of zero only makes a state a suspect, since sin(angle) has one
too. It is left out only if moves of every size, at several points, change nothing that is seen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mimoloop.arrays import Array, Indices
from mimoloop.sim.plants.models.newton import jacobian, sizes_of

# From the states and the inputs, to the states' slopes and then the outputs.
_Equations: TypeAlias = Callable[[Array, Array], Array]
_Flags: TypeAlias = NDArray[np.bool_]

_MOVES = (0.013, -0.013, 0.71, -0.71, 4.3, -4.3, 170.0, -170.0, 1.9e4, -1.9e4, 2.3e6, -2.3e6)
_BESIDE = 0.1  # of its size: how far each variable is, at most, at the other points
_SUSPECT, _ROUNDING = 1e-7, 1e-12  # of the largest term in an equation


@dataclass(frozen=True, eq=False)
class Seen:
    """The states that are `kept`, of `order` in all.

    Each of the `directions` moves several states and changes nothing. The state that is its key is
    left out, and the others then count from that one, as a shaft's twist does from one end.
    """

    order: int
    kept: Indices
    directions: dict[int, Array]

    @property
    def is_all(self) -> bool:
        """Whether no state is left out."""
        return len(self.kept) == self.order

    def projected(self, slopes: Array) -> Array:
        """Those of the kept states, from a row for each state."""
        pairs = self.directions.items()
        shared = sum(np.multiply.outer(along[self.kept], slopes[key]) for key, along in pairs)
        return np.asarray(slopes[self.kept] - shared)


@np.errstate(all="ignore")
def seen_states(equations: _Equations, state: Array, inputs: Array) -> Seen:
    """Around this point, which need not be at rest."""
    order, probe = len(state), _Probe(equations, state, inputs)
    # An FMU's outputs may show no state at once, as behind a dead time. Then nothing can be told.
    if not (np.isfinite(probe.terms).all() and probe.terms[order:].any()):
        return Seen(order, np.arange(order), {})
    kept = np.flatnonzero(~_idle(probe))
    directions = dict(_free_directions(probe, kept))
    return Seen(order, kept[~np.isin(kept, list(directions))], directions)


class _Probe:
    """`terms` is what a move of each state by its size does to each equation, to first order."""

    def __init__(self, equations: _Equations, state: Array, inputs: Array) -> None:
        self._equations, self._state, self._inputs = equations, state, inputs
        self.sizes = sizes_of(state)
        self.terms = jacobian(lambda x: equations(x, inputs), state) * self.sizes
        self.largest = np.abs(self.terms).max(axis=1)

    def change(self, move: Array) -> Array:
        """Of each equation, for this move of the states."""
        here = self._equations(self._state, self._inputs)
        return self._equations(self._state + move, self._inputs) - here

    def effects(self, direction: Array) -> Iterator[_Flags]:
        """Which equations each move along it changes. One that the model refuses changes none."""
        both = np.append(self._state, self._inputs)
        beside = _BESIDE * sizes_of(both) * np.geomspace(1, 0.3, len(both))
        points = [np.split(both + side * beside, [len(self._state)]) for side in (0, 1, -1)]
        starts = [(x, u, self._equations(x, u)) for x, u in points]
        for share, (x, u, before) in product(_MOVES, starts):
            change = self._equations(x + share * direction, u) - before
            yield np.abs(change) > _ROUNDING * (1 + abs(share)) * self.largest


def _idle(probe: _Probe) -> _Flags:
    """The states that are unseen and neither decay nor grow, and all that they act on."""
    order, acts = len(probe.sizes), probe.terms != 0
    a, tried = probe.terms[:order] / probe.sizes[:, None], set[int]()
    while True:
        reaches = acts[:order] | np.eye(order, dtype=bool)  # [i, j]: state j acts on state i
        for _ in range(order.bit_length()):
            reaches = reaches.astype(float) @ reaches > 0
        seen = reaches[acts[order:].any(axis=0)].any(axis=0)
        idle = np.zeros(order, dtype=bool)
        for column in np.flatnonzero(~seen):
            together = reaches[column] & reaches[:, column]
            block = a[np.ix_(together, together)]
            if abs(np.linalg.eigvals(block).real.max()) <= _SUSPECT * np.abs(block).max():
                idle |= reaches[:, column]
        if not (untried := set(np.flatnonzero(idle).tolist()) - tried):
            return idle
        for each in untried:
            acts[:, each] |= np.any([*probe.effects(np.diag(probe.sizes)[each])], axis=0)
        tried |= untried


def _free_directions(probe: _Probe, kept: Indices) -> Iterator[tuple[int, Array]]:
    """Moves of several states that change nothing, as of both ends of a shaft that twists.

    Each comes with the state that it moves by 1, and which the others leave alone.
    """
    rows = np.append(kept, np.arange(len(probe.sizes), len(probe.terms)))
    weights = 1 / np.maximum(probe.largest[rows], 1e-300)
    terms = weights[:, None] * probe.terms[np.ix_(rows, kept)]
    _, values, vectors = np.linalg.svd(terms, full_matrices=False)
    free, pivots = vectors[values <= _SUSPECT], list[int]()
    for row in range(len(free)):  # Gauss-Jordan elimination
        pivots.append(int(np.abs(free[row]).argmax()))
        unit = free[row] / free[row, pivots[-1]]
        free -= np.outer(free[:, pivots[-1]], unit)
        free[row] = unit
    others = np.setdiff1d(np.arange(len(kept)), pivots)
    for pivot, shares in zip(pivots, free, strict=True):
        direction = np.zeros(len(probe.sizes))
        direction[kept] = shares * probe.sizes[kept]
        # Differences leave an error in it, which a long move shows far more exactly.
        if not np.isfinite(error := weights * probe.change(100 * direction)[rows] / 100).all():
            continue
        correction = np.linalg.lstsq(terms[:, others], error)[0]
        direction[kept[others]] -= correction * probe.sizes[kept[others]]
        if not any(changed[rows].any() for changed in probe.effects(direction)):
            yield int(kept[pivot]), direction / direction[kept[pivot]]
