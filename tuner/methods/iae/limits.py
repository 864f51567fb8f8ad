"""The kinds of limit. Each says by how much some values exceed it, and how the gains change that.

A `price` is how many per cent of IAE are worth one per cent over the limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import largest_gain, may_exceed
from mimoloop.tuner.analysis.margins import balancing
from mimoloop.tuner.methods.iae.errors import ErrorIntegrals
from mimoloop.tuner.search.descent.linearised import (
    Linearised,
    Point,
    Shape,
    effort,
    step_error,
)

_LEAST_COUPLING = 0.01  # keeps a balancing that is held through a round from growing extreme


class Excess(NamedTuple):
    """Each value's excess as a share of its limit, and the gradient of any weighted sum of them."""

    values: Array
    gradient: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class PeakLimit:
    """On a shape's singular values. For a `disk` margin they are those of the balanced S − I/2."""

    shape: Shape
    limit: Limit
    price: float
    cases: range  # by their numbers, of which 0 is the nominal one's
    disk: bool = False

    def holds_in(self, cases: Indices) -> Indices:
        """The places at which it applies, among these numbers of cases."""
        return np.flatnonzero((self.cases.start <= cases) & (cases < self.cases.stop))

    def shares(self, point: Point, above: float = 0.0) -> Array:
        """How much of the limit is used at each frequency, where that is `above` some share."""
        value = self._matrix(point).value / self.limit.at(point.frequencies)[:, None, None]
        return largest_gain(balancing(value) * value if self.disk else value, above)

    def around(self, start: Point, at: Indices, lowest: float) -> Callable[[Point], Excess]:
        """The excess at these places, for gains near the start's; none under `lowest`."""
        factors = 1 / self.limit.at(start.frequencies[at])[:, None, None]
        if self.disk:
            factors = factors * balancing(self._matrix(start).value[at], _LEAST_COUPLING)

        def excess(point: Point) -> Excess:
            matrix = self._matrix(point)
            value = factors * matrix.value[at]
            gram = value.conj().mT @ value
            near = may_exceed(gram, np.exp(2 * lowest))
            squares, vectors = np.linalg.eigh(gram[near])
            squares = np.maximum(squares, 1e-30)

            def gradient(weights: Array) -> Array:
                inner = vectors * (weights / squares)[:, None] @ vectors.conj().mT
                return matrix.gradient(factors[near] * (value[near] @ inner), at[near])

            return Excess(np.log(squares) / 2, gradient)

        return excess

    def _matrix(self, point: Point) -> Linearised:
        shape = self.shape(point)
        if not self.disk:
            return shape
        return replace(shape, value=shape.value - np.eye(shape.value.shape[1]) / 2)


@dataclass(frozen=True, eq=False)
class OvershootLimit:
    """On each measurement after a step in its own set point, on the nominal plant."""

    integrals: ErrorIntegrals
    most: float
    price: float
    slack: float = 0.0

    def excess(self, point: Point) -> Excess:
        """Of the mean over each interval of time."""
        integrals, errors = self.integrals, step_error(point)
        parts = integrals.parts(errors.value[: len(integrals.frequencies)])[0]
        factors = -1 / (self.most * integrals.intervals[:, None])

        def gradient(weights: Array) -> Array:
            diagonal = (factors * weights)[:, :, None] * np.eye(parts.shape[1])
            return integrals.gradient(errors, diagonal[None])

        return Excess(factors * np.diagonal(parts, axis1=1, axis2=2) - 1, gradient)


@dataclass(frozen=True, eq=False)
class TravelLimit:
    """On each actuator's mean move in a sample, as white noise on the measurements causes it.

    Both are scaled, and the plant is the nominal one. With a `slack` it is no sharp limit.
    """

    angles: Array  # the first frequencies of a point, times the sample time
    noise: Array
    most: Array
    price: float
    slack: float = 0.0

    def excess(self, point: Point) -> Excess:
        """By Parseval's sum over the frequencies, and for normal noise."""
        q, count = effort(point), len(self.angles)
        ends = np.pad(self.angles, 1, mode="edge")
        spectrum = (2 * np.sin(self.angles / 2)) ** 2 * (ends[2:] - ends[:-2]) / (2 * np.pi)
        weighted = spectrum[:, None, None] * self.noise**2 * q.value[:count]
        variances = np.sum((weighted.conj() * q.value[:count]).real, axis=(0, 2)) + 1e-300

        def gradient(weights: Array) -> Array:
            return q.gradient((weights / variances)[:, None] * weighted, slice(count))

        return Excess(np.log(np.sqrt(2 / np.pi * variances) / self.most), gradient)


@dataclass(frozen=True, eq=False)
class Limits:
    """All of one problem's limits. The cases `at_limits` follow the others, and have no cost."""

    peaks: dict[str, PeakLimit]
    responses: dict[str, OvershootLimit | TravelLimit]
    at_limits: list[OpenLoop]
