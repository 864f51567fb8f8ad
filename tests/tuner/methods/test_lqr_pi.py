import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

from mimoloop import DesignError
from mimoloop.sim import simulate
from mimoloop.tuner import tune
from mimoloop.tuner.search.rational import rational_model
from support import oracle
from support.loops import COLUMN_GAINS, keys_of, lags, make_loop, stored, tuned_as

GRID = np.geomspace(1e-4, 100, 5000)


def test_the_column_gives_the_printed_gains_and_condition():
    design = tune(stored("column"))
    for key, printed in COLUMN_GAINS.items():
        np.testing.assert_allclose(getattr(design.controller, key), printed, atol=0.005)
    assert design.figures["route"].value == "exact"
    assert design.figures["condition_4_13"].value == pytest.approx(0.93, abs=0.005)


def test_the_column_settles_nominally_but_not_in_its_opposed_corners():
    loop = stored("column")
    design = tune(loop)

    def settling_and_error(scenario, corner):
        trace = simulate(loop, design.controller, scenario, corner=corner)
        errors = np.abs(trace.setpoints - trace.measurements).max(axis=1)
        return trace.time[errors > 0.1][-1], errors.max()

    nominal = [settling_and_error(scenario.name, 0)[0] for scenario in loop.scenarios]
    assert nominal == pytest.approx([29.2, 29.7], abs=0.2)
    opposed = [settling_and_error(s.name, corner) for s in loop.scenarios for corner in (2, 3)]
    assert np.max(opposed, axis=0) == pytest.approx([180, 2], rel=0.06)
    assert "S peaks at 4.8" in design.verification.warnings[0]


@pytest.mark.parametrize(
    ("route", "order", "states"),
    [("reduction", None, 2), ("least-squares", None, 4), ("both", 3, 3)],
)
def test_each_route_is_python_controls_lqr_on_its_model(route, order, states):
    weights = {"error_weights": [900, 900], "effort_weights": [400, 600]}
    design = tune(tuned_as("quadruple-tank", "lqr-pi", route=route, order=order, **weights))
    figures = {key: figure.value for key, figure in design.figures.items()}
    assert (figures["route"], figures["order"]) == (route, states)

    full, hankel = rational_model(stored("quadruple-tank").plant, np.eye(2), 1.0).balanced()
    model = full.truncated(states)
    steady, zeros = ct.dcgain(ct.ss(model.a, model.b, model.c, 0)), np.zeros((2, 2))
    a = np.block([[model.a, np.zeros((states, 2))], [-model.c, zeros]])
    q, r = block_diag(900 * model.c.T @ model.c, np.eye(2)), steady.T @ np.diag([400, 600]) @ steady
    k, *_ = ct.lqr(a, np.vstack([model.b, zeros]), (q + q.T) / 2, (r + r.T) / 2)
    kp = np.linalg.lstsq(model.c.T, k[:, :states].T)[0].T
    np.testing.assert_allclose(design.controller.kp, kp, rtol=1e-5)
    np.testing.assert_allclose(design.controller.ki, -k[:, states:], rtol=1e-5)
    assert (figures["feedback_error"] < 1e-9) == (route == "reduction")

    # The error of balanced truncation lies between the first value left out and twice their sum.
    left_out = np.append(hankel[states:], 0)
    assert left_out[0] <= figures["model_error"] <= 2 * left_out.sum() * (1 + 1e-4) + 1e-9
    reduced, plant = (
        model.response(GRID),
        oracle.plant_response(keys_of("quadruple-tank")["plant"], GRID),
    )
    effort = oracle.gains_of(reduced, oracle.continuous_feedback(design.controller, GRID))["Q"]
    condition = effort * np.linalg.norm(plant - reduced, 2, axis=(1, 2))
    assert figures["condition_3_12"] == pytest.approx(condition.max(), rel=2e-3, abs=1e-9)


def test_the_rational_model_is_balanced_and_has_python_controls_pade():
    model = rational_model(make_loop(lags([[2.0]], 3.0, 1.5)).plant, np.eye(1), 1.0)
    expected = ct.tf([2], [3, 1]) * ct.tf(*ct.pade(1.5, 2))
    np.testing.assert_allclose(model.response(GRID).ravel(), expected(1j * GRID), rtol=1e-8)
    reach, sight = ct.lyap(model.a, model.b @ model.b.T), ct.lyap(model.a.T, model.c.T @ model.c)
    np.testing.assert_allclose([reach, sight], [np.diag(model.balanced()[1])] * 2, atol=1e-9)


def test_weights_that_are_unstable_in_a_corner_are_refused():
    settings = {"method": "lqr-pi", "lqr-pi": {"effort_weights": [0.1]}}
    loop = make_loop(lags([[1.0]], 1.0, 0.1), uncertainty={"extra_delay": 3}, tune=settings)
    with pytest.raises(DesignError, match=r"unstable in the case 'delay \+3 s'"):
        tune(loop)
