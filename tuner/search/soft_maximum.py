"""The largest of several values, made smooth for a descent."""

import numpy as np

from mimoloop.arrays import Array


def soft_maximum(values: Array, slack: float) -> tuple[float, Array]:
    """slack · log Σ exp(value / slack), and its derivative with respect to each value."""
    top = values.max()
    terms = np.exp((values - top) / slack)
    return float(top + slack * np.log(terms.sum())), terms / terms.sum()
