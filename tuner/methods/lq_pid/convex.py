"""The paper's problem (5): the combination of measurements that loses least against the LQR."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg

from mimoloop.arrays import Array
from mimoloop.tuner.methods.lq_pid.velocity import Regulator


def fit(lqr: Regulator, measured: Array, w_d: Array, w_n: Array) -> Array | None:
    """K in Δu = −K (measured ξ + noise), for ξ = W_d d′ and noise = W_n n′.

    As in (13), the theorem's y is the measurements followed by Δu. One move is horizon enough:
    the LQR's cost to go stands for all later ones, and more would not change the first move.
    """
    count, moves = len(measured), len(lqr.juu)
    g_y = np.vstack([np.zeros((count, moves)), np.eye(moves)])  # (14)
    g_yd = np.vstack([measured, np.zeros(lqr.jud.shape)])
    f = g_yd - g_y @ lqr.gain
    f_tilde = np.hstack([f @ w_d, np.vstack([w_n, np.zeros((moves, w_n.shape[1]))])])

    # Only F̃ F̃ᵀ matters, so its triangular factor will do. Its rows are brought to one size.
    sizes = np.linalg.norm(f_tilde, axis=1)
    sizes[:count] = np.where(sizes[:count] > 0, sizes[:count], 1.0)
    sizes[count:] = sizes[count:].max()
    f_tilde = np.linalg.qr(f_tilde.T / sizes).R.T
    root = np.real(linalg.sqrtm(lqr.juu / np.linalg.norm(lqr.juu, 2)))

    h = cp.Variable((moves, count + moves))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(h @ f_tilde)), [h @ g_y == root])  # (5)
    try:
        with warnings.catch_warnings():  # the caller judges the answer by its true cost
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if h.value is None:
        return None
    h_y, h_u = np.hsplit(h.value / sizes, [count])
    return np.asarray(np.linalg.solve(h_u, h_y))  # (15)


def noise_weight(sizes: Array, h: float, filter_time: float) -> Array:
    """W_n for Δy, h y and Δd, from a pulse of these sizes on each measurement, one sample long."""
    pole, gain = filter_time / (filter_time + h), 1 / (filter_time + h)
    # The first three samples; the rest of Δd decays with the pole, and is summed into the third.
    tail = gain * (pole - 1) ** 2 / np.sqrt(1 - pole**2)
    pulse = np.array([[1.0, -1.0, 0.0], [h, 0.0, 0.0], [gain, gain * (pole - 2), tail]])
    return np.asarray(np.kron(pulse, np.diag(sizes)))
