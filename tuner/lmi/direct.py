"""The restriction as conic data for Clarabel, built with numpy. `readable` is its reference.

The unknowns are the changes of the gains, then w. An affine matrix is held as a stack, whose
first entry is the constant part and whose others are the coefficients of the unknowns.
"""

import clarabel
import numpy as np
from scipy import sparse

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.tuner.lmi.restriction import Restriction, WorkingSet

_USABLE = ("Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations", "NumericalError")


def solve(restriction: Restriction, working_set: WorkingSet) -> Array | None:
    """The gains that solve (6) at the frequencies of the working set."""
    present = restriction.gains
    unit_changes = np.eye(present.size + 1, present.size).reshape(-1, *present.shape)
    gains = np.concatenate([present[None], unit_changes])

    lmis = [_objective(restriction, gains)]
    for name, frequencies in working_set.items():
        lmis.append(_as_real(_limit(restriction, gains, name, frequencies)))
    cones = [clarabel.PSDTriangleConeT(lmi.shape[-1]) for lmi in lmis for _ in range(lmi.shape[1])]
    data = np.hstack([_triangles(lmi) for lmi in lmis])
    constant, coefficients = data[0], data[1:].T

    # Kp, Ki and Kd differ by powers of the plant's time scale, which the solver should not see.
    sizes = np.abs(coefficients).max(axis=0)
    sizes[sizes == 0] = 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method, settings.max_threads = "faer", 1  # the blocks are dense
    settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(sizes), len(sizes))),
        -np.eye(len(sizes))[-1],
        sparse.csc_matrix(-coefficients / sizes),
        constant,
        cones,
        settings,
    ).solve()
    change = (np.array(solution.x) / sizes)[:-1].reshape(present.shape)
    # The caller checks the answer on the whole grid, so one that stopped short is worth having.
    usable = str(solution.status) in _USABLE and np.isfinite(change).all()
    return present + change if usable else None


def _objective(restriction: Restriction, gains: Array) -> Array:
    """W + Wᵀ − I − w VᵀV, with V scaled so that w = 1 means no gain."""
    inverse = np.linalg.inv(restriction.steady_gain @ gains[0, 1])
    w = restriction.steady_gain @ gains[:, 1] @ inverse
    lmi: Array = w + w.mT
    lmi[0] -= np.eye(len(inverse))
    lmi[-1] = -inverse.T @ inverse / np.linalg.norm(inverse, 2) ** 2
    return lmi[:, None]


def _limit(restriction: Restriction, gains: Array, name: str, at: Indices) -> ComplexArray:
    """The LMI (5) for one limit, with shape (1 + unknowns, frequencies, size, size)."""
    sensitivity, limit = restriction.sensitivity[at], restriction.limits[name]
    effort = np.einsum("kt,utij->ukij", restriction.terms[at], gains) @ sensitivity
    tracking = restriction.plant[at] @ effort
    room: ComplexArray = tracking + tracking.conj().mT
    room[0] = np.eye(sensitivity.shape[-1])  # W = I at the present gains
    if name == "S":  # V is constant, so the smaller form of section 5 will do
        room[0] -= sensitivity.conj().mT @ sensitivity / limit**2
        return room
    v = (tracking if name == "T" else effort) / limit
    corner = np.zeros((*v.shape[:-1], v.shape[-2]))
    corner[0] = np.eye(v.shape[-2])
    return np.block([[room, v.conj().mT], [v, corner]])


def _as_real(hermitian: ComplexArray) -> Array:
    """A real symmetric matrix that is positive semidefinite exactly when the given one is."""
    return np.block([[hermitian.real, -hermitian.imag], [hermitian.imag, hermitian.real]])


def _triangles(lmis: Array) -> Array:
    """Clarabel's layout: the upper triangle by columns, times √2 off the diagonal."""
    columns, rows = np.tril_indices(lmis.shape[-1])
    entries: Array = lmis[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))
    return entries.reshape(len(lmis), -1)
