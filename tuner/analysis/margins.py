"""How far a stable loop is from instability, in gain, in phase and in dead time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.config.loop import Loop
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.response import Response, largest_gain

GAIN_CEILING = 100.0  # the sweep does not follow dead time where the loop gain is under 1/100

_Measure: TypeAlias = Callable[[Response], Array]


@dataclass(frozen=True)
class BreakMargins:
    """The loop broken at one signal, with all the others closed. Infinite means no crossover.

    A disk margin α allows any factor (1 + δ/2)/(1 − δ/2) with |δ| < α: gain and phase together.
    """

    signal: str
    lowest_gain: float
    highest_gain: float  # at most GAIN_CEILING
    phase_degrees: float
    delay: float
    disk: float


@dataclass(frozen=True)
class Margins:
    """Each loop break in turn, then all at once."""

    breaks: tuple[BreakMargins, ...]  # the measurements, then the actuators
    measurement_disk: float  # for every measurement at once, independently
    actuator_disk: float
    delay: float  # the same extra dead time on every actuator

    @property
    def disk(self) -> float:
        """The smaller of the two disk margins for all loops at once."""
        return min(self.measurement_disk, self.actuator_disk)


def disk_range(disk: float) -> tuple[float, float]:
    """The factor by which a disk margin lets a gain rise or fall, and the degrees of phase."""
    gain = (2 + disk) / (2 - disk) if disk < 2 else math.inf
    return gain, math.degrees(2 * math.atan(disk / 2))


def margins(loop: Loop, closed: ClosedLoop) -> Margins:
    """The margins of a stable loop."""
    return Margins(
        breaks=tuple(_breaks(closed, [signal.name for signal in loop.signals])),
        measurement_disk=_disk(closed, lambda r: _structured_gain(r.sensitivity)),
        actuator_disk=_disk(closed, lambda r: _structured_gain(r.input_sensitivity)),
        delay=_common_delay(closed),
    )


def _breaks(closed: ClosedLoop, names: Sequence[str]) -> Iterator[BreakMargins]:
    """The loop gain at a break is L = T/S, with S a diagonal entry of that side's sensitivity."""

    def s(response: Response) -> ComplexArray:
        sides = response.sensitivity, response.input_sensitivity
        return np.hstack([np.diagonal(each, axis1=1, axis2=2) for each in sides])

    # A factor k puts a pole on the axis where 1 + (k − 1) T = 0, so where T is real.
    real, real_at = _zero_crossings(closed, lambda response: s(response).imag)
    crossovers, crossing_at = _zero_crossings(closed, lambda response: s(response).real - 0.5)
    when_real, when_crossing, ends = s(closed.at(real)), s(closed.at(crossovers)), s(closed.swept)
    peaks = closed.maxima_of_each(lambda response: np.abs(s(response) - 0.5))
    for n, name in enumerate(names):
        t = 1 - np.append(when_real[real_at == n, n], ends[[0, -1], n]).real
        phases = np.angle(1 - 1 / when_crossing[crossing_at == n, n])  # of −L, where |L| = 1
        yield BreakMargins(
            signal=name,
            lowest_gain=float(1 - 1 / t.max() if t.max() > 1.0001 else 0.0),
            highest_gain=float(min(1 - 1 / t.min() if t.min() < 0 else math.inf, GAIN_CEILING)),
            phase_degrees=float(np.degrees(np.abs(phases).min(initial=np.inf))),
            delay=_least_delay(phases, crossovers[crossing_at == n]),
            disk=1 / peaks[n][0].value,
        )


def _disk(closed: ClosedLoop, measure: _Measure) -> float:
    return 1 / closed.maxima(measure)[0].value


def _structured_gain(sensitivity: ComplexArray) -> Array:
    """An upper bound on μ of S − I/2 for a diagonal error, by Osborne's balancing.

    It is exact for up to two loops. With more, the margin that it gives is on the safe side.
    """
    matrix = sensitivity - np.eye(sensitivity.shape[1]) / 2
    return largest_gain(balancing(matrix) * matrix)


def balancing(matrix: ComplexArray, least: float = 1e-15) -> Array:
    """The factors dᵢ / dⱼ that make each matrix smallest. No entry counts as less than `least`."""
    count = matrix.shape[1]
    coupling = np.abs(matrix) ** 2 * (1 - np.eye(count)) + least**2
    coupling = np.moveaxis(coupling, 0, 2).copy()  # which sums far more quickly
    weights = np.ones(coupling.shape[1:])
    for index in [*range(count)] * (1 if count <= 2 else 6):
        inward, outward = coupling[:, index] * weights, coupling[index] / weights
        weights[index] = np.sqrt(inward.sum(axis=0) / outward.sum(axis=0))
    scales = np.sqrt(weights.T)
    return np.asarray(scales[:, :, None] / scales[:, None])


def _common_delay(closed: ClosedLoop) -> float:
    """A common delay turns every eigenvalue of P F alike, so each has its own delay margin."""

    def loci(response: Response) -> ComplexArray:
        values = np.linalg.eigvals(response.plant @ response.feedback)
        return np.take_along_axis(values, np.abs(values).argsort(axis=1), axis=1)

    # Where S is under ½, every eigenvalue is outside the unit circle; where P F is under 1, none.
    swept = closed.swept
    first = (np.linalg.norm(swept.sensitivity, axis=(1, 2)) > 0.5).argmax()
    last = (np.linalg.norm(swept.plant @ swept.feedback, axis=(1, 2))[::-1] > 1).argmax()
    between = closed.at(swept.frequencies[max(first - 1, 0) : len(swept.frequencies) - last + 1])
    crossovers, which = _zero_crossings(closed, lambda at: np.abs(loci(at)) - 1, between)
    phases = np.angle(-loci(closed.at(crossovers))[np.arange(len(which)), which])
    return _least_delay(phases, crossovers)


def _least_delay(phases: Array, crossovers: Array) -> float:
    with np.errstate(divide="ignore"):
        return float(np.min(phases % (2 * np.pi) / crossovers, initial=np.inf))


def _zero_crossings(
    closed: ClosedLoop, measure: _Measure, among: Response | None = None
) -> tuple[Array, Indices]:
    """Where each column of a measure changes sign, by false position, and in which column."""
    values = measure(among := among or closed.swept)
    rows, columns = np.nonzero((values[:-1] < 0) != (values[1:] < 0))
    ends = among.frequencies[[rows, rows + 1]]
    heights, each = values[[rows, rows + 1], columns], np.arange(len(rows))

    def between() -> Array:
        return np.asarray(ends[0] + (ends[1] - ends[0]) * heights[0] / (heights[0] - heights[1]))

    for _ in range(2):
        guess = between()
        height = measure(closed.at(guess))[each, columns]
        side = ((height < 0) != (heights[0] < 0)).astype(int)
        ends[side, each], heights[side, each] = guess, height
    return between(), columns
