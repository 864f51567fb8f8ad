"""The range within which gains may be detuned."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mimoloop.config.approval import least_detune
from mimoloop.control.controller import scaled_by
from mimoloop.tuner import tune, verify
from support.loops import element, lags, make_controller, make_loop


def single(num, den, **keys):
    return make_loop({"elements": [[element(num, den)]]}, sample_time=0.001, **keys)


def test_a_stable_lag_allows_the_whole_range():
    loop = make_loop(lags([[2.0]], 5.0, 1.0))
    assert verify(loop, make_controller(loop, kp=[[1]], ki=[[0.2]])).least_detune == 0.1


@pytest.mark.parametrize(("spread", "least"), [(0, 0.34), (0.2, 0.42)])
def test_an_unstable_pole_needs_a_loop_gain_of_four_thirds_in_every_corner(spread, least):
    loop = single([1], [1, -1], uncertainty={"actuator_gain": spread})
    assert verify(loop, make_controller(loop, kp=[[4]])).least_detune == least


def test_a_level_under_pi_is_kept_from_ringing():
    """|1 + k (s + 1)/s²| has its least value, of 1/3, at k = 1 − √(8/9) times 2."""
    loop = single([1], [1, 0])
    found = verify(loop, make_controller(loop, kp=[[1]], ki=[[1]])).least_detune
    assert found == pytest.approx(2 * (1 - np.sqrt(8 / 9)), abs=0.011)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6))
def test_no_factor_in_the_range_is_unstable(seed):
    """By the eigenvalues of the continuous loop, which sampling this quick hardly changes."""
    chance, one = np.random.default_rng(seed), np.eye(2)
    a, lag = chance.normal(size=(2, 2)) + 0.3 * one, chance.uniform(15, 60)
    kp, ki = (gain * (one + 0.3 * chance.normal(size=(2, 2))) for gain in chance.uniform(2, 8, 2))
    state = {"a": np.block([[a, one], [0 * one, -lag * one]]), "b": np.vstack([0 * one, lag * one])}
    loop = make_loop(state | {"c": np.hstack([one, 0 * one])}, sample_time=0.001)
    found = verify(loop, make_controller(loop, kp=kp, ki=ki))
    assume(found.passed and found.disk_margin > 0.05)
    for k in np.linspace(found.least_detune, 1, 40):
        rows = [
            [a, one, 0 * one],
            [-lag * k * kp, -lag * one, lag * k * ki],
            [-one, 0 * one, 0 * one],
        ]
        assert np.linalg.eigvals(np.block(rows)).real.max() < 0


def test_the_range_on_record_holds_for_the_gains_of_a_loss_too():
    plant = {
        "elements": [
            [element([1], [2, -1], 0.1)] * 2,
            [element([1], [3, 1], 0.2), element([2], [3, 1], 0.2)],
        ]
    }
    plant["elements"][0][1] = element([0], [1, 1])
    loop = make_loop(plant, measurements=[{}, {"critical": False}], sample_time=0.05)
    design = tune(loop, "iae")
    least = least_detune(loop, gains := design.controller)
    assert 0.1 < least < 1
    assert least >= design.verification.losses[0].rest.least_detune > 0.1
    for factor, passes in ((least, True), (least / 2, False)):
        assert verify(loop, scaled_by(gains, factor)).passed == passes
