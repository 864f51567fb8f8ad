"""Limits on measurements and targets for actuators, in the law itself."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimoloop import ControlLaw, InputError, parse_controller
from mimoloop.config.controller_file import controller_document
from mimoloop.control.row_projection import RowProjection
from mimoloop.sim import simulate
from support.loops import lags, make_controller, make_loop, steps

seeds = st.integers(0, 2**32)


def limited(high=1.0, **keys):
    return {"setpoint": "none", "limits": {"high": high}} | keys


def gains_for(loop, rows=(), gain=2.0, reset_time=1.5, **keys):
    controlled = [signal.name for signal in loop.measurements if signal.has_setpoint]
    names = [signal.name for signal in loop.measurements if signal.has_limits]
    tuning = {"gain": gain, "reset_time": reset_time}
    limits = [{"measurement": n, "row": row} | tuning for n, row in zip(names, rows, strict=True)]
    return make_controller(loop, format=5, measurements=controlled, limits=limits, **keys)


def test_with_one_actuator_it_is_the_override_of_the_textbooks():
    """A PI with external reset, behind a low selector with what the flow controller asks for."""
    loop = make_loop(lags([[1], [0.5]], [[1], [2]], 0.2), measurements=[{}, limited()])
    law = ControlLaw(loop, gains_for(loop, [[0.5]], kp=[[0.8]], ki=[[0.6]]))
    random, reset, selected = np.random.default_rng(0), 0.0, 0
    for r, y, pressure in random.normal([3, 0, 0.5], [1, 1, 0.5], (300, 3)):
        (u,) = law.step(np.array([r, math.nan]), np.array([y, pressure]))
        (asked,) = law._state.v
        override = reset + 2.0 / 0.5 * (1.0 - pressure)
        assert u == pytest.approx(min(asked, override), abs=1e-3)
        reset, selected = reset + 0.1 / 1.5 * (u - reset), selected + (override < asked)
    assert 50 < selected < 290


@settings(max_examples=40)
@given(seeds, st.integers(1, 4), st.integers(1, 4))
def test_the_command_is_the_one_that_a_conic_solver_finds(seed, actuators, count):
    random = np.random.default_rng(seed)
    root, c = random.normal(size=(actuators, actuators)), random.normal(size=(count, actuators))
    metric, wanted = root @ root.T + 0.1 * np.eye(actuators), random.normal(0, 2, actuators)
    low = random.normal(-0.5, 1, count)
    bounds, weights = (low, low + random.uniform(0.1, 2, count)), 10 ** random.uniform(2, 3, count)
    lowest, highest = [-1.0] * actuators + [*bounds[0]], [1.0] * actuators + [*bounds[1]]
    guess = random.integers(-1, 2, actuators + count).tolist()
    found, _ = RowProjection.of(metric, c, weights).nearest(wanted.tolist(), lowest, highest, guess)

    u = cp.Variable(actuators)
    excess = cp.pos(c @ u - bounds[1]) + cp.pos(bounds[0] - c @ u)
    cost = cp.quad_form(u - wanted, metric) + weights @ cp.square(excess)
    cp.Problem(cp.Minimize(cost), [cp.abs(u) <= 1]).solve(cp.CLARABEL)
    assert found == pytest.approx(u.value, abs=2e-3)


@given(seeds, st.sampled_from([(1, 1), (1, 2), (2, 2), (2, 3)]))
def test_far_from_its_limits_the_numbers_are_the_same_as_without_them(seed, shape):
    random, (count, actuators) = np.random.default_rng(seed), shape
    gain, valves = random.normal(size=(count + 1, actuators)), [{"min": -1, "max": 1, "rate": 3}]
    pid = dict(zip(("kp", "ki", "kd"), random.normal(size=(3, actuators, count)), strict=True))
    plain = make_loop(lags(gain[:count]), actuators=valves * actuators)
    loop = make_loop(
        lags(gain), actuators=valves * actuators, measurements=[{}] * count + [limited(99)]
    )
    laws = (
        ControlLaw(plain, make_controller(plain, filter_time=0.3, **pid)),
        ControlLaw(loop, gains_for(loop, [gain[-1]], filter_time=0.3, **pid)),
    )
    for r, y in random.normal(size=(60, 2, count + 1)):
        assert laws[0].step(r[:count], y[:count]).tolist() == laws[1].step(r, y).tolist()


def test_a_takeover_beyond_a_limit_comes_back_by_integral_action_alone():
    loop = make_loop(lags([[1], [0.5]]), measurements=[{}, limited()])
    law = ControlLaw(loop, gains_for(loop, [[0.5]], kp=[[1]], ki=[[1]]))
    r, y = np.array([0.0, math.nan]), np.array([0.0, 4.0])
    assert law.engage(r, y, np.array([7.0])) == [7.0]
    moves = np.diff([7.0, *(law.step(r, y)[0] for _ in range(5))])
    assert moves == pytest.approx([2.0 / 0.5 * 0.1 / 1.5 * (1 - 4)] * 5, rel=1e-3)
    with pytest.raises(FloatingPointError):
        law.step(r, np.array([0.0, math.nan]))


@pytest.mark.parametrize("target", [None, "max"])
def test_noise_does_not_ratchet_it_away_from_the_limit(target):
    """It is pressed there by a set point out of reach, or else by a target."""
    second = {"min": -9, "max": 9, "target": target} if target else {"min": -1e-6, "max": 1e-6}
    loop = make_loop(
        lags([[1, -1], [1, 0.5]], 2, 0.3),
        measurements=[{}, limited()],
        actuators=[{}, second],
        simulation={"noise": {"y2": 0.02}},
        scenarios=steps(600, (0, {"y1": 0 if target else 3})),
    )
    aims = {"actuators": ["u2"], "time": 10, "effect": [[1, -1]]} if target else None
    gains = gains_for(loop, [[1, 0.5]], kp=[[0.5], [-0.5]], ki=[[0.2], [-0.2]], targets=aims)
    assert simulate(loop, gains).measurements[3000:, 1].mean() == pytest.approx(1, abs=0.004)


def test_the_file_is_of_a_format_that_older_releases_refuse_and_must_fit_its_loop():
    loop = make_loop(lags([[1], [0.5]]), measurements=[{}, limited()])
    keys = controller_document(gains_for(loop, [[0.5]], kp=[[1]], ki=[[1]]))
    assert (keys["format"], controller_document(parse_controller(keys))) == (5, keys)
    for change, words in [
        ({"format": 4}, "too early for limits"),
        ({"limits": [keys["limits"][0] | {"row": [1, 2]}]}, "one per actuator"),
        ({"limits": [keys["limits"][0] | {"gain": 0}]}, "above 0"),
        ({"limits": None}, r"limits of nothing, but loop has \['y2'\]"),
    ]:
        with pytest.raises(InputError, match=words):
            ControlLaw(loop, parse_controller(keys | change))
    aimed = make_loop(lags([[1], [0.5]]), measurements=[{}, limited()], actuators=[{"target": 1}])
    with pytest.raises(InputError, match="targets of nothing"):
        ControlLaw(aimed, parse_controller(keys))
