"""The anti-windup, in closed loop."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mimoloop import load_controller
from mimoloop.sim import simulate
from support.loops import (
    LOOPS,
    PAPER_GAINS,
    example,
    lags,
    make_controller,
    make_loop,
    steps,
    stored,
)

LIMITS = {"min": -1, "max": 1}


@pytest.mark.parametrize("priority", [1, 1000])
def test_an_unrelated_loop_does_not_notice(priority):
    def second_loop(first_step):
        loop = make_loop(
            lags(np.eye(2), 2.0, 0.3),
            measurements=[{"priority": priority}, {}],
            actuators=[LIMITS] * 2,
            scenarios=steps(40, (0, {"y1": first_step, "y2": 0.5})),
        )
        return simulate(loop, make_controller(loop, kp=np.eye(2), ki=np.eye(2) / 2)).measurements[
            :, 1
        ]

    np.testing.assert_allclose(second_loop(50), second_loop(0), atol=1e-9)
    assert second_loop(50)[-1] == pytest.approx(0.5)


def test_an_ill_conditioned_plant_keeps_its_direction():
    trace = simulate(stored("windup"), load_controller(LOOPS / "windup.json"))
    assert 56.3 < trace.iae.sum() <= 66  # no input sequence does better than 56.3
    assert np.abs(trace.setpoints - trace.measurements).max() <= 0.79
    assert np.abs(trace.actuators).max() == 1


@pytest.mark.parametrize("gains", ["published", "tuned"])
@pytest.mark.parametrize("step", [{"pressure": 40}, {"temperature": 3000}, {"pressure": -15}])
def test_the_wind_tunnel_recovers_however_long_it_was_saturated(gains, step, tunnel_controller):
    def recovery(saturated_for):
        back = {name: -change for name, change in step.items()}
        loop = example(
            "wind-tunnel", scenarios=steps(saturated_for + 40, (0, step), (saturated_for, back))
        )
        unlimited = (
            each.model_copy(update={"setpoint_limits": None}) for each in loop.measurements
        )
        loop, scales = replace(loop, measurements=tuple(unlimited)), loop.measurement_scales
        published = {
            "kp": [[0.163, 0], [0.005, 0.426]] / scales,
            "ki": [[13.18, 0.04], [8.85, 6.19]] / scales,
        }
        trace = simulate(
            loop, tunnel_controller if gains == "tuned" else make_controller(loop, **published)
        )
        assert np.isin(trace.actuators[-802], (0, 100)).any()
        assert not np.isin(trace.actuators[-780:], (0, 100)).any(), "off the limits within a second"
        return (trace.measurements - trace.setpoints)[-800:] / scales

    errors = recovery(60)
    np.testing.assert_allclose(errors, recovery(200), atol=0.01)
    assert np.abs(errors[400:]).max() < 0.02 * np.abs(errors).max()


@pytest.mark.parametrize("priorities", [(1, 1), (3, 1), (1, 3)])
def test_out_of_reach_the_loop_settles_at_the_least_weighted_error(priorities):
    gain, weights = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array(priorities)
    loop = make_loop(
        lags(gain, [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]),
        measurements=[{"priority": priority} for priority in priorities],
        actuators=[{"min": -0.1, "max": 0.1}, LIMITS],
        scenarios=steps(600, (0, {"y1": 1})),
    )
    trace = simulate(loop, make_controller(loop, **PAPER_GAINS, filter_time=0.3))
    best = lsq_linear(weights[:, None] * gain, weights * [1, 0], ([-0.1, -1], [0.1, 1]), "bvls").x
    np.testing.assert_allclose(trace.actuators[-1], best, atol=1e-5)


def test_a_spare_actuator_takes_over():
    loop = make_loop(
        lags([[1.0, 1.0]]),
        actuators=[{"min": 0, "max": 0.2}, LIMITS],
        scenarios=steps(40, (0, {"y1": 1})),
    )
    trace = simulate(loop, make_controller(loop, kp=[[0.5], [0.5]], ki=[[0.5], [0.5]]))
    assert trace.actuators[-1] == pytest.approx([0.2, 0.8])


def test_with_kp_feedback_the_integral_may_leave_the_actuators_range():
    loop = make_loop(lags([[1.0]]), actuators=[LIMITS], scenarios=steps(60, (0, {"y1": 0.9})))
    trace = simulate(loop, make_controller(loop, ki=[[8]], kp_feedback=[[5]]))
    assert trace.actuators.max() == 1
    assert trace.measurements[-1] == pytest.approx([0.9])


def test_a_tank_does_not_overfill_after_a_long_ramp():
    plant = {"elements": [[{"num": [0.1], "den": [1, 0]}]]}
    loop = make_loop(plant, actuators=[LIMITS], scenarios=steps(300, (0, {"y1": 10})))
    trace = simulate(loop, make_controller(loop, kp=[[5]], ki=[[0.3]]))
    assert 10 <= trace.measurements.max() < 10.2
