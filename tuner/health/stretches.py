"""Evenly sampled parts of a record, without gaps, as the checks need them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mimoloop.arrays import Array, Mask, filled
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.instruments import in_modes

LEAST_SAMPLES = 60

_GAP = 10  # times the usual interval


@dataclass(frozen=True, eq=False)
class Stretch:
    """`values` has a row for each signal."""

    start: float
    interval: float
    values: Array

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @property
    def time(self) -> Array:
        """Of each sample."""
        return self.start + self.interval * np.arange(len(self))

    def part(self, first: int, count: int) -> Self:
        """A copy of some of the samples, which does not keep the rest in memory."""
        values = self.values[:, first : first + count].copy()
        return type(self)(self.start + first * self.interval, self.interval, values)

    def averaged(self, block: int) -> Self:
        """Each sample is the mean of so many."""
        whole = self.values[:, : len(self) // block * block]
        means = whole.reshape(len(whole), -1, block).mean(axis=2)
        return type(self)(self.start, block * self.interval, means)


def too_short(needed: int = LEAST_SAMPLES) -> str:
    """Why a check cannot tell."""
    return f"there are no {needed} readings in a row in auto"


def in_auto(record: Record) -> Mask:
    """The rows that are; all, if the record has no modes."""
    return in_modes(record, Mode.AUTO) | (not len(record.modes))


def slaves_limited(record: Record) -> Mask:
    """The rows in which any is, so that its flow is not what it was told."""
    ends = Suffix.LIMITED_HIGH, Suffix.LIMITED_LOW
    flags = (values > 0 for name, values in record.goals.items() if name.endswith(ends))
    return np.asarray(np.any([np.zeros(len(record.time), bool), *flags], axis=0))


def setpoint_of(record: Record, name: str) -> Array:
    """Without one, the measurement's median."""
    given = np.asarray(record.setpoints.get(name, ()), float)
    if np.isfinite(given).any():
        return filled(given)
    readings = np.asarray(record.outputs[name])
    return np.full(len(readings), np.median(filled(readings)))


def noise_of(readings: Array) -> float:
    """Its standard deviation, which slow moves and a few steps do not change."""
    bends = np.abs(np.diff(readings[np.isfinite(readings)], 2))
    return float(np.median(bends)) / 1.65 if len(bends) else 0.0


def longest_interval(time: Array) -> float:
    """Between two of these times, before it is a gap. A historian may store only changes."""
    return _GAP * float(np.quantile(np.diff(time), 0.9)) if len(time) > 1 else 0.0


def durations(time: Array) -> Array:
    """How long each row stands for. One before a gap stands for the usual interval."""
    steps = np.diff(time, append=np.inf)
    return np.where(steps > longest_interval(time), np.median(steps), steps)


def spells(mask: Mask) -> list[slice]:
    """Each run of rows in which it is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def stretches(
    time: Array, rows: Mask, measured: Sequence[Array], held: Sequence[Array]
) -> list[Stretch]:
    """Those among these rows that are long enough, at the rate of the first measured signal.

    What is `measured` is interpolated across a few missing values. What is `held` keeps its last.
    """
    usable, known = rows.copy(), [np.isfinite(values) for values in measured]
    for given in known:
        if given.sum() < LEAST_SAMPLES:
            return []
        own = np.concatenate([[-np.inf], time[given], [np.inf]])
        before = np.searchsorted(own, time, "right") - 1
        usable &= given | (np.diff(own)[before] <= longest_interval(time[given]))
    interval = float(np.median(np.diff(time[known[0]])))
    usable[1:] &= np.diff(time) <= longest_interval(time[known[0]])

    found, levels = [], [filled(values) for values in held]
    for spell in spells(usable):
        own = time[spell]
        if len(own) >= LEAST_SAMPLES <= (count := round((own[-1] - own[0]) / interval) + 1):
            grid = own[0] + interval * np.arange(count)
            nearest = np.searchsorted(own, grid + interval / 2) - 1
            each = zip(measured, known, strict=True)
            values = [np.interp(grid, own[k[spell]], v[spell][k[spell]]) for v, k in each]
            values += [level[spell][nearest] for level in levels]
            found.append(Stretch(float(own[0]), interval, np.array(values)))
    return found
