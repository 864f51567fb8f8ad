"""What a historian has done to the signals: repeated rows, rounding and compression."""

from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.health.stretches import Stretch, spells

_STALE, _LONGEST_STALE = 0.1, 30  # of the rows; and in a row
_MOST_ROWS = 50_000
_DIGITS = [10.0**-n for n in range(7)]


def freshened(part: Stretch) -> Stretch:
    """A historian repeats a row while it has no new one. The first two signals are interpolated."""
    held = np.diff(part.values[:2], prepend=np.nan) == 0
    stale = held.all(axis=0)
    if stale.mean() < max(_STALE, 0.9 * held.any(axis=0).mean()):
        return part
    for spell in spells(stale):
        stale[spell] = spell.stop - spell.start <= _LONGEST_STALE
    rows, values = np.arange(len(part)), part.values.copy()
    values[:2] = [np.interp(rows, rows[~stale], each[~stale]) for each in values[:2]]
    return replace(part, values=values)


def resolution(values: Array) -> float:
    """The least change that was stored, if most rows only hold or interpolate; or else zero."""
    values = values[-_MOST_ROWS:]
    steps, bends = np.abs(np.diff(values)), np.abs(np.diff(values, 2))
    if np.mean(steps == 0) < 0.5:
        # A straight line through rounded numbers bends by up to two units of their last digit.
        digit = next(
            (d for d in _DIGITS if np.allclose(values / d, np.round(values / d), 0, 1e-3)), 0
        )
        corners = bends > 2.5 * max(digit, 1e-9 * np.abs(values).max())
        if corners.mean() > 0.5 or np.median(steps) < 3 * digit:
            return 0.0
        steps = np.abs(np.diff(values[1:-1][corners]))
    return float(np.quantile(steps[steps > 0], 0.25)) if steps.any() else 0.0
