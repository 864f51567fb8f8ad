"""Array types, and arithmetic that does not depend on the signals' units."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def rank(matrix: Array) -> int:
    """The rank, after each row and column is scaled so that its largest entry is one."""
    for axis in (1, 0):
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 0, size, 1.0)
    return int(np.linalg.matrix_rank(matrix, tol=1e-10))


def filled(values: Array) -> Array:
    """Each missing value is the last one that was not; before the first, that one."""
    values = np.asarray(values, float)
    given = np.isfinite(values)
    latest = np.maximum.accumulate(np.where(given, np.arange(len(values)), np.argmax(given)))
    return np.asarray(values[latest])


def no_columns() -> Array:
    """A table of any length that holds nothing."""
    return np.zeros((0, 0))


def side_by_side(*tables: Array) -> Array:
    """Columns and tables as one table."""
    return np.column_stack([table for table in tables if table.shape != (0, 0)])


def significant(number: float, digits: int) -> float:
    """Rounded to this many significant digits."""
    return float(f"{number:.{digits}g}")
