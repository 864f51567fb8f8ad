"""The law with feedforward, against scipy's filters and the law without it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from mimoloop import ControlLaw, InputError
from support.loops import lags, make_controller, make_loop

NAN = np.array([np.nan])
PATHS = [
    {"source": "d", "samples": [0, 2, 6], "moves": [[0, 3, 1], [-1, -1, -2]]},
    {"source": "y1.setpoint", "samples": [0, 1], "moves": [[2, 0.5], [0, 0]]},
]
TAPS = {"d": [[0, 1.5, 1.5, -0.5, -0.5, -0.5, -0.5], [-1, 0, 0, -0.25, -0.25, -0.25, -0.25]]}
TAPS["y1.setpoint"] = [[2, -1.5], [0, 0]]


def laws(limits=(), **gains):
    """With feedforward, and without."""
    loop = make_loop(
        lags([[1.0, 0.5]]),
        measurements=[{"nominal": 3}],
        actuators=[dict(limits)] * 2,
        disturbances=[{"name": "d", "nominal": 10}],
    )
    gains = {"kp": [[2], [1]], "ki": [[1], [0.5]], "kd": [[0.1], [0]], "filter_time": 0.2} | gains
    fed = make_controller(loop, format=3, feedforward=PATHS, **gains)
    return ControlLaw(loop, fed), ControlLaw(loop, replace(fed, feedforward=()))


def at_rest(law, *disturbances):
    """The commands while the measurement is at its set point."""
    return [law.step(*[np.array([3.0])] * 2, None, np.array([d])).tolist() for d in disturbances]


@given(st.integers(0, 999), st.booleans())
def test_it_adds_a_filter_of_each_source_to_the_feedback(seed, roll_off):
    r, y, d = np.random.default_rng(seed).normal([[3], [3], [10]], 1, (3, 30))[..., None]
    fed, plain = laws(roll_off=roll_off)
    added = [
        fed.step(*now[:2], None, now[2]) - plain.step(*now[:2]) for now in zip(r, y, d, strict=True)
    ]
    expected = [
        lfilter(TAPS["d"][n], 1, d[:, 0] - 10) + lfilter(TAPS["y1.setpoint"][n], 1, r[:, 0] - 3)
        for n in (0, 1)
    ]
    np.testing.assert_allclose(np.transpose(added), expected, atol=1e-12)
    np.testing.assert_allclose(fed.feedforward_share, added[-1], atol=1e-12)
    np.testing.assert_allclose(fed.shares.limited, 0, atol=1e-12)


@given(st.lists(st.one_of(st.floats(-50, 50), st.sampled_from([np.nan, np.inf])), max_size=25))
def test_only_a_change_between_two_good_readings_moves_anything(readings):
    with np.errstate(invalid="ignore"):
        seen = np.nan_to_num(np.diff([10.0, *readings, np.nan]), nan=0, posinf=0, neginf=0)
    expected = [lfilter(taps, 1, np.cumsum(seen)) for taps in TAPS["d"]]
    commands = at_rest(laws()[0], *readings, np.nan)
    np.testing.assert_allclose(np.transpose(commands), expected, atol=1e-10)


@pytest.mark.parametrize("first", [np.array([25.0]), NAN, None])
def test_a_takeover_is_bumpless_wherever_the_disturbance_is(first):
    law, _ = laws()
    at_rest(law, 11, 15)
    law.engage(np.array([3.0]), np.array([3.0]), np.array([40.0, 60.0]), first)
    assert at_rest(law, *[25] * 9) == [[40, 60]] * 9
    assert law.feedforward_share.tolist() == [15, -30]
    assert at_rest(law, 26) == [[40, 59]]


@pytest.mark.parametrize(("samples", "command"), [(2, [0, -5]), (3, [0, 0])])
def test_a_change_in_a_gap_is_fed_forward_only_across_one_lost_sample(samples, command):
    law, _ = laws()
    law.bridge(np.zeros(1), samples)
    assert at_rest(law, 15) == [command]


def test_a_step_that_is_undone_is_forgotten():
    law, _ = laws()
    at_rest(law, 99)
    law.undo()
    assert at_rest(law, 11, 11, 11) == at_rest(laws()[0], 11, 11, 11)


def test_the_limits_act_on_the_sum_and_nothing_winds_up():
    law, _ = laws({"min": -4, "max": 4, "rate": 10})
    commands = np.array(at_rest(law, *[30] * 400))
    assert np.abs(commands).max() <= 4
    assert np.abs(np.diff(commands, axis=0, prepend=0)).max() <= 1 + 1e-12
    np.testing.assert_allclose(sum(law.shares) + law.feedforward_share, commands[-1])
    assert abs(np.dot([1, 0.5], law.shares.limited)) < 1e-6  # in its effect on the plant


def test_paths_follow_the_loops_order_and_need_its_disturbances():
    loop = make_loop(lags([[1.0, 0.5]]), disturbances=[{"name": "d", "unit": "t/h"}])
    gains = make_controller(loop, format=3, actuators=["u2", "u1"], feedforward=PATHS[:1])
    assert ControlLaw(loop, gains).step(np.zeros(1), np.zeros(1), None, np.ones(1)).tolist() == [
        -1,
        0,
    ]
    with pytest.raises(InputError, match=r"feedforward: .*\['d'\], but loop has none"):
        ControlLaw(make_loop(lags([[1.0, 0.5]])), gains)
    with pytest.raises(InputError, match=r"units\.d"):
        ControlLaw(loop, replace(gains, units={"d": "kg/s"}))
