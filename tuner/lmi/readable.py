"""The restriction in cvxpy, as the paper writes it. It is the reference for `direct`."""

import warnings

import cvxpy as cp
import numpy as np

from mimoloop.arrays import Array
from mimoloop.tuner.lmi.restriction import Restriction, WorkingSet


def solve(restriction: Restriction, working_set: WorkingSet) -> Array | None:
    """The gains that solve (6) at the frequencies of the working set."""
    gains = [cp.Variable(matrix.shape) for matrix in restriction.gains]  # Kp, Ki and perhaps Kd
    w = cp.Variable()
    identity = np.eye(len(restriction.steady_gain))

    # The objective, in the smaller form of section 5.
    Z = restriction.steady_gain @ gains[1]
    Z_now = restriction.steady_gain @ restriction.gains[1]
    size = np.linalg.norm(Z_now, -2) ** 2  # so that w = 1 means no gain, on any time scale
    constraints = [(Z.T @ Z_now + Z_now.T @ Z - Z_now.T @ Z_now) / size >> w * identity]

    for name, frequencies in working_set.items():
        for k in frequencies:
            P = restriction.plant[k]
            C = sum(term * gain for term, gain in zip(restriction.terms[k], gains, strict=True))
            Y = {"S": identity, "T": P @ C, "Q": C}[name] / restriction.limits[name]
            W = (identity + P @ C) @ restriction.sensitivity[k]
            V = cp.matmul(Y, restriction.sensitivity[k])
            lmi = cp.bmat([[W + W.H - identity, V.H], [V, np.eye(V.shape[0])]])  # (5)
            constraints.append(lmi >> 0)

    try:
        with warnings.catch_warnings():  # the caller checks the answer on the whole grid
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            cp.Problem(cp.Maximize(w), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if w.value is None else np.array([gain.value for gain in gains])
