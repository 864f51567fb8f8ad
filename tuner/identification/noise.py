"""What a fit leaves over, as white noise plus a slow disturbance.

Residuals are seldom independent, and intervals that assume so are far too narrow. Here they have
the covariance σ² (I + ρ C), with C = exp(−|t − t′| / τ). The inverse of C is tridiagonal for any
times. ρ and τ maximise the restricted likelihood, which allows for the slow part of the
disturbance that the fit itself has absorbed.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from mimoloop.arrays import Array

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


def _precision(time: Array, time_constant: float) -> Array:
    """C⁻¹, as its diagonal and the one below."""
    steps = np.maximum(np.diff(time) / time_constant, 1e-6)
    carried, fresh = np.exp(-steps), -np.expm1(-2 * steps)
    bands = np.zeros((2, len(time)))
    bands[0] = np.append(1.0, 1 / fresh) + np.append(carried**2 / fresh, 0.0)
    bands[1, :-1] = -carried / fresh
    return bands
