"""Measures of a sampled response. Each is infinite where it does not exist, and never NaN.

`time` starts at the event. A `share` is a measurement's progress: 0 at the old set point, and 1 at
the new one.
"""

import math
from itertools import pairwise

import numpy as np

from mimoloop.arrays import Array

_LAST = 0.1  # the part of a stretch of time that counts as its end


def largest(values: Array) -> float:
    """The largest value, with NaN counting as infinite."""
    return float(np.max(np.where(np.isnan(values), np.inf, values), initial=-np.inf))


def settling_time(time: Array, error: Array, band: float) -> float:
    """The first sample from which the error stays within ±band, through the last tenth at least."""
    outside = np.flatnonzero(~(np.abs(error) <= band))
    if not len(outside):
        return 0.0
    return float(time[outside[-1] + 1]) if time[outside[-1]] < (1 - _LAST) * time[-1] else math.inf


def overshoot(share: Array) -> float:
    """How far the response passes the new set point."""
    return max(largest(share - 1), 0.0)


def rise_time(time: Array, share: Array) -> float:
    """From first reaching 10 % to first reaching 90 %, with straight lines between the samples."""

    def reaching(level: float) -> float:
        first = int(np.argmax(share >= level))
        near = slice(max(first - 1, 0), first + 1)
        return float(np.interp(level, share[near], time[near]))

    if not (np.isfinite(share).all() and share.max() >= 0.9):
        return math.inf
    return reaching(0.9) - reaching(0.1)


def steady_error(time: Array, error: Array) -> float:
    """The size of the mean error over the last tenth."""
    return largest(np.abs(error[time >= (1 - _LAST) * time[-1]].mean(keepdims=True)))


def travel(command: Array) -> float:
    """The sum of the sizes of all moves."""
    return largest(np.abs(np.diff(command)).sum(keepdims=True))


def time_at_limits(time: Array, command: Array, lowest: float, highest: float) -> float:
    """How long the command is at either limit, to the precision of a float32 register."""
    at_limit = np.isclose(command[:-1, None], [lowest, highest], rtol=2e-7, atol=0).any(axis=1)
    return float(np.diff(time) @ at_limit)


def swings(time: Array, error: Array) -> list[float]:
    """The range of the error in each fifth of the time."""
    edges = np.interp(np.arange(6), [0, 5], time[[0, -1]])
    fifths = (error[(time >= start) & (time <= end)] for start, end in pairwise(edges))
    return [largest(np.array([np.ptp(part)])) if len(part) else 0.0 for part in fifths]


def hunting(error: Array) -> float:
    """The range of the second half, if that goes to and fro without dying down; and else 0.

    It must cross the middle half of its range three times, and lose under a fifth of that range.
    """
    late = error[len(error) // 2 :]
    if len(late) < 8 or not np.isfinite(late).all():
        return 0.0
    span, middle = float(np.ptp(late)), (late.max() + late.min()) / 2
    sides = np.sign(late - middle)[np.abs(late - middle) > span / 4]
    lasts = np.ptp(late[len(late) // 2 :]) > 0.8 * span
    return span if lasts and np.count_nonzero(np.diff(sides)) >= 3 else 0.0
