"""The least of a sum of maxima, each over sums of absolute values, by Newton's method.

There are few unknowns and very many rows, all dense. A conic solver factors every row at each step,
where this only adds them to a small Hessian. Each kink is rounded off, and less so stage by stage.

An array of affine functions has the constant first along its last axis, and then the slopes.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.search.soft_maximum import soft_maximum

_ROUNDINGS = (3e-2, 5e-3, 1e-3, 2e-4)  # for values and a cost of about one
_MAX_STEPS = 100  # in a stage
_LENGTHS = 0.4 ** np.arange(25)  # of a step


class Costs(NamedTuple):
    """Several convex functions, each a `level` plus the weighted lengths of some `vectors`."""

    level: Array  # (functions, affine)
    weights: Array  # (functions, vectors)
    vectors: Array  # (functions, vectors, entries, affine)

    @classmethod
    def affine(cls, rows: Array) -> Self:
        """One for each row."""
        return cls(rows, np.zeros((len(rows), 0)), np.zeros((len(rows), 0, 1, rows.shape[1])))

    @classmethod
    def lengths(cls, vectors: Array, weights: Array | float = 1.0, less: float = 0.0) -> Self:
        """With a constant taken off."""
        level = np.zeros((len(vectors), vectors.shape[3]))
        level[:, 0] = -less
        return cls(level, np.broadcast_to(weights, vectors.shape[:2]), vectors)

    @classmethod
    def joined(cls, parts: Sequence[Self], with_zero: bool = False) -> Self:
        """The functions of all of these."""
        zero = [cls(*(0 * each[:1] for each in parts[0]))] * with_zero
        return cls(*map(np.concatenate, zip(*parts, *zero, strict=True)))

    def at(self, x: Array, rounding: float = 0.0) -> Array:
        """The value of each."""
        lengths = np.sqrt((_at(self.vectors, x) ** 2).sum(axis=2) + rounding**2)
        return np.asarray(_at(self.level, x) + (self.weights * (lengths - rounding)).sum(axis=1))


def minimum(terms: Sequence[tuple[float, Costs]]) -> Array:
    """The unknowns with the least Σ price · the largest of its costs."""
    x = np.zeros(terms[0][1].level.shape[1] - 1)

    def total(x: Array) -> float:
        return sum(price * soft_maximum(c.at(x, rounding), rounding)[0] for price, c in terms)

    for rounding in _ROUNDINGS:
        for _ in range(_MAX_STEPS):
            slopes = [_slopes(price, costs, x, rounding) for price, costs in terms]
            gradient, hessian = (np.sum(each, axis=0) for each in zip(*slopes, strict=True))
            damping = 1e-6 + 1e-13 * np.trace(hessian)  # for an unknown that has no effect
            step = -np.linalg.solve(hessian + damping * np.eye(len(x)), gradient)
            if (promised := -gradient @ step) < rounding / 20:
                break
            now = total(x)
            enough = (n for n in _LENGTHS if total(x + n * step) < now - 0.1 * n * promised)
            if (length := next(enough, None)) is None:
                break
            x = x + length * step
    return x


def _slopes(price: float, costs: Costs, x: Array, rounding: float) -> tuple[Array, Array]:
    """The gradient and the Hessian of one term."""
    shares = soft_maximum(costs.at(x, rounding), rounding)[1]
    level, weights, vectors = (each[shares > 1e-9] for each in costs)
    shares, values, rows = shares[shares > 1e-9], _at(vectors, x), vectors[..., 1:]
    lengths = np.sqrt((values**2).sum(axis=2) + rounding**2)
    directions = values / lengths[..., None]
    own = level[:, 1:] + np.einsum("fve,fven->fn", weights[..., None] * directions, rows)
    gradient = shares @ own

    # A length with the direction d curves by (I − d dᵀ) / length. These are the square roots.
    shortened = directions / (1 + rounding / lengths)[..., None]
    roots = np.eye(values.shape[2]) - shortened[..., None] * directions[..., None, :]
    roots *= np.sqrt(shares[:, None] * weights / lengths)[..., None, None]
    within = np.einsum("fvde,fven->fvdn", roots, rows).reshape(-1, len(x))
    between = (own - gradient) * np.sqrt(shares / rounding)[:, None]
    return price * gradient, price * (within.T @ within + between.T @ between)


def _at(affine: Array, x: Array) -> Array:
    return np.reshape(affine.reshape(-1, 1 + len(x)) @ np.append(1.0, x), affine.shape[:-1])
