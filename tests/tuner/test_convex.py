"""The feedforward's own solver, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from mimoloop.tuner.feedforward.convex import Costs, minimum


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_the_least_cost_that_a_conic_solver_finds(seed):
    random, unknowns = np.random.default_rng(seed), 2 + 2 * seed
    absolute = Costs.lengths(random.normal(size=(3, 60, 1, 1 + unknowns)), 1 / 60)
    lengths = Costs.lengths(random.normal(size=(2, 1, 5, 1 + unknowns)), less=1.5)
    bounds = Costs.affine(random.normal(size=(8, 1 + unknowns)))
    terms = [(1.0, absolute), *((10.0, Costs.joined([each], True)) for each in (lengths, bounds))]

    x = cp.hstack([np.ones(1), cp.Variable(unknowns)])

    def cost(level, weights, vectors):
        return level @ x + sum(w * cp.norm(v @ x) for w, v in zip(weights, vectors, strict=True))

    total = sum(price * cp.max(cp.hstack(list(map(cost, *costs)))) for price, costs in terms)
    least, found = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL), minimum(terms)
    reached = sum(price * costs.at(found).max() for price, costs in terms)
    assert least - 1e-6 < reached < 1.002 * least
