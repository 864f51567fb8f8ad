"""Derivatives and roots of a function, for variables of very unlike sizes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.arrays import Array


def sizes_of(point: Array) -> Array:
    """What counts as a large change in each variable."""
    return np.where(point == 0, 1.0, np.maximum(np.abs(point), 1e-3))


def jacobian(function: Callable[[Array], ArrayLike], point: Array) -> Array:
    """By central differences."""
    steps = np.diag(1e-6 * sizes_of(point))
    return np.column_stack(
        [np.subtract(function(point + s), function(point - s)) / (2 * s.sum()) for s in steps]
    )


@np.errstate(all="ignore")
def solve(residual: Callable[[Array], ArrayLike], point: Array) -> Array | None:
    """A root by damped Newton steps. Where there are many, as with a tank, it takes a near one."""
    for _ in range(60):
        sizes = sizes_of(point)
        slopes = jacobian(residual, point) * sizes
        if not np.isfinite(slopes).all():
            return None
        weights = 1 / np.maximum(np.abs(slopes).max(axis=1), 1e-300)
        error = weights * residual(point)
        if np.abs(error).max() < 1e-11:
            return point
        move = -sizes * np.linalg.lstsq(weights[:, None] * slopes, error)[0]
        for share in 0.5 ** np.arange(20):
            if np.linalg.norm(weights * residual(point + share * move)) < np.linalg.norm(error):
                point = point + share * move
                break
        else:
            return point if np.abs(error).max() < 1e-7 else None
    return None
