"""The nearest command, with bounds on rows C u beside those on u itself.

    minimise (u − v)ᵀ H (u − v) + Σ weight · (a row's excess)²,  with  lowest ≤ u ≤ highest

So the limits on u always hold, and rows that cannot all be held give way by their weights. Stiff
rows would make projection.py's guesses go round in circles. This works on the multipliers λ:

    x = K v − M λ,   K = [I; C],   M = K H⁻¹ Kᵀ + diag(0, 1 / weights)

Each x is at a bound, or else its λ is 0. A tableau gives the unknown one of each pair, and to take
a bound in or out is one pivot. The order is that of Lawson and Hanson, so the dual cost only falls.
"""

from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.projection import Floats

_ROUNDING = 1e-12  # of x, in units in which M has a diagonal of ones


class RowProjection(NamedTuple):
    """K, and −M, with each x measured in its own `sizes`."""

    stacked: Array
    tableau: Array
    sizes: Array

    @classmethod
    def of(cls, metric: Array, rows: Array, weights: Array) -> Self:
        """For this H and C."""
        inverse, stacked = np.array(metric, float), np.vstack([np.eye(len(metric)), rows])
        for n in range(len(inverse)):
            _pivot(inverse, n)
        both = stacked @ inverse @ stacked.T + np.diag(np.append(0 * metric[0], 1 / weights))
        sizes = np.sqrt(np.diag(both))
        return cls(stacked / sizes[:, None], -both / np.outer(sizes, sizes), sizes)

    def nearest(
        self, wanted: Floats, lowest: Floats, highest: Floats, sides: list[int]
    ) -> tuple[list[float], list[int]]:
        """u and all sides, from a guess at those. The rows' bounds and sides follow those of u."""
        start, tableau, count = self.stacked.dot(wanted), self.tableau.copy(), len(sides)
        below, above = (np.array([lowest, highest]) / self.sizes - start).tolist()
        sides, given, forces = [*sides], np.zeros(count), [0.0] * count  # the last are |λ|

        def put(n: int, side: int) -> None:
            _pivot(tableau, n)
            sides[n], given[n] = side, above[n] if side > 0 else below[n] if side else 0.0

        for n, side in enumerate(sides):
            if side and abs(above[n] if side > 0 else below[n]) < np.inf:
                put(n, side)
            else:
                sides[n] = 0
        for _ in range(4 * count):
            found = tableau.dot(given).tolist()  # λ at a bound, and else x less K v
            share, leaving, excess, entering = 1.0, -1, _ROUNDING, (-1, 0)
            for n, (side, value) in enumerate(zip(sides, found, strict=True)):
                if side * value < 0:  # it pulls, so it lets go where its force passes zero
                    if (own := forces[n] / (forces[n] - side * value)) < share:
                        share, leaving = own, n
                elif not side and value - above[n] > excess:
                    excess, entering = value - above[n], (n, 1)
                elif not side and below[n] - value > excess:
                    excess, entering = below[n] - value, (n, -1)
            if leaving < 0 and entering[0] < 0:
                break
            each = zip(forces, sides, found, strict=True)
            forces = [max(old + share * (side * new - old), 0.0) for old, side, new in each]
            put(*((leaving, 0) if leaving >= 0 else entering))
        moves = (tableau.dot(given) * self.sizes).tolist()
        return [
            (high if side > 0 else low) if side else min(max(v + move, low), high)
            for v, move, low, high, side in zip(wanted, moves, lowest, highest, sides, strict=False)
        ], sides


def _pivot(tableau: Array, n: int) -> None:
    """In y = tableau · x, exchange the nth entries of y and x."""
    pivot = tableau.item(n, n)
    column, row = tableau[:, n : n + 1] / pivot, tableau[n] / -pivot
    tableau -= column.dot(tableau[n : n + 1])
    tableau[:, n : n + 1], tableau[n] = column, row
    tableau[n, n] = 1 / pivot
