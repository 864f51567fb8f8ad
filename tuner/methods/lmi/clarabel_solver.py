"""The restriction as conic data for Clarabel, built with numpy. `cvxpy_solver` is its reference.

The unknowns are the changes of the gains along their basis, then g, then for the sparsity penalty
a bound on each position of the matrices. Something affine in them is held as a stack, whose first
entry is the constant part and whose others are the coefficients of the unknowns.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.tuner.methods.lmi.restriction import Restriction, Step, WorkingSet

_USABLE = ("Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations", "NumericalError")


@dataclass(frozen=True, eq=False)
class _Stacks:
    gains: Array
    one: Array
    g: Array
    spread: Array  # no less than the magnitudes of Kp, Ki and Kd at each position


def solve(restriction: Restriction, working_set: WorkingSet) -> Step | None:
    """The gains that solve (6) at the points of the working set."""
    stacks = _stacks(restriction)
    lmis = [_integral_action(restriction, stacks)]
    for name, points in working_set.items():
        lmis.append(_as_real(_limit(restriction, stacks, name, points)))
    positive = _inequalities(restriction, stacks)
    cones = [clarabel.PSDTriangleConeT(lmi.shape[-1]) for lmi in lmis for _ in range(lmi.shape[1])]
    data = np.hstack([*map(_triangles, lmis), positive])
    constant, coefficients = data[0], data[1:].T
    quadratic, linear = _cost(restriction, stacks)

    # Kp, Ki and Kd differ by powers of the plant's time scale, which the solver should not see.
    sizes = np.abs(coefficients).max(axis=0)
    sizes[sizes == 0] = 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method, settings.max_threads = "faer", 1  # the blocks are dense
    settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(quadratic / np.outer(sizes, sizes))),
        linear / sizes,
        sparse.csc_matrix(-coefficients / sizes),
        constant,
        [*cones, clarabel.NonnegativeConeT(positive.shape[1])],
        settings,
    ).solve()
    values = np.append(1.0, np.array(solution.x) / sizes)
    # The caller checks the answer on the whole grid, so one that stopped short is worth having.
    if str(solution.status) not in _USABLE or not np.isfinite(values).all():
        return None
    return Step(np.tensordot(values, stacks.gains, 1), float(values @ stacks.g))


def _stacks(restriction: Restriction) -> _Stacks:
    present, basis = restriction.gains, restriction.structure.basis
    sparsity = restriction.objective.penalty_weight * restriction.structure.sparsity_penalty
    units = np.eye(2 + len(basis) + (present[0].size if sparsity else 0))
    gains = np.tensordot(units[:, : 1 + len(basis)], np.concatenate([present[None], basis]), 1)
    return _Stacks(gains, units[:, 0], units[:, 1 + len(basis)], units[:, 2 + len(basis) :])


def _cost(restriction: Restriction, stacks: _Stacks) -> tuple[Array, Array]:
    """P and q of Clarabel's ½ xᵀ P x + qᵀ x."""
    weight, structure = restriction.objective.penalty_weight, restriction.structure
    entries = stacks.gains.reshape(len(stacks.one), -1)
    squares = 2 * weight * structure.size_penalty * entries @ entries.T
    linear = stacks.g + squares[0] + weight * structure.sparsity_penalty * stacks.spread.sum(axis=1)
    return squares[1:, 1:], linear[1:]


def _inequalities(restriction: Restriction, stacks: _Stacks) -> Array:
    """Whatever must not be negative."""
    bounds = restriction.structure.bounds
    bounded = np.isfinite(bounds) & (bounds > 0)
    columns = [(stacks.g - restriction.objective.floor * stacks.one)[:, None]]
    for signed in (stacks.gains, -stacks.gains):
        columns.append(stacks.one[:, None] - signed[:, bounded] / bounds[bounded])
        if stacks.spread.size:
            room = stacks.spread[:, None] - signed.reshape(*signed.shape[:2], -1)
            columns.append(room.reshape(len(room), -1))
    return np.hstack(columns)


def _integral_action(restriction: Restriction, stacks: _Stacks) -> Array:
    z = restriction.action.matrix(stacks.gains[:, 1])
    inverse = np.linalg.inv(z[0])
    v = np.multiply.outer(stacks.one, inverse / restriction.objective.error_limit)
    return _lmi(restriction, stacks, "I", (z @ inverse)[:, None], v[:, None]).real


def _limit(restriction: Restriction, stacks: _Stacks, name: str, at: Indices) -> ComplexArray:
    sensitivity, plant = restriction.sensitivity[at], restriction.plant[at]
    limit = restriction.limits[name][at, None, None]
    feedback = np.einsum("kt,utij->ukij", restriction.terms[at], stacks.gains)
    if name == "R":
        v = np.multiply.outer(stacks.one, (sensitivity @ plant).conj().mT)
        return _lmi(restriction, stacks, name, sensitivity @ plant @ feedback, v / limit)
    effort = feedback @ sensitivity
    w = plant @ effort
    v = np.multiply.outer(stacks.one, sensitivity) if name == "S" else w if name == "T" else effort
    return _lmi(restriction, stacks, name, w, v / limit)


def _lmi(
    restriction: Restriction,
    stacks: _Stacks,
    name: str,
    w: Array | ComplexArray,
    v: Array | ComplexArray,
) -> ComplexArray:
    """(5), with shape (1 + unknowns, points, size, size). W's constant part is always I."""
    room = np.asarray(w + w.conj().mT, dtype=complex)
    room[0] = np.eye(room.shape[-1])
    elastic = name in restriction.objective.elastic
    if not elastic and not v[1:].any():  # V is constant: the smaller form of section 5 will do
        room[0] -= v[0].conj().mT @ v[0]
        return room
    identities = np.broadcast_to(np.eye(v.shape[-2]), (*v.shape[1:-1], v.shape[-2]))
    corner = np.multiply.outer(stacks.g if elastic else stacks.one, identities)
    return np.block([[room, v.conj().mT], [v, corner]])


def _as_real(hermitian: ComplexArray) -> Array:
    """A real symmetric matrix that is positive semidefinite exactly when the given one is."""
    return np.block([[hermitian.real, -hermitian.imag], [hermitian.imag, hermitian.real]])


def _triangles(lmis: Array) -> Array:
    """Clarabel's layout: the upper triangle by columns, times √2 off the diagonal."""
    columns, rows = np.tril_indices(lmis.shape[-1])
    entries: Array = lmis[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))
    return entries.reshape(len(lmis), -1)
