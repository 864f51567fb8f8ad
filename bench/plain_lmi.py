"""The baseline for tuning: one iteration of the paper on Wood–Berry, typed plainly into cvxpy."""

import time

import cvxpy as cp
import numpy as np

GAIN = np.array([[12.8, -18.9], [6.6, -19.4]])
LAG = np.array([[16.7, 21.0], [10.9, 14.4]])
DELAY = np.array([[1, 3], [7, 3]])
S_MAX, T_MAX, Q_MAX, TAU = 1.4, 1.4, 0.738, 0.3
FREQUENCIES = np.logspace(-3, 3, 300)


def seconds_for_one_iteration() -> float:
    """The first, from the paper's start."""
    start, eye = time.perf_counter(), np.eye(2)
    ki_now = 0.01 * np.linalg.pinv(GAIN)
    kp, ki, kd, t = cp.Variable((2, 2)), cp.Variable((2, 2)), cp.Variable((2, 2)), cp.Variable()

    def restricted(z: cp.Expression, z_now: np.ndarray, y: cp.Expression) -> cp.Constraint:
        room = z.H @ z_now + z_now.conj().T @ z - z_now.conj().T @ z_now
        return cp.bmat([[room, y.H], [y, eye]]) >> 0

    constraints = [restricted(GAIN @ ki, GAIN @ ki_now, t * eye)]
    for s in 1j * FREQUENCIES:
        plant = GAIN * np.exp(-DELAY * s) / (LAG * s + 1)
        c = kp + ki / s + kd * (s / (1 + TAU * s))
        z, z_now = eye + plant @ c, eye + plant @ ki_now / s
        for y in (cp.Constant(eye / S_MAX), plant @ c / T_MAX, c / Q_MAX):
            constraints.append(restricted(z, z_now, y))
    cp.Problem(cp.Maximize(t), constraints).solve(solver=cp.CLARABEL)
    assert t.value > 0.01, "the iteration improves on the start"
    return time.perf_counter() - start


if __name__ == "__main__":
    print(seconds_for_one_iteration())
