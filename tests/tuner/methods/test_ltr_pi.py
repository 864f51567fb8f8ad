import control as ct
import numpy as np
import pytest

from mimoloop import DesignError
from mimoloop.tuner import tune
from support import oracle
from support.loops import keys_of, lags, make_controller, make_loop, stored, tuned_as

SCALES = np.array([10.36, 623.0])


def tunnel_margins(controller):
    """Of each equivalent loop (17), by python-control."""
    at = np.geomspace(0.02, 2, 400)
    plant = oracle.plant_response(keys_of("wind-tunnel")["plant"], at)
    s = np.linalg.inv(np.eye(2) + plant @ oracle.continuous_feedback(controller, at))
    return [ct.margin(ct.frd(1 / s[:, n, n] - 1, at, smooth=True))[1] for n in range(2)]


def test_the_column_of_example_1():
    design, keys = tune(stored("column-ltr")), keys_of("column-ltr")["plant"]
    kp, ki = design.controller.kp, design.controller.ki
    np.testing.assert_allclose(kp, [[4.348, 5.517], [3.213, -5.545]], atol=6e-4)
    np.testing.assert_allclose(ki, [[0.1670, 0.2512], [0.1454, -0.2489]], atol=6e-5)
    np.testing.assert_allclose(kp, [[4.3748, 5.5162], [3.2127, -5.5451]], rtol=0.007)  # as printed
    np.testing.assert_allclose(ki, [[0.1671, 0.2501], [0.1452, -0.2497]], rtol=0.007)

    plant = ct.ss(keys["a"], keys["b"], keys["c"], 0)
    poles = ct.feedback(plant, ct.ss(np.zeros((2, 2)), np.eye(2), ki, kp)).poles()
    np.testing.assert_allclose(
        np.sort(poles), [-5.000, -4.930, -0.0905, -0.0449, -0.0416], rtol=1.5e-3
    )

    # The matching error is the distance between the closed-loop matrices (10) and (11).
    a, c = (
        np.block([[np.zeros((2, 5))], [plant.B, plant.A]]),
        np.hstack([np.zeros((2, 2)), plant.C]),
    )
    noise = 5 * np.vstack([np.linalg.inv(ct.dcgain(plant)), np.linalg.pinv(plant.C)])
    filter_gain, *_ = ct.lqe(a, noise, c, np.eye(2), np.eye(2))
    distance = np.linalg.norm((filter_gain - np.vstack([ki, plant.B @ kp])) @ c)
    assert design.figures["matching_error"].value == pytest.approx(distance)


def test_the_wind_tunnel_of_example_3_meets_its_margins():
    design = tune(stored("wind-tunnel"))
    assert tunnel_margins(design.controller) == pytest.approx([70, 65], abs=0.02)
    # One pass of (18) gives these. Repeating it until both margins hold moves them by 0.7 %.
    kp, ki = design.controller.kp * SCALES, design.controller.ki * SCALES
    np.testing.assert_allclose(ki, [[13.18, 0.04], [8.85, 6.19]], rtol=0.007, atol=0.005)
    np.testing.assert_allclose(kp, [[0.163, 0.000], [0.005, 0.426]], rtol=0.007, atol=5e-4)
    assert not design.warnings


def test_the_printed_gains_of_example_3_miss_their_margin():
    kp, ki = [[0.1684, 0.0005], [0.0042, 0.4229]], [[13.2687, 0.0657], [8.9654, 8.3538]]
    printed = make_controller(stored("wind-tunnel"), kp=kp / SCALES, ki=ki / SCALES)
    assert tunnel_margins(printed)[1] == pytest.approx(56, abs=0.5)


def test_the_longer_delay_limits_the_crossover():
    # |exp(−jωθ) − 1| reaches 1 at ωθ = π/3.
    design = tune(tuned_as("wind-tunnel", "ltr-pi", crossover=0.6))
    assert design.figures["crossover_limit"].value == pytest.approx(np.pi / 3 / 2.0, rel=1e-3)
    assert "over the 0.524 that dead time allows" in design.warnings[0]


def test_a_margin_that_the_phase_never_reaches_is_refused():
    settings = {"continuous": True, "ltr-pi": {"crossover": 1, "phase_margins": [60]}}
    with pytest.raises(DesignError, match="never falls that far"):
        tune(make_loop(lags([[1.0]], 2.0), tune=settings), "ltr-pi")
