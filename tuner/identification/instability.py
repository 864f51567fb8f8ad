"""Whether the plant in a closed loop would run away by itself. No form of element can do that.

Each reading is predicted from the past alone: A(z) y = B(z) u + e. With moving set points, feedback
does not bias that fit, and the plant's unstable poles are zeros of det A. As z grows, det A tends
to one. So where it is negative at a real z > 1, there is such a pole beyond. An oscillation that
grows is not found.
"""

from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.identification.instruments import (
    least_squares,
    recent_means,
    telling_rows,
    windows,
)
from mimoloop.tuner.identification.record import Record

_RATES, _SHIFTS, _ROWS_FOR_EACH_WEIGHT = 200, 24, 5
_LIKELY, _SURE = 2.5, 4.0  # standard errors


class Growth(NamedTuple):
    """The pole, in the record's time unit; and whether it is beyond doubt, or only likely."""

    rate: float
    sure: bool


def growth_in(record: Record) -> Growth | None:
    """None if the data show no such pole."""
    time, size = np.asarray(record.time, float), len(record.outputs)
    rows = telling_rows(np.arange(len(time)), list(record.setpoints.values()))
    signals = [*record.outputs.values(), *record.causes.values()]
    means = np.array([list(recent_means(time, each, rows, len(rows))) for each in signals])
    now, most = means[:size, 0].T, len(rows) // (_ROWS_FOR_EACH_WEIGHT * len(signals))
    if not (memories := range(1, min(means.shape[1], most))):
        return None

    def past_within(count: int) -> Array:
        return np.vstack([*means[:, 1 : count + 1], np.ones(len(rows))])

    def hannan_quinn(count: int) -> float:
        past = past_within(count)
        left = now - past.T @ least_squares(past, now)
        price = 2 * np.log(np.log(len(rows))) * size * len(past)
        return float(len(rows) * np.linalg.slogdet(left.T @ left)[1] + price)

    past = past_within(count := min(memories, key=hannan_quinn))
    weights = least_squares(past, now)

    # What the fit leaves over, shifted in time, shows how far such noise moves the weights.
    left, shifts = now - past.T @ weights, np.linspace(0, len(rows), _SHIFTS + 2, dtype=int)[1:-1]
    errors = least_squares(past, np.hstack([np.roll(left, n, axis=0) for n in shifts]))
    trials = np.array([weights, *(weights + each for each in np.hsplit(errors, _SHIFTS))])

    lengths = windows(time, len(rows))[:count]
    rates, h = np.geomspace(4 / np.ptp(time), 1 / lengths[0], _RATES), lengths[0]
    of_means = -np.expm1(-np.outer(rates, lengths)) / np.outer(np.expm1(rates * h), lengths / h)
    own = trials[:, : size * count].reshape(len(trials), size, count, size)
    found, *others = np.linalg.det(np.eye(size) - np.einsum("sw,tiwo->tsoi", of_means, own))
    evidence = np.max(-found / np.maximum(np.sqrt(np.mean((others - found) ** 2, axis=0)), 1e-150))
    return (
        Growth(float(rates[found < 0][-1]), bool(evidence > _SURE)) if evidence > _LIKELY else None
    )
