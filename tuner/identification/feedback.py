"""Whether a record comes from a closed loop, in which the fit is biased towards −1/controller."""

from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, filled
from mimoloop.tuner.identification.record import Record

_PAST, _MOST_ROWS = 3, 20_000
_SHARE, _SIGNIFICANT = 0.2, 60.0


class Feedback(NamedTuple):
    """How an input follows the outputs.

    `own` is the share of its moves, by their squares, that no such law explains: the kicks of set
    points, and an operator's moves. `action` is its move at once, per unit of each output.
    """

    own: float
    action: dict[str, float]


def inputs_under_feedback(record: Record) -> list[str]:
    """Those whose moves the outputs predict, beyond what the inputs' own past does."""
    return list(feedback_in(record))


def feedback_in(record: Record) -> dict[str, Feedback]:
    """For each of those inputs."""
    read = np.isfinite(np.asarray(next(iter(record.outputs.values())), float))
    inputs, outputs = (
        np.column_stack([filled(values)[read][:_MOST_ROWS] for values in group.values()])
        for group in (record.inputs, record.outputs)
    )
    own, seen = _lagged(inputs, range(1, _PAST + 1)), _lagged(outputs, range(_PAST + 1))
    if len(own) < 4 * (own.shape[1] + seen.shape[1]):
        return {}

    found, both = {}, np.hstack([seen, own])
    for name, moves in zip(record.inputs, np.diff(inputs, axis=0)[_PAST - 1 :].T, strict=True):
        if np.mean(moves != 0) < 0.1:
            continue
        calm = np.abs(moves) <= np.quantile(np.abs(moves), 0.95)  # not the kicks of set points
        alone = _regressed(own[calm], moves[calm])[0]
        helped, weights = _regressed(both[calm], moves[calm])
        floor = 1e-12 * np.sum(moves**2)
        share = 1 - (helped + floor) / (alone + floor)
        if share > _SHARE and share * calm.sum() > _SIGNIFICANT + 2 * seen.shape[1]:
            left = _regressed(both, moves)[0] / np.sum(moves**2)
            found[name] = Feedback(left, dict(zip(record.outputs, weights.tolist(), strict=False)))
    return found


def _lagged(signals: Array, lags: range) -> Array:
    return np.hstack([signals[_PAST - lag : len(signals) - lag] for lag in lags])


def _regressed(columns: Array, values: Array) -> tuple[float, Array]:
    """The squared error that is left, and each column's weight."""
    columns, values = columns - columns.mean(axis=0), values - values.mean()
    lengths = np.linalg.norm(columns, axis=0) + 1e-150
    weights = np.linalg.lstsq(columns / lengths, values)[0] / lengths
    return float(np.sum((values - columns @ weights) ** 2)), weights
