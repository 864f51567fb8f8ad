"""What a historian has done to the signals: repeated rows, rounding and compression."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.health.stretches import Stretch, spells

_STALE, _LONGEST_STALE = 0.1, 30  # of the rows; and in a row
_MOST_ROWS = 50_000
_LEAST_STEPS, _SMOOTHER = 10, 0.5  # of a set point; and of what its steps leave unexplained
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


def is_logged_seldom(setpoint: Array, readings: Sequence[Array], commands: Sequence[Array]) -> bool:
    """Whether the controller answered a smooth set point, of which these steps are only samples."""
    steps = np.flatnonzero(np.diff(setpoint)) + 1
    steps = steps[steps > steps.max(initial=0) - _MOST_ROWS]
    if len(steps) < _LEAST_STEPS:
        return False
    rows = np.arange(steps[0], steps[-1])
    moves = np.nan_to_num(np.diff([each[rows] for each in commands]).T)

    def unexplained(values: Array) -> Array:
        signals = np.nan_to_num([values, *(each[rows] for each in readings)])
        signals -= signals.mean(axis=1, keepdims=True)
        terms = np.vstack([np.ones(len(moves)), signals[:, 1:], np.diff(signals)]).T
        return np.asarray(np.var(moves - terms @ np.linalg.lstsq(terms, moves)[0], axis=0))

    smooth = np.interp(rows, steps, setpoint[steps])
    return bool(np.any(unexplained(smooth) < _SMOOTHER * unexplained(setpoint[rows])))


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
