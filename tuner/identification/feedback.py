"""Whether a record comes from a closed loop, in which the fit is biased towards −1/controller."""

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.identification.record import Record

_PAST, _MOST_ROWS = 3, 20_000
_SHARE, _SIGNIFICANT = 0.2, 60.0


def inputs_under_feedback(record: Record) -> list[str]:
    """Those whose moves the outputs predict, beyond what the inputs' own past does."""
    inputs, outputs = (
        np.column_stack([np.asarray(values, float)[:_MOST_ROWS] for values in group.values()])
        for group in (record.inputs, record.outputs)
    )
    own, seen = _lagged(inputs, range(1, _PAST + 1)), _lagged(outputs, range(_PAST + 1))
    usable = np.isfinite(np.hstack([own, seen, inputs[_PAST:]])).all(axis=1)
    own, seen = own[usable], seen[usable]
    if len(own) < 4 * (own.shape[1] + seen.shape[1]):
        return []

    found = []
    for name, moves in zip(
        record.inputs, np.diff(inputs, axis=0)[_PAST - 1 :][usable].T, strict=True
    ):
        if np.mean(moves != 0) < 0.1:
            continue
        calm = np.abs(moves) <= np.quantile(np.abs(moves), 0.95)  # not the kicks of set points
        alone = _unexplained(own[calm], moves[calm])
        helped = _unexplained(np.hstack([own, seen])[calm], moves[calm])
        floor = 1e-12 * np.sum(moves**2)
        share = 1 - (helped + floor) / (alone + floor)
        if share > _SHARE and share * calm.sum() > _SIGNIFICANT + 2 * seen.shape[1]:
            found.append(name)
    return found


def _lagged(signals: Array, lags: range) -> Array:
    return np.hstack([signals[_PAST - lag : len(signals) - lag] for lag in lags])


def _unexplained(columns: Array, values: Array) -> float:
    columns, values = columns - columns.mean(axis=0), values - values.mean()
    columns /= np.linalg.norm(columns, axis=0) + 1e-150
    return float(np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2))
