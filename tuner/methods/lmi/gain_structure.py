"""Which gains may be chosen: the convex constraints and costs of section 7."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.errors import InputError
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain
from mimoloop.tuner.search.gain_form import TunedTerms


@dataclass(frozen=True, eq=False)
class GainStructure:
    """The gains are a combination of `basis`, which is orthonormal, and stay within ±`bounds`."""

    basis: Array
    bounds: Array
    size_penalty: float
    sparsity_penalty: float

    @classmethod
    def of(cls, form: TunedTerms) -> Self:
        """From the loop's [tune.lmi]."""
        loop, settings = form.loop, form.loop.tune.lmi
        actuators, measurements = shape = loop.gain_scales.shape
        named = {"full": np.ones(shape), "diagonal": np.eye(*shape)}
        pattern = np.array(named.get(settings.structure, settings.structure))  # type: ignore[arg-type]
        given = dict(settings.gain_bounds)
        bounds = np.array([np.broadcast_to(given[name] or np.inf, shape) for name in form.names])
        free = (pattern != 0) & (bounds > 0) & form.free
        basis = np.eye(free.size)[free.ravel()].reshape(-1, *free.shape)

        if measurements > actuators:
            if not free[1].all():
                problem = "cannot zero entries of Ki with more measurements than actuators"
                remedy = "Use the full structure, or drop a measurement."
                raise InputError(loop.source, "tune.lmi", problem, remedy)
            # With these rows in Ki the loop comes to rest at the least weighted sum of squares.
            weights = np.array([signal.priority**2 for signal in loop.measurements])
            rows = np.linalg.svd(low_frequency_gain(loop).T * weights, full_matrices=False)[2]
            integral = [form.stack(ki=np.outer(u, row)) for u in np.eye(actuators) for row in rows]
            basis = np.concatenate([basis[~basis[:, 1].any(axis=(1, 2))], integral])
        if not free[1].any(axis=0).all() or free[1].any(axis=1).sum() < min(shape):
            problem = "leaves a measurement without integral action of its own"
            remedy = "In `structure` and `gain_bounds.ki`, give each one a different actuator."
            raise InputError(loop.source, "tune.lmi", problem, remedy)
        return cls(basis, bounds, settings.size_penalty, settings.sparsity_penalty)

    def project(self, gains: Array) -> Array:
        """The part of the gains that has the structure."""
        return np.tensordot(np.tensordot(self.basis, gains, 3), self.basis, 1)

    def admit(self, gains: Array) -> Array:
        """That part, shrunk until it is within the bounds."""
        gains = self.project(gains)
        shares = np.abs(gains) / np.where(self.bounds > 0, self.bounds, 1.0)
        return np.asarray(gains / np.maximum(shares.max(axis=(1, 2), keepdims=True), 1.0))

    def along(self, derivative: Array) -> Array:
        """A gradient or a Hessian with respect to every gain, as one along the basis."""
        if len(self.basis) == self.bounds.size:  # the basis is then the identity
            return derivative
        rows = self.basis.reshape(len(self.basis), -1)
        return np.asarray(rows @ derivative @ rows.T if derivative.ndim == 2 else rows @ derivative)

    def penalty(self, gains: Array) -> float:
        """The paper's two terms. It prints the second without the absolute values that it needs."""
        size, spread = np.sum(gains**2), np.abs(gains).max(axis=0).sum()
        return float(self.size_penalty * size + self.sparsity_penalty * spread)

    def tidy(self, gains: Array) -> Array:
        """Without the solver's rounding: bounds kept exactly, and what it left of a zero gone."""
        gains = np.clip(gains, -self.bounds, self.bounds)
        sizes = np.abs(gains).max(axis=0)
        unused = sizes < 1e-4 * sizes.max(axis=0)
        return np.where(unused, 0.0, gains) if self.sparsity_penalty else gains
