"""Closed-loop responses together with their derivatives with respect to the gains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.stability.response import Response


@dataclass(frozen=True, eq=False)
class Point:
    """Stacked gains around a plant, at some frequencies. `terms` is as in `TunedTerms.terms`."""

    frequencies: Array
    plant: ComplexArray
    terms: ComplexArray
    gains: Array

    @cached_property
    def response(self) -> Response:
        """The closed loop."""
        return Response(self.frequencies, self.plant, np.tensordot(self.terms, self.gains, 1))

    def through_terms(self, signal: ComplexArray) -> ComplexArray:
        """What reaches each gain matrix when this signal is fed back."""
        return np.asarray(self.terms.T[:, :, None, None] * signal)


@dataclass(frozen=True, eq=False)
class Linearised:
    """A matrix at each frequency. Changes dK of the gains add Σₜ left · dK[t] · right[t] to it."""

    value: ComplexArray
    left: ComplexArray
    right: ComplexArray

    def singular_values(self, count: int) -> tuple[Array, Array]:
        """The largest few at every frequency in one list, and the gradient of each."""
        u, values, vh = np.linalg.svd(self.value, full_matrices=False)
        rows = u[:, :, :count].conj().mT @ self.left
        columns = self.right @ vh[:, :count].conj().mT
        gradients = np.einsum("nki,tnjk->nktij", rows, columns).real
        return values[:, :count].ravel(), gradients.reshape(-1, np.prod(gradients.shape[2:]))

    def squares(self, weights: Array) -> tuple[float, Array]:
        """The weighted sum of every entry's squared magnitude, and its gradient."""
        weighted = weights[:, None, None] * self.value.conj()
        gradient = 2 * (self.left.mT @ weighted @ self.right.mT).real.sum(axis=1)
        return float(np.sum(weighted * self.value).real), gradient.ravel()

    def metric(self, weights: Array) -> Array:
        """M such that dKᵀ M dK is the weighted sum of the change's squared magnitudes."""
        rows = weights[:, None, None] * (self.left.conj().mT @ self.left)
        columns = np.einsum("tnjb,unlb->ntjul", self.right.conj(), self.right)
        metric = np.tensordot(rows, columns, (0, 0)).real.transpose(2, 0, 3, 4, 1, 5)
        return np.asarray(metric.reshape(np.prod(metric.shape[:3]), -1))


Shape: TypeAlias = Callable[[Point], Linearised]


def sensitivity(point: Point) -> Linearised:
    """S, for which dS = −S P dF S."""
    s = point.response.sensitivity
    return Linearised(s, -s @ point.plant, point.through_terms(s))


def gain_matrix(gains: Array, index: int) -> Linearised:
    """One of the gain matrices itself."""
    terms, actuators, measurements = gains.shape
    right = np.multiply.outer(np.arange(terms) == index, np.eye(measurements, dtype=complex)[None])
    return Linearised(gains[None, index] + 0j, np.eye(actuators, dtype=complex)[None], right)
