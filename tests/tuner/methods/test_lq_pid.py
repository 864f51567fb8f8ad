from dataclasses import replace

import control as ct
import numpy as np
import pytest

from mimoloop import ControlLaw
from mimoloop.tuner import tune
from mimoloop.tuner.methods.lq_pid import convex, tuning
from mimoloop.tuner.methods.lq_pid.velocity import covariance, regulator, velocity_form
from mimoloop.tuner.search.rational import factor
from support import oracle
from support.loops import keys_of, lags, make_loop, stored


def sampled(name, h, effort, changes=(), **settings):
    settings = {"effort_weights": effort, "filter_time": h} | settings
    keys = {"sample_time": h, "computing_delay": 0, "uncertainty": {}, "tune": {"lq-pid": settings}}
    return stored(name, **keys | dict(changes))


def simulated_cost(loop, controller, samples=1500):
    """Step the real control law around a plant that the product did not sample."""
    plant, settings = oracle.exact_plant(loop.plant, loop.sample_time), loop.tune.lq_pid
    loads = [(np.diag(loop.actuator_scales)[n], np.zeros(2)) for n in range(2)]
    pulses = [(np.zeros(2), pulse) for pulse in settings.noise_weights * np.eye(2)]
    total = 0.0
    for load, pulse in loads + [each for each in pulses if each[1].any()]:
        law, x = ControlLaw(loop, controller), np.zeros(plant.nstates)
        y0, u0 = (
            np.array([s.nominal for s in group]) for group in (loop.measurements, loop.actuators)
        )
        last = u0
        for k in range(samples):
            u = law.step(y0, y0 + plant.C @ x + pulse * (k == 0))
            total += np.sum((plant.C @ x / loop.measurement_scales) ** 2)
            total += np.sum(settings.effort_weights * (u - last) ** 2)
            x, last = plant.A @ x + plant.B @ (u - u0 + load), u
    return total


@pytest.mark.parametrize(
    ("name", "h", "effort", "convex_step", "descent"),
    [
        ("wind-tunnel", 0.2, 0.3, 1.50, 1.45),
        ("wood-berry", 1.0, 1000, 2.17, 1.82),
        ("wood-berry", 1.0, 100, "unstable", 3.10),
    ],
)
def test_the_reference_costs_with_dead_time(name, h, effort, convex_step, descent):
    loop = sampled(name, h, effort)
    design = tune(loop, "lq-pid")
    assert design.figures["convex_cost_ratio"].value == pytest.approx(convex_step, abs=0.005)
    assert design.figures["cost_ratio"].value == pytest.approx(descent, abs=0.005)
    cost = design.figures["cost"].value
    assert simulated_cost(loop, design.controller) == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(("name", "h", "effort"), [("column", 1.0, 1.0), ("wind-tunnel", 0.2, 0.3)])
def test_without_dead_time_the_pid_is_as_good_as_the_lqr(name, h, effort):
    plant = keys_of(name)["plant"] | {"input_delay": [0, 0]}
    figures = tune(sampled(name, h, effort, {"plant": plant}), "lq-pid").figures
    assert figures["convex_cost_ratio"].value == pytest.approx(1, abs=5e-4)
    assert figures["cost_ratio"].value == pytest.approx(1, abs=5e-4)


@pytest.fixture(scope="module")
def column():
    model = velocity_form(stored("wood-berry").plant.delayed(0.4), 1.0, 1.5)
    return model, regulator(model, np.array([1.0, 2.0]), np.array([300.0, 500.0]))


def test_the_regulator_is_python_controls(column):
    model, lqr = column
    weight = model.error.T @ np.diag([1.0, 2.0]) @ model.error
    gain, cost, _ = ct.dlqr(model.a, model.b, (weight + weight.T) / 2, np.diag([300.0, 500.0]))
    np.testing.assert_allclose(lqr.gain, gain, atol=1e-8)
    assert lqr.cost == pytest.approx(np.trace(model.b.T @ cost @ model.b))
    expected = ct.dlyap(model.a - model.b @ gain, model.b @ model.b.T)
    np.testing.assert_allclose(covariance(model, lqr), expected, atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 2.0])
def test_problem_5_through_cvxpy_is_its_closed_form(column, noise):
    model, lqr = column
    c, spread = np.vstack(model.measured), covariance(model, lqr)
    w_n = convex.noise_weight(np.full(2, noise), 1.0, 1.5)
    expected = lqr.gain @ spread @ c.T @ np.linalg.inv(c @ spread @ c.T + w_n @ w_n.T)
    np.testing.assert_allclose(convex.fit(lqr, c, factor(spread), w_n), expected, atol=1e-7)


def test_the_noise_weight_is_the_pulse_response_of_the_three_measurements():
    h, pulse = 0.5, np.eye(1, 400)[0]
    slope = ct.forced_response(ct.c2d(ct.tf([1, 0], [2, 1]), h, "backward_diff"), U=pulse).outputs
    signals = np.array([np.diff(pulse, prepend=0), h * pulse, np.diff(slope, prepend=0)])
    w_n = convex.noise_weight(np.ones(1), h, 2.0)
    np.testing.assert_allclose(w_n @ w_n.T, signals @ signals.T, atol=1e-12)


def test_noise_weights_quiet_the_actuators_and_count_in_the_cost():
    loops = [sampled("wood-berry", 1.0, 1000, noise_weights=size) for size in (0, 3)]
    quiet, noisy = (tune(loop, "lq-pid") for loop in loops)
    jitter = [np.linalg.norm(oracle.feedback_law(d.controller)(-1)) for d in (quiet, noisy)]
    assert jitter[1] < 0.5 * jitter[0]  # the gain at the highest frequency
    cost = simulated_cost(loops[1], noisy.controller)
    assert noisy.figures["cost"].value == pytest.approx(cost, rel=1e-4)
    assert cost < simulated_cost(loops[1], quiet.controller)


def test_no_nearby_gains_cost_less():
    loop, random = sampled("wood-berry", 1.0, 1000), np.random.default_rng(0)
    best = tune(loop, "lq-pid").controller
    least = simulated_cost(loop, best, 400)
    for _ in range(6):
        near = {k: getattr(best, k) * random.normal(1, 0.03, (2, 2)) for k in ("kp", "ki", "kd")}
        assert simulated_cost(loop, replace(best, **near), 400) > least


def test_the_corners_hold_the_descent_back():
    changes = {"uncertainty": {"actuator_gain": 0.2, "extra_delay": 2}}
    design = tune(sampled("wood-berry", 1.0, 100, changes), "lq-pid")
    assert design.verification.worst.peaks["S"].value == pytest.approx(2, rel=1e-3)
    assert design.figures["cost_ratio"].value > 3.2


def test_a_long_dead_time_gets_nearly_the_same_ratio_from_a_slower_model(monkeypatch):
    loop = make_loop(lags([[1.0]], 10.0, 20.0), tune={"lq-pid": {"derivative": False}})
    exact = tune(loop, "lq-pid")
    monkeypatch.setattr(tuning, "MAX_DELAY_STATES", 60)
    rough = tune(loop, "lq-pid")
    assert "lqr_sample_time" not in exact.figures
    assert rough.figures["lqr_sample_time"].value == pytest.approx(0.4)
    assert rough.figures["cost_ratio"].value == pytest.approx(
        exact.figures["cost_ratio"].value, rel=0.02
    )
    assert not rough.controller.kd.any()
