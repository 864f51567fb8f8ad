"""What a fit leaves over, as white noise plus a slow disturbance.

Residuals are seldom independent, and intervals that assume so are far too narrow. Here they have
the covariance σ² (I + ρ C), with C = exp(−|t − t′| / τ). The inverse of C is tridiagonal for any
times. ρ and τ maximise the restricted likelihood, which allows for the slow part of the
disturbance that the fit itself has absorbed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, get_lapack_funcs

from mimoloop.arrays import Array

_DETAIL = 50  # times quicker than a response
_EVIDENCE = 4.0  # in twice the log-likelihood, before a disturbance is believed


@dataclass(frozen=True)
class Noise:
    """The variances of both parts, and the disturbance's correlation time."""

    white: float
    slow: float = 0.0
    time_constant: float = 1.0

    def covariance(self, time: Array, rows: Array) -> Array:
        """Of the noise's products with each of these rows."""
        spread = self.white * rows.T
        if self.slow:
            factor = cholesky_banded(_precision(time, self.time_constant), lower=True)
            spread = spread + self.slow * cho_solve_banded((factor, True), rows.T)
        return np.asarray(rows @ spread)

    def as_weighting(self, interval: float, response_time: float) -> "Noise | None":
        """One that hides only what is slower than a response, as a model's fine detail is wrong."""
        if not self.slow:
            return None
        quickest = max(response_time / _DETAIL, interval)
        most = max(interval * self.time_constant / quickest**2 / 2, 1e-9)
        return Noise(1.0, min(self.slow / self.white, most), self.time_constant)

    def whitening(self, time: Array) -> Callable[[Array], Array]:
        """What turns rows of this noise white. With C⁻¹ = BᵀB and BBᵀ + ρI = MMᵀ, it is M⁻¹B."""
        carried, fresh = _steps(time, self.time_constant)
        own, last = np.append(1.0, fresh**-0.5), -carried / np.sqrt(fresh)
        bands = np.array([own**2 + np.append(0, last**2), np.append(own[:-1] * last, 0)])
        bands[0] += self.slow / self.white
        factor = np.asfortranarray(cholesky_banded(bands, lower=True))
        solve: Any = get_lapack_funcs("tbtrs", (factor,))

        def whitened(rows: Array) -> Array:
            changes: Array = rows * own
            changes[..., 1:] += rows[..., :-1] * last
            if not changes.size:
                return changes
            return np.asarray(solve(factor, np.atleast_2d(changes).T, uplo="L")[0].T).reshape(
                rows.shape
            )

        return whitened


def estimate_noise(time: Array, residuals: Array, fitted_rows: Array, span: float) -> Noise:
    """`fitted_rows` span what the fit could move."""
    lengths = np.linalg.norm(fitted_rows, axis=1, keepdims=True) + 1e-150
    basis, sizes, _ = np.linalg.svd((fitted_rows / lengths).T, full_matrices=False)
    both = np.column_stack([basis[:, sizes > 1e-6], residuals])
    freedom = max(len(time) - both.shape[1] + 1, 1)

    def judged(ratio: float, time_constant: float) -> tuple[float, Noise]:
        whitened, determinant = both, 0.0
        if ratio:  # (I + ρC)⁻¹ = I − (I + C⁻¹/ρ)⁻¹
            bands = _precision(time, time_constant) / ratio
            determinant = -np.log(cholesky_banded(bands, lower=True)[0]).sum()
            bands[0] += 1
            factor = cholesky_banded(bands, lower=True)
            determinant += np.log(factor[0]).sum()
            whitened = both - cho_solve_banded((factor, True), both, check_finite=False)
        gram = both.T @ whitened
        left = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[-1, :-1])
        white = max(left, 1e-300) / freedom
        cost = freedom * np.log(white) + 2 * determinant + np.linalg.slogdet(gram[:-1, :-1])[1]
        return cost + _EVIDENCE * bool(ratio), Noise(white, ratio * white, time_constant)

    interval = float(np.median(np.diff(time)))
    grid = product(np.logspace(-2, 4, 5), np.geomspace(interval, max(span / 4, interval), 4))
    _, ratio, time_constant = min((judged(*point)[0], *point) for point in grid)
    for factor in (4.0, 2.0, 2.0, 1.4):
        near = product((1 / factor, 1, factor), repeat=2)
        points = [(ratio * a, min(time_constant * b, span / 4)) for a, b in near]
        _, ratio, time_constant = min((judged(*point)[0], *point) for point in points)
    _, noise = min(judged(0.0, 1.0), judged(ratio, time_constant), key=lambda each: each[0])
    if not noise.slow:
        return noise
    # A misfit is smoother than such a disturbance, and the likelihood then takes it for too small.
    absorbed = np.trace(Noise(0.0, 1.0, noise.time_constant).covariance(time, both[:, :-1].T))
    needed = (residuals @ residuals - freedom * noise.white) / max(len(time) - absorbed, 1.0)
    return replace(noise, slow=max(noise.slow, float(needed)))


def _steps(time: Array, time_constant: float) -> tuple[Array, Array]:
    """How much of the disturbance lasts to the next time, and how much of its variance is new."""
    steps = np.maximum(np.diff(time) / time_constant, 1e-6)
    return np.exp(-steps), -np.expm1(-2 * steps)


def _precision(time: Array, time_constant: float) -> Array:
    """C⁻¹, as its diagonal and the one below."""
    carried, fresh = _steps(time, time_constant)
    bands = np.zeros((2, len(time)))
    bands[0] = np.append(1.0, 1 / fresh) + np.append(carried**2 / fresh, 0.0)
    bands[1, :-1] = -carried / fresh
    return bands
