"""Readings that are no measurements. Each kind that is found gets a warning."""

import numpy as np
from scipy.ndimage import median_filter

from mimoloop.arrays import Array, Indices

_SENTINELS = (999, 9999, 99_999, 999_999, 999.9, 9999.9, 32_767, 32_768, 65_535)
_FROZEN_ROWS = 60


def without_sentinels(name: str, given: Array, warnings: list[str]) -> Array:
    """With NaN for what stands for "no value", if it is far from the rest."""
    values = np.where(np.isfinite(given), given, np.nan)
    suspect = np.isin(np.abs(values), _SENTINELS)
    if suspect.any() and len(rest := values[~suspect & np.isfinite(values)]) > suspect.sum():
        far = np.abs(values - np.median(rest)) > 5 * np.ptp(rest)
        if np.ptp(rest) and (found := suspect & far).any():
            sentinel = f"{values[found][0]:g}"
            warnings.append(f"{name} reads {sentinel} in {found.sum()} row(s), taken as missing")
            values[found] = np.nan
    return values


def without_spikes(name: str, values: Array, warnings: list[str]) -> Array:
    """Up to three readings in a row that are far off their neighbours, even for this signal."""
    rows = np.flatnonzero(np.isfinite(values))
    smooth = median_filter(values[rows], 7, mode="mirror")
    off = np.abs(values[rows] - smooth)
    spikes = off > max(0.5 * float(np.ptp(smooth)), 6 * float(np.quantile(off, 0.9)))
    if spikes.any() and np.ptp(smooth):
        example = f"{values[rows[spikes][0]]:g}"
        warnings.append(f"{spikes.sum()} spike(s) of {name} are left out, such as {example}")
        values[rows[spikes]] = np.nan
    return values


def frozen_rows(values: Array) -> Indices:
    """The longest run of one reading, if a signal that is noisy elsewhere could not have it."""
    rows = np.flatnonzero(np.isfinite(values))
    edges = np.concatenate([[0], 1 + np.flatnonzero(np.diff(values[rows])), [len(rows)]])
    first, last = edges[np.diff(edges).argmax() :][:2]
    moves = np.sign(np.diff(np.delete(values[rows], slice(first, last))))
    if last - first < max(_FROZEN_ROWS, len(rows) / 20) or len(moves) < _FROZEN_ROWS:
        return rows[:0]
    at_an_end = values[rows[first]] in (values[rows].min(), values[rows].max())  # as with no flow
    noisy = np.mean(moves[1:] * moves[:-1] < 0) > 0.3
    return rows[first:last] if noisy and not at_an_end else rows[:0]


def without_frozen(name: str, values: Array, warnings: list[str]) -> Array:
    """As a transmitter leaves it, or a historian that has lost its source."""
    if len(rows := frozen_rows(values)):
        warnings.append(f"{name} is frozen at {values[rows[0]]:g} in {len(rows)} rows, left out")
        values[rows] = np.nan
    return values
