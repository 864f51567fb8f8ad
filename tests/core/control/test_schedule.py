"""Scheduled gains in the control law."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import ControlLaw
from support.loops import make_controller, make_loop, scheduled

ONE = np.ones(1)


def loop_on(on, shape=(1, 1), **keys):
    schedule = {"on": on, "at": [0, 10, 20]}
    return make_loop(shape=shape, disturbances=[{"name": "d"}], schedule=schedule, **keys)


def random_gains(random, fed=True):
    gains = {key: random.normal(size=(2, 2)) for key in ("kp", "ki", "kd", "kp_feedback")}
    path = {"source": "d", "samples": [0, int(random.integers(1, 5))]}
    paths = [path | {"moves": random.normal(size=(2, 2))}] * fed
    return gains | {"filter_time": random.uniform(0, 1), "feedforward": paths}


@pytest.mark.parametrize(("value", "ki"), [(-5, 1), (0, 1), (2.5, 1.5), (10, 3), (15, 5), (99, 7)])
@pytest.mark.parametrize("on", ["y1", "y1.setpoint", "d"])
def test_gains_run_straight_between_the_points_and_stay_beyond_them(on, value, ki):
    loop = loop_on(on)
    law = ControlLaw(loop, scheduled(loop, *({"ki": [[each]]} for each in (1, 3, 7))))
    y = {"y1": value, "y1.setpoint": value - 2, "d": 50}[on] * ONE
    d = (value if on == "d" else 50) * ONE
    law.engage(y + 2, y, 0 * ONE, d)
    assert law.step(y + 2, y, disturbance=d) == pytest.approx([0.1 * ki * 2])


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.floats(-5, 25))
def test_at_one_place_it_is_the_fixed_law_of_the_interpolated_gains(seed, roll_off, limited, value):
    """The anti-windup is exact at each eighth of the way. `tests/released` bounds it between."""
    random, value = np.random.default_rng(seed), value // 1.25 * 1.25 if limited else value
    limits = [{"min": -3, "max": 3, "rate": 20} if limited else {}] * 2
    loop = loop_on("d", (2, 2), actuators=limits)
    points = [random_gains(random, fed=False) for _ in range(3)]
    fixed = {
        key: np.apply_along_axis(
            lambda each: np.interp(value, [0, 10, 20], each), 0, [p[key] for p in points]
        )
        for key in ("kp", "ki", "kd", "kp_feedback", "filter_time")
    }
    laws = [
        ControlLaw(loop, each)
        for each in (
            scheduled(loop, *points, roll_off=roll_off),
            make_controller(loop, **fixed, roll_off=roll_off),
        )
    ]
    for law in laws:
        law.engage(np.zeros(2), np.zeros(2), np.zeros(2), value * ONE)
    for r, y in random.normal(size=(20, 2, 2)):
        own, expected = (law.step(r, y, disturbance=value * ONE) for law in laws)
        assert own == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 10**6), st.lists(st.floats(-5, 25) | st.just(math.nan), min_size=1))
def test_a_change_of_gains_moves_nothing_by_itself(seed, places):
    """Whatever the standing error and disturbance, on which P and the feedforward act."""
    random, loop = np.random.default_rng(seed), loop_on("y1", (2, 2))
    points = [random_gains(random) | {"ki": np.zeros((2, 2))} for _ in range(3)]
    law, (r, y, u) = ControlLaw(loop, scheduled(loop, *points)), random.normal(size=(3, 2))
    law.engage(r, y, u, 3 * ONE)
    for at in places:
        assert law.step(r, y, disturbance=3 * ONE, at=at) == pytest.approx(u, abs=1e-9)
        assert sum(law.shares) + law.feedforward_share == pytest.approx(u, abs=1e-9)


def test_a_signal_that_moves_the_gains_moves_the_output_by_their_integral():
    """With Kp = y, the output falls by ∫ y dy, and by no other amount on the way back."""
    loop = loop_on("y1")
    law = ControlLaw(loop, scheduled(loop, *({"kp": [[each]]} for each in (0, 10, 20))))
    for y in np.random.default_rng(0).uniform(0, 20, 200):
        assert law.step(0 * ONE, y * ONE) == pytest.approx([-(y**2) / 2])


def test_a_step_in_the_set_point_meets_the_gains_for_where_it_goes():
    loop = loop_on("y1.setpoint")
    law = ControlLaw(loop, scheduled(loop, *({"kp": [[each]]} for each in (1, 3, 7))))
    assert law.step(10 * ONE, 0 * ONE) == pytest.approx([30])
    assert law.step(20 * ONE, 0 * ONE) == pytest.approx([30 + 70])


def test_a_disturbance_that_returns_elsewhere_changes_the_gains_and_moves_nothing():
    loop = loop_on("d")
    paths = ([{"source": "d", "samples": [0, 2], "moves": [[x, 2 * x]]}] for x in (1, 3, 9))
    law = ControlLaw(loop, scheduled(loop, *({"feedforward": each} for each in paths)))
    for d in (math.nan, math.nan, 20, 20, 20):
        assert law.step(0 * ONE, 0 * ONE, disturbance=d * ONE) == pytest.approx([0], abs=1e-12)
    moves = [law.step(0 * ONE, 0 * ONE, disturbance=21 * ONE).item() for _ in range(3)]
    assert moves == pytest.approx([9, 13.5, 18])


def test_a_change_of_gains_moves_no_valve_beside_one_at_its_limit():
    loop = loop_on("d", (2, 2), actuators=[{"min": -1, "max": 1}, {}])
    plants = [np.array([[2, x], [1, 2]]) for x in (0.2, 1, 3)]
    points = [{"steady_gain": g, "kp": (k := np.linalg.inv(g)), "ki": k / 10} for g in plants]
    law, output = ControlLaw(loop, scheduled(loop, *points)), np.zeros(2)
    for _ in range(3000):
        output = law.step(np.array([20, 0]), y := plants[0] @ output * 0.5, at=0)
    assert output[0] == 1
    assert law.step(np.array([20, 0]), y, at=20) == pytest.approx(output, abs=1e-6)


@pytest.mark.parametrize("on", ["y1", "d"])
def test_a_signal_that_swings_with_the_gains_adds_up_to_nothing(on):
    """Through the derivative and the feedforward, which are out of phase with it."""
    loop, paths = loop_on(on), [{"source": "d", "samples": [0, 3, 9], "moves": [[2, 3, 1]]}]
    points = [
        {"kd": [[x]], "feedforward": [p | {"moves": x * np.array(p["moves"])} for p in paths]}
        for x in (1, 3, 5)
    ]
    law = ControlLaw(loop, scheduled(loop, *points, filter_time=0.4))
    swing = 10 + 8 * np.sin(np.arange(401) * np.pi / 10)
    outputs = [law.step(0 * ONE, x * ONE, disturbance=x * ONE).item() for x in swing]
    assert outputs[400] == pytest.approx(outputs[200], abs=1e-6)
    assert np.ptp(outputs[200:]) > 10


def test_a_step_that_is_undone_leaves_the_gains_as_they_were():
    loop = loop_on("d")
    law = ControlLaw(loop, scheduled(loop, *({"kp": [[x]], "ki": [[x]]} for x in (1, 3, 7))))
    law.engage(ONE, 0 * ONE, 0 * ONE, 0 * ONE)
    law.step(ONE, 0 * ONE, disturbance=20 * ONE)
    law.undo()
    assert law.step(ONE, 0 * ONE) == pytest.approx([0.1])
