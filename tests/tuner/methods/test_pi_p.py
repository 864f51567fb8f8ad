import numpy as np
import pytest

from mimoloop import DesignError
from mimoloop.tuner import tune, verify
from support import oracle
from support.loops import element, keys_of, make_loop, stored, tuned_as

GRID = np.geomspace(1e-6, 1e3, 6000)
PLANT = oracle.plant_response(keys_of("column")["plant"], GRID)


def peak(matrices):
    return np.linalg.norm(matrices, 2, axis=(1, 2)).max()


def cost(c):
    """(3.7) with q = r = 1, from (2.6b) and (3.2)."""
    s, eye = 1j * GRID[:, None, None], np.eye(2)
    f = c.kp + c.kp_feedback + c.ki / s
    error = np.linalg.solve(eye + PLANT @ f, eye + PLANT @ c.kp_feedback) / s
    return peak(error) + peak(np.linalg.solve(eye + f @ PLANT, c.kp + c.ki / s))


@pytest.mark.parametrize(
    ("s_max", "pi", "pi_p"), [(None, 5.753, 5.590), (3, 5.797, 5.733), (2, 6.130, 6.118)]
)
@pytest.mark.long
def test_the_column_reaches_the_reference_costs(s_max, pi, pi_p):
    changes = {} if s_max else {"uncertainty": {}}
    plain, design = (
        tune(tuned_as("column", "pi-p", changes, s_max=s_max, feedback=feedback))
        for feedback in (False, True)
    )
    assert not plain.controller.kp_feedback.any()
    assert cost(plain.controller) <= pi + 5e-4
    assert cost(design.controller) <= pi_p + 5e-4
    assert design.figures["cost"].value == pytest.approx(cost(design.controller), rel=1e-4)
    assert design.figures["pi_cost"].value == pytest.approx(cost(plain.controller), rel=1e-4)

    late = PLANT * np.exp(-1j * GRID)[:, None, None]
    for c in (plain.controller, design.controller):
        assert max(np.linalg.norm(gain, 2) for gain in (c.kp, c.ki, c.kp_feedback)) <= 5 + 1e-9
        if s_max is None:  # the cost is blind to what the corners do
            assert not verify(stored("column"), c).passed
            continue
        feedback = oracle.continuous_feedback(c, GRID)
        corners = ([0.8, 0.8], [0.8, 1.2], [1.2, 0.8], [1.2, 1.2])
        worst = max(oracle.peaks_of(late * errors, feedback)["S"] for errors in corners)
        assert worst == pytest.approx(s_max, rel=1e-3)


def test_a_bound_on_a_gain_binds():
    bounds = {"kp": 1.0, "ki": 5.0, "kp_feedback": 0.5}
    design = tune(tuned_as("column", "pi-p", {"uncertainty": {}}, gain_bounds=bounds))
    assert np.linalg.norm(design.controller.kp, 2) == pytest.approx(1.0)
    assert np.linalg.norm(design.controller.kp_feedback, 2) <= 0.5 + 1e-9
    assert 5.76 < design.figures["cost"].value <= design.figures["pi_cost"].value


@pytest.mark.long
def test_feedback_does_not_stand_in_for_the_integral():
    # Unguarded, this search ends with an integrated error of 190 min, at nearly the same cost.
    design = tune(stored("column"), "pi-p")
    assert (
        design.verification.low_frequency_sensitivity <= 2.001 * design.figures["error_peak"].value
    )


def test_a_given_limit_that_cannot_be_kept_is_refused():
    plant = {"elements": [[element([1], [1, -1], 0.4)]]}
    assert "out of reach" in tune(make_loop(plant), "pi-p").warnings[0]
    with pytest.raises(DesignError, match="times its limit of 2"):
        tune(make_loop(plant, tune={"pi-p": {"s_max": 2}}), "pi-p")
