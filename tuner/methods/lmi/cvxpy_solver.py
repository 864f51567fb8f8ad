"""The restriction in cvxpy, as the paper writes it. The reference for `clarabel_solver`."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from mimoloop.tuner.methods.lmi.restriction import Restriction, Step, WorkingSet


def solve(restriction: Restriction, working_set: WorkingSet) -> Step | None:
    """The gains that solve (6) at the points of the working set."""
    objective, structure, action = restriction.objective, restriction.structure, restriction.action
    x, g = cp.Variable(len(structure.basis)), cp.Variable()
    gains = [  # Kp, Ki and perhaps Kd
        cp.reshape(x @ basis.reshape(len(basis), -1), basis.shape[1:], order="C")
        for basis in structure.basis.swapaxes(0, 1)
    ]

    def restricted(name: str, Z: Any, Y: Any, Z_now_inverse: Any) -> Any:  # (5)
        W, V = Z @ Z_now_inverse, cp.matmul(Y, Z_now_inverse)
        corner = (g if name in objective.elastic else 1) * np.eye(V.shape[0])
        return cp.bmat([[W + W.H - np.eye(W.shape[0]), V.H], [V, corner]]) >> 0

    now = np.linalg.inv(action.matrix(restriction.gains[1]))
    constraints = [
        restricted("I", action.matrix(gains[1]), np.eye(len(now)) / objective.error_limit, now),
        g >= objective.floor,
    ]
    for name, points in working_set.items():
        for k in points:
            P, S, limit = (
                restriction.plant[k],
                restriction.sensitivity[k],
                restriction.limits[name][k],
            )
            C = sum(term * gain for term, gain in zip(restriction.terms[k], gains, strict=True))
            Z = np.eye(len(P)) + P @ C
            if name == "R":
                constraints.append(restricted(name, Z.H, P.conj().T / limit, S.conj().T))
            else:
                Y = {"S": np.eye(len(P)), "T": P @ C, "Q": C}[name] / limit
                constraints.append(restricted(name, Z, Y, S))

    entries = cp.vstack([cp.vec(gain, order="C") for gain in gains])
    bounds = structure.bounds.reshape(entries.shape)
    if (bounded := np.isfinite(bounds)).any():
        constraints.append(cp.abs(entries)[bounded] <= bounds[bounded])
    cost = g
    if weight := objective.penalty_weight * structure.size_penalty:
        cost += weight * cp.sum_squares(entries)
    if weight := objective.penalty_weight * structure.sparsity_penalty:
        cost += weight * cp.sum(cp.max(cp.abs(entries), axis=0))

    try:
        with warnings.catch_warnings():  # the caller checks the answer on the whole grid
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if g.value is None else Step(np.array([k.value for k in gains]), float(g.value))
