"""Each measure on a signal whose answer is known."""

import numpy as np
import pytest

from mimoloop.sim import Status, Trace, judge
from mimoloop.sim.scenarios import metrics
from support.loops import make_loop, scenario

TIME = np.linspace(0, 50, 5001)
LAG = 1 - np.exp(-TIME / 2)
STEP = {"at": 0, "step": {"y1": 2.0}}


def ringing(damping):
    turn = np.sqrt(1 - damping**2)
    return 1 - np.exp(-damping * TIME) * np.sin(turn * TIME + np.arccos(damping)) / turn


def test_a_lag_settles_and_rises_in_its_closed_form_times():
    assert metrics.settling_time(TIME, 1 - LAG, 0.05) == pytest.approx(2 * np.log(20), abs=0.01)
    assert metrics.rise_time(TIME[::50], LAG[::50]) == pytest.approx(2 * np.log(9), rel=0.005)
    assert metrics.overshoot(LAG) == 0


@pytest.mark.parametrize("damping", [0.2, 0.7])
def test_the_overshoot_of_a_second_order_system(damping):
    expected = np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
    assert metrics.overshoot(ringing(damping)) == pytest.approx(expected, rel=1e-4)


def test_settling_counts_the_last_exit_from_the_band():
    error = np.where((TIME < 3) | np.isclose(TIME, 20), 1.0, 0.0)
    assert metrics.settling_time(TIME, error, 0.1) == pytest.approx(20.01)


@pytest.mark.parametrize("phase", np.linspace(0, np.pi, 7))
def test_a_lasting_swing_never_settles_even_if_it_ends_inside_the_band(phase):
    assert metrics.settling_time(TIME, np.sin(TIME + phase), 0.1) == np.inf


def test_what_is_not_finite_is_never_taken_for_good():
    broken = np.where(TIME > 49, np.nan, LAG)
    assert metrics.settling_time(TIME, 1 - broken, 0.05) == np.inf
    found = metrics.overshoot(broken), metrics.rise_time(TIME, broken), metrics.travel(broken)
    assert (*found, metrics.steady_error(TIME, broken)) == (np.inf,) * 4
    assert metrics.rise_time(TIME, 0.8 * LAG) == np.inf


def judged(y1, y2=0.0, u=0.0, events=(STEP,), setpoints=(2.0, 0.0), **expect):
    loop = make_loop(
        shape=(2, 1),
        measurements=[{"scale": 4}, {"scale": 10}],
        actuators=[{"min": -1, "max": 1}],
        sample_time=0.01,
        scenarios=scenario(50, *events, **expect),
    )
    values, targets = (
        np.column_stack([a + 0 * TIME, b + 0 * TIME]) for a, b in ((y1, y2), setpoints)
    )
    signals = {"measurements": values, "readings": values, "setpoints": targets}
    commands = {"actuators": (u + 0 * TIME)[:, None], "first_commands": np.zeros(1)}
    return judge(
        Trace(loop=loop, scenario="test", case="made up", time=TIME, **signals, **commands)
    )


def test_every_expectation_is_measured_in_its_own_units():
    verdict = judged(
        y1=2 * ringing(0.5),
        y2=-3 * TIME * np.exp(-TIME) + 0.01 * LAG**20,
        u=np.where(TIME < 4, 1.0, np.where(TIME < 5, -1.0, 0.25)),
        overshoot=0.2,
        interaction=0.2,
        steady_error={"y2": 0.1},
        within={"y2": [-2, 2]},
        travel=5,
        time_at_limits=1,
    )
    assert {c.what: c.measured for c in verdict.checks if c.asked} == pytest.approx(
        {
            "overshoot of y1": np.exp(-np.pi / np.sqrt(3)),
            "interaction": (3 / np.e / 10) / (2 / 4),
            "steady error of y2": 0.01,
            "lowest y2": -3 / np.e,
            "highest y2": 0.01,
            "travel of u1": 1 + 2 + 1.25,
            "time of u1 at its limits": 5,
        },
        rel=1e-4,
    )
    assert [c.what for c in verdict.failures] == ["interaction", "time of u1 at its limits"]
    assert judged(2 * LAG, iae={"y1": 9}).checks[0].measured == pytest.approx(4, rel=0.003)


def test_each_step_is_judged_from_its_own_time_and_in_its_own_direction():
    down = np.interp(TIME - 25, TIME, ringing(0.7), left=0)
    events = (STEP, {"at": 25, "step": {"y1": -1}})
    verdict = judged(
        2 * LAG - down, events=events, setpoints=(2 - (TIME >= 25), 0), overshoot=1, rise_time=9
    )
    found = {check.what: check.measured for check in verdict.checks}
    assert found["overshoot of y1 after 0 s"] == 0
    assert found["overshoot of y1 after 25 s"] == pytest.approx(0.046, abs=5e-4)
    assert found["rise time of y1 after 0 s"] == pytest.approx(2 * np.log(9), rel=1e-4)


def test_after_a_load_the_band_is_a_share_of_each_scale():
    load = {"at": 0, "load": {"u1": 1}}
    verdict = judged(1 - LAG, 1 - LAG, events=[load], setpoints=(0, 0), settling_time=9)
    expected = [2 * np.log(1 / 0.2), 2 * np.log(1 / 0.5)]
    assert [c.measured for c in verdict.checks[:2]] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("y1", "y2", "expect", "failure"),
    [
        (0.0, 0.0, {"overshoot": 0.1}, "y1 settles"),
        (2 + np.sin(TIME), 0.0, {"within": {"y1": [-9, 9]}}, "lasting swing of y1"),
        (2 * LAG, 1e-5 * np.exp(TIME / 5), {"settling_time": 20}, "no error keeps growing"),
        (np.exp(TIME / 5), 0.0, {}, "does not diverge"),
    ],
    ids=["standing still", "swinging", "slow growth elsewhere", "running away"],
)
def test_a_response_that_never_settles_fails_whatever_was_asked(y1, y2, expect, failure):
    verdict = judged(y1, y2, **expect)
    assert verdict.status is Status.FAILED
    assert [check.what for check in verdict.failures] == [failure]


def test_hunting_is_a_swing_that_does_not_die_down():
    assert metrics.hunting(3 * np.sin(TIME)) == pytest.approx(6)
    assert [metrics.hunting(error) for error in (ringing(0.05), LAG, TIME)] == [0, 0, 0]


@pytest.mark.parametrize("expect", [{}, {"band": 0.1}])
def test_a_scenario_that_expects_nothing_does_not_pass(expect):
    verdict = judged(2 * LAG, **expect)
    assert verdict.status is Status.NOT_JUDGED
    with pytest.raises(AssertionError, match="expects nothing"):
        verdict.assert_passed()


def test_a_near_miss_shows_its_digits():
    (check,) = judged(2 * LAG, within={"y1": [-1, 1.99999]}).failures
    assert check.texts == ("2", "<= 1.99999")
    (check,) = judged(2.00001 * LAG, within={"y1": [-1, 2]}).failures
    assert check.texts == ("2.00001", "<= 2")
