"""The limits as one smooth function of the gains, with its exact first and second derivatives.

With V a closed-loop matrix over its limit, σ̄(V)² < g has the barrier −log det(g I − V*V), which
stays smooth where singular values meet. g is 1, or for the elastic limits what is minimised:

    merit = log √g + μ Σ barriers,    with g always at its best for the gains.

A change D of the feedback turns each V into V + L D N − L D R D N + …, for some L and N and with
R = S P. So the Hessian is a sum of Kronecker products, which one matrix product adds up. That is
what lets it grow to a thousand gains, where a conic solver cannot.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.stability.limit import Limit
from mimoloop.stability.response import Response
from mimoloop.tuner.methods.lmi.frequency_grid import FrequencyGrid
from mimoloop.tuner.methods.lmi.problem import Objective, Problem


class QuadraticModel(NamedTuple):
    """The merit to second order, along the structure's basis. `metric` is the convex part."""

    gradient: Array
    hessian: Array
    metric: Array


class _Expansion(NamedTuple):
    """L, N and R at each point, and what multiplies each gain matrix there."""

    left: ComplexArray
    right: ComplexArray
    between: ComplexArray
    terms: ComplexArray


class Barrier:
    """The merit at the present points."""

    def __init__(
        self,
        problem: Problem,
        points: FrequencyGrid,
        limits: Mapping[str, Limit],
        objective: Objective,
        mu: float,
    ) -> None:
        self.problem, self.objective, self.mu = problem, objective, mu
        self.frequency, self.plant = points.frequency, points.plant
        self.terms, self.tops = points.terms(), points.tops(limits)
        bounds = problem.structure.bounds
        self.bounds = np.where(bounds > 0, bounds, np.inf)

    def at(self, gains: Array) -> "Iterate | None":
        """None unless the gains are strictly within every limit that is not elastic."""
        if not (np.abs(gains) < self.bounds).all():
            return None
        try:
            return Iterate(self, gains)
        except np.linalg.LinAlgError:
            return None


class Iterate:
    """Some gains, with their merit. Raises `LinAlgError` if they are out of bounds."""

    def __init__(self, barrier: Barrier, gains: Array) -> None:
        self._barrier, self.gains, objective = barrier, gains, barrier.objective
        feedback = np.tensordot(barrier.terms, gains, 1)
        self._response = Response(barrier.frequency, barrier.plant, feedback)
        self._values = {
            name: self._response.matrix(name) / top[:, None, None]
            for name, top in barrier.tops.items()
        }
        self._inverse = np.linalg.inv(barrier.problem.action.matrix(gains[1]))[None].astype(complex)
        self._values["I"] = self._inverse / objective.error_limit
        self._grams, elastic = {}, []
        logs = np.log1p(-((gains / barrier.bounds) ** 2)).sum()
        for name, v in self._values.items():
            gram = self._grams[name] = v.conj().mT @ v
            if name in objective.elastic:
                elastic.append(np.linalg.eigvalsh(gram).ravel())
            else:
                root = np.linalg.cholesky(np.eye(gram.shape[1]) - gram)
                logs += 2 * np.log(np.einsum("nii->ni", root).real).sum()
        squares = np.concatenate(elastic)
        self.g = _best_level(squares, barrier.mu)
        logs += np.log1p(-squares / self.g).sum()
        self.merit = float(np.log(self.g) / 2 - barrier.mu * logs)
        self.share = float(np.sqrt(squares.max()))  # of the elastic limits

    def reach(self, step: Array) -> float:
        """How much of a step cannot make I + P F or P(0) Ki singular on the way."""
        action = self._barrier.problem.action
        change = self._load @ np.tensordot(self._barrier.terms, step, 1)
        radius = 0.0
        for ratio in (change, self._inverse @ action.matrix(step[1])):
            fourth = np.linalg.matrix_power(ratio, 4)  # its norm bounds the eigenvalues closely
            radius = max(radius, np.linalg.norm(fourth, axis=(1, 2)).max() ** 0.25)
        return 0.95 / max(radius, 0.95)

    @cached_property
    def _load(self) -> ComplexArray:
        return self._response.matrix("R")

    def model(self) -> QuadraticModel:
        """With g eliminated."""
        barrier, gains = self._barrier, self.gains.ravel()
        share, room = gains / barrier.bounds.ravel(), barrier.bounds.ravel() ** 2 - gains**2
        gradient, metric = 2 * gains / room, np.diag(2 * (1 + share**2) / (1 - share**2) / room)
        hessian, mixed, level = metric.copy(), np.zeros(len(gains)), 0.0  # the last two for log g
        for name, (left, right, between, terms) in self._expansions().items():
            v, elastic = self._values[name], name in barrier.objective.elastic
            g = self.g if elastic else 1.0
            a = np.linalg.inv(g * np.eye(v.shape[2]) - self._grams[name])
            seen, weighted = v.conj().mT @ left, right @ a
            slope = weighted @ seen
            inputs = left.conj().mT @ left + seen.conj().mT @ a @ seen
            convex = _of_square(terms, inputs, weighted @ right.conj().mT)
            gradient += _of_trace(terms, slope)
            hessian += convex + _of_product(terms, slope, slope - 2 * between)
            metric += convex * barrier.mu if elastic else convex
            if elastic:
                mixed -= g * _of_trace(terms, weighted @ a @ seen)
                level += np.sum(np.abs(g * a) ** 2) - g * np.einsum("nii->", a).real
        hessian -= np.outer(mixed, mixed) / level
        along = barrier.problem.structure.along
        return QuadraticModel(*(barrier.mu * along(each) for each in (gradient, hessian, metric)))

    def _expansions(self) -> dict[str, _Expansion]:
        barrier, action = self._barrier, self._barrier.problem.action
        s, r = self._response.sensitivity, self._load
        at_input = np.eye(r.shape[2]) - self._response.feedback @ r
        sides = {"S": (-r, s), "T": (r, s), "Q": (at_input, s), "R": (-r, r)}
        expansions = {
            name: _Expansion(sides[name][0] / top[:, None, None], sides[name][1], r, barrier.terms)
            for name, top in barrier.tops.items()
        }
        left, right = self._inverse @ action.left, action.right @ self._inverse
        only_ki = np.eye(len(self.gains), dtype=complex)[1:2]
        integral = _Expansion(
            -left / barrier.objective.error_limit, right, action.right @ left, only_ki
        )
        return expansions | {"I": integral}


# Derivatives with respect to every gain, of sums over the points. D is Σ terms[t] · ΔK[t].


def _of_trace(terms: ComplexArray, x: ComplexArray) -> Array:
    """The gradient of 2 Re tr(X D)."""
    return np.asarray(2 * np.tensordot(terms, x.mT, (0, 0)).real.ravel())


def _of_square(terms: ComplexArray, x: ComplexArray, y: ComplexArray) -> Array:
    """The Hessian of tr(D* X D Y), for Hermitian X and Y."""
    return 2 * _outer(terms.conj(), x, terms, y, "tikulj->tijukl")


def _of_product(terms: ComplexArray, x: ComplexArray, y: ComplexArray) -> Array:
    """The Hessian of Re tr(X D Y D)."""
    half = _outer(terms, x, terms, y, "tliujk->tijukl")
    return half + half.T


def _outer(a: ComplexArray, x: ComplexArray, b: ComplexArray, y: ComplexArray, order: str) -> Array:
    """Re Σ (a ⊗ X) ⊗ (b ⊗ Y) as a square matrix, with its indices put in this order."""
    first, second = (p[:, :, None, None] * q[:, None] for p, q in ((a, x), (b, y)))
    total = np.tensordot(first.real, second.real, (0, 0))
    total -= np.tensordot(first.imag, second.imag, (0, 0))
    return np.asarray(np.einsum(order, total).reshape(math.isqrt(total.size), -1))


def _best_level(squares: Array, mu: float) -> float:
    """The g at which the merit is least: μ Σ σ² / (g − σ²) = ½. Newton's method on its inverse."""
    g = squares.max() * (1 + 2 * mu)
    for _ in range(30):
        ratios = squares / (g - squares)
        total = ratios.sum()
        g += (change := total * (2 * mu * total - 1) / np.sum(ratios / (g - squares)))
        if change < 1e-6 * mu * g:
            break
    return float(g)
