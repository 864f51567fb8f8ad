import csv

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError, load_controller
from mimoloop.model.sampling import sample
from mimoloop.sim import save_traces, simulate
from mimoloop.sim.plants.linear import LinearDynamics
from support import oracle
from support.loops import LOOPS, PAPER_GAINS, lags, make_controller, make_loop, steps, stored


@given(st.floats(0, 3), st.floats(0, 3))
def test_a_step_response_is_the_closed_form_for_any_dead_time(first, second):
    elements = [
        {"num": [2], "den": [1.5, 1], "delay": first},
        {"num": [4], "den": [1, 0, 4], "delay": second},
    ]
    dynamics = LinearDynamics(make_loop({"elements": [elements]}).plant, 0.25)
    time = 0.25 * np.arange(1, 40)
    expected = 2 * (1 - np.exp(-np.maximum(time - first, 0) / 1.5))
    expected += 3 * (1 - np.cos(2 * np.maximum(time - second, 0)))
    found = [dynamics.step(np.array([1.0, 3.0]))[0] for _ in time]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_simulated_plant_is_the_one_that_is_verified():
    plant = make_loop(
        {"elements": [[{"num": [3, 1], "den": [2, 1], "delay": 0.37}, {"num": [2], "den": [1]}]]}
    ).plant
    s = 0.5 + 1j * np.linspace(0, 30, 20)
    for column, impulse in enumerate(np.eye(2)):
        dynamics = LinearDynamics(plant, 0.1)
        outputs = [dynamics.step(impulse * (k == 0)) for k in range(600)]
        transform = np.exp(-np.outer(s, 0.1 * np.arange(1, 601))) @ outputs
        np.testing.assert_allclose(sample(plant, 0.1).response(s)[:, :, column], transform)


def test_the_closed_loop_is_python_controls():
    h, events = 0.25, ((0, {"top": 1}), (20.1, {"bottom": -0.5}))
    loop = stored("wood-berry", sample_time=h, computing_delay=h, scenarios=steps(60, *events))
    trace = simulate(loop, make_controller(loop, **PAPER_GAINS, filter_time=0.3))

    gain, lag = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]]
    plant = oracle.sampled_plant(gain, lag, np.array([[1, 3], [7, 3]]) / h + 1, h)
    kp, ki, kd = PAPER_GAINS.values()
    closed = ct.feedback(plant, oracle.pid(kp, ki, kd, 0.3, h)) * oracle.pid(
        kp, ki, np.zeros((2, 2)), 0.3, h
    )
    setpoints = np.column_stack([np.ones(241), -0.5 * (h * np.arange(241) >= 20.1)])
    np.testing.assert_array_equal(trace.setpoints, setpoints)
    np.testing.assert_allclose(
        trace.measurements.T, ct.forced_response(closed, U=setpoints.T).outputs, atol=1e-8
    )


def test_a_scenario_starts_at_rest_at_the_set_points():
    signals = {"measurements": [{"nominal": 40, "setpoint": 45}], "actuators": [{"nominal": 30}]}
    loop = make_loop(lags([[0.5]], 2, 0.2), **signals, scenarios=steps(60, (1, {"y1": 1})))
    trace = simulate(loop, make_controller(loop, kp=[[2]], ki=[[1]], kp_feedback=[[1]]))
    assert trace.measurements[:10] == pytest.approx(45)
    assert trace.actuators[[0, -1], 0] == pytest.approx([40, 42], abs=1e-3)
    # After a step, an integrator leaves ∫e dt = (Δu + Kp_feedback Δy) / Ki.
    assert trace.iae == pytest.approx([3], rel=1e-3)


def test_a_corner_is_simulated_on_request():
    loop = make_loop(lags([[1.0]]), uncertainty={"actuator_gain": 0.2})
    controller = make_controller(loop, ki=[[0.5]])
    assert simulate(loop, controller, corner=1).actuators[-1] == pytest.approx([1 / 0.8])
    with pytest.raises(InputError, match="no corner 3"):
        simulate(loop, controller, corner=3)


def test_a_lasting_swing_shows_in_the_late_error():
    # Integral control of a dead time, at the edge of stability.
    loop = make_loop(lags([[1.0]], 0, 0.1), scenarios=steps(30, (0, {"y1": 1})))
    assert simulate(loop, make_controller(loop, ki=[[10]])).late_error == pytest.approx([1])


def test_a_loop_that_runs_away_trips():
    loop = make_loop(lags([[1.0]]), scenarios=steps(100, (0, {"y1": 1})))
    assert "bad cycle" in simulate(loop, make_controller(loop, kp=[[-1e4]])).trip_reason


def test_an_endless_scenario_is_refused():
    with pytest.raises(InputError, match="2,000,000 samples"):
        simulate(stored("windup", scenarios=steps(1e9)), load_controller(LOOPS / "windup.json"))


def test_names_stay_text_in_the_csv(tmp_path):
    loop = make_loop(lags([[1.0]]), measurements=[{"name": '=A1,"x"'}], scenarios=steps(1))
    trace = simulate(loop, make_controller(loop))
    save_traces([trace, trace], tmp_path / "trace.csv")
    header, *rows = csv.reader((tmp_path / "trace.csv").read_text().splitlines())
    assert header == ["time", '\'=A1,"x"', "u1", '\'=A1,"x".setpoint', "scenario"]
    assert rows[3] == rows[14] == ["0.3", "0", "0", "0", "test"]
