"""Closed-loop responses together with their derivatives with respect to the gains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.stability.response import Response

_ALL = slice(None)


class Fed(NamedTuple):
    """A signal that is fed back. What reaches the gain matrix t is `terms[:, t]` times it."""

    terms: ComplexArray
    signal: ComplexArray

    @property
    def reaching(self) -> ComplexArray:
        """That, along the first axis."""
        return np.asarray(self.terms.T[:, :, None, None] * self.signal)


@dataclass(frozen=True, eq=False)
class Point:
    """Stacked gains around a plant, at some frequencies. `terms` is as in `TunedTerms.terms`.

    Kp and Ki come first, and any further matrices act on the measurements alone.
    """

    frequencies: Array
    plant: ComplexArray
    terms: ComplexArray
    gains: Array

    @cached_property
    def response(self) -> Response:
        """The closed loop."""
        return Response(self.frequencies, self.plant, np.tensordot(self.terms, self.gains, 1))

    @cached_property
    def load(self) -> ComplexArray:
        """R, which also carries any change of the gains to the measurements."""
        return self.response.matrix("R")

    @cached_property
    def at_input(self) -> ComplexArray:
        """S for the loop broken at the actuators, without another inverse."""
        return np.asarray(np.eye(self.plant.shape[2]) - self.response.feedback @ self.load)

    @cached_property
    def setpoint_error(self) -> ComplexArray:
        """From the set points to the error. It is S if every term acts on the error."""
        inner = np.tensordot(self.terms[:, 2:], self.gains[2:], 1)
        return self.response.sensitivity + self.load @ inner

    def fed(self, signal: ComplexArray) -> list[Fed]:
        """For a disturbance that does this to the measurements."""
        return [Fed(self.terms, signal)]

    def fed_by_setpoints(self, error: ComplexArray) -> list[Fed]:
        """For set points that leave this error. The further matrices see −y, which is e − r."""
        further = self.terms * (np.arange(len(self.gains)) >= 2)
        identity = np.eye(error.shape[1], dtype=complex)
        return [*self.fed(error), Fed(-further, np.broadcast_to(identity, error.shape))]


@dataclass(frozen=True, eq=False)
class Linearised:
    """A matrix at each frequency. Changes dK of the gains add Σₜ left · dK[t] · right[t] to it."""

    value: ComplexArray
    left: ComplexArray
    fed: list[Fed]

    @classmethod
    def of_one_matrix(cls, gains: Array, index: int, left: Array, right: Array) -> Self:
        """The product left · gains[index] · right, which has no frequency."""
        fed = Fed(np.eye(len(gains), dtype=complex)[None, index], right[None] + 0j)
        return cls((left @ gains[index] @ right)[None] + 0j, left[None] + 0j, [fed])

    @property
    def right(self) -> ComplexArray:
        """What reaches each gain matrix."""
        return np.asarray(sum(each.reaching for each in self.fed))

    def singular_values(self, count: int) -> tuple[Array, Array]:
        """The largest few at every frequency in one list, and the gradient of each."""
        u, values, vh = np.linalg.svd(self.value, full_matrices=False)
        rows = u[:, :, :count].conj().mT @ self.left
        columns = self.right @ vh[:, :count].conj().mT
        gradients = np.einsum("nki,tnjk->nktij", rows, columns).real
        return values[:, :count].ravel(), gradients.reshape(-1, np.prod(gradients.shape[2:]))

    def gradient(self, slope: ComplexArray | Array, at: Indices | slice = _ALL) -> Array:
        """That of Re Σ conj(slope) · value, over every entry at these frequencies."""
        inward = self.left[at].mT @ slope.conj()
        parts = [np.tensordot(terms[at].T, inward @ fed[at].mT, 1) for terms, fed in self.fed]
        return np.asarray(np.sum(parts, axis=0).real.ravel())

    def squares(self, weights: Array) -> tuple[float, Array]:
        """The weighted sum of every entry's squared magnitude, and its gradient."""
        weighted = weights[:, None, None] * self.value
        return float(np.vdot(weighted, self.value).real), 2 * self.gradient(weighted)

    def times(self, factor: ComplexArray | Array) -> "Linearised":
        """With a factor for each frequency, or for each row at each."""
        return Linearised(factor * self.value, factor * self.left, self.fed)

    def metric(self, weights: Array) -> Array:
        """M such that dKᵀ M dK is the weighted sum of the change's squared magnitudes."""
        rows = weights[:, None, None] * (self.left.conj().mT @ self.left)
        right = self.right.swapaxes(0, 1)
        stacked = right.reshape(len(right), -1, right.shape[3])
        columns = (stacked.conj() @ stacked.mT).reshape(*right.shape[:3], *right.shape[1:3])
        metric = np.tensordot(rows, columns, (0, 0)).real.transpose(2, 0, 3, 4, 1, 5)
        return np.asarray(metric.reshape(np.prod(metric.shape[:3]), -1))


Shape: TypeAlias = Callable[[Point], Linearised]


def sensitivity(point: Point) -> Linearised:
    """S, for which dS = −S P dF S."""
    s = point.response.sensitivity
    return Linearised(s, -point.load, point.fed(s))


def complementary_sensitivity(point: Point) -> Linearised:
    """T."""
    response = point.response
    return Linearised(response.matrix("T"), point.load, point.fed(response.sensitivity))


def input_sensitivity(point: Point) -> Linearised:
    """S for the loop broken at the actuators."""
    return Linearised(point.at_input, -point.at_input, point.fed(point.load))


def effort(point: Point) -> Linearised:
    """Q."""
    response = point.response
    return Linearised(response.matrix("Q"), point.at_input, point.fed(response.sensitivity))


def setpoint_effort(point: Point) -> Linearised:
    """From the set points to the actuators."""
    forward = point.at_input @ np.tensordot(point.terms[:, :2], point.gains[:2], 1)
    return Linearised(forward, point.at_input, point.fed_by_setpoints(point.setpoint_error))


def setpoint_error(point: Point) -> Linearised:
    """From the set points to the error."""
    error = point.setpoint_error
    return Linearised(error, -point.load, point.fed_by_setpoints(error))


def step_error(point: Point) -> Linearised:
    """The error after a step in each set point."""
    return setpoint_error(point).times(point.terms[:, 1, None, None])


def load_error(point: Point) -> Linearised:
    """The measurements after a step of the load on each actuator."""
    load = Linearised(point.load, -point.load, point.fed(point.load))
    return load.times(point.terms[:, 1, None, None])


def gain_matrix(gains: Array, index: int) -> Linearised:
    """One of the gain matrices itself."""
    return Linearised.of_one_matrix(gains, index, *map(np.eye, gains.shape[1:]))
