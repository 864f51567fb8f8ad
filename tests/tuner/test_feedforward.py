"""The design of feedforward, against closed forms, the simulator and scipy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from mimoloop import DesignError, load_controller, save_controller
from mimoloop.sim import accept, simulate
from mimoloop.tuner import compare, tune
from mimoloop.tuner.feedforward.design import design_paths
from mimoloop.tuner.feedforward.study import Study
from support.commands import mimoloop
from support.loops import (
    LOOPS,
    element,
    example,
    keys_of,
    lags,
    make_controller,
    make_loop,
    scenario,
    stored,
)
from support.pages import Page

STEP = {"at": 0, "load": {"d": 1}}


def single(model=None, plant=None, **keys):
    """The disturbance acts 1.95 s later than the valve, and by default just as it does."""
    keys = {"disturbances": [{"name": "d"}], "scenarios": scenario(40, STEP)} | keys
    model = model or lags([[3.0]], 2.0, 3.0)
    return make_loop(plant or lags([[2.0]], 2.0, 0.95), disturbance_model=model, **keys)


def designed(loop, **gains):
    gains = make_controller(loop, **{"kp": [[0.3]], "ki": [[0.2]]} | gains)
    paths, warnings = design_paths(Study(loop, gains), lambda _: None)
    return replace(gains, feedforward=paths), warnings


def iae(loop, controller, name=None, corner=0):
    return simulate(loop, controller, name, corner=corner).iae.sum()


def test_it_finds_the_ideal_feedforward_where_there_is_one():
    gains, _ = designed(loop := single())
    moves = np.cumsum(gains.feedforward[0].taps(200))
    np.testing.assert_allclose(moves[[0, 15, 25, 199]], [0, 0, -1.5, -1.5], atol=0.03)
    assert iae(loop, gains) < 0.01 * iae(loop, replace(gains, feedforward=()))


def test_the_disturbances_unit_makes_no_difference():
    in_pascal = scenario(40, {"at": 0, "load": {"d": 1e5}})
    bar, pascal = single(), single(lags([[3e-5]], 2.0, 3.0), scenarios=in_pascal)
    one, other = (designed(loop)[0].feedforward[0].moves for loop in (bar, pascal))
    np.testing.assert_allclose(1e5 * other, one, atol=1e-3)


@pytest.mark.parametrize(
    ("plant", "model", "gains"),
    [
        (element([2], [2, 1], 0.95), element([3], [1, 1], 0.33), {}),
        (element([0.5], [1, 0], 0.5), element([1], [2, 1, 0], 1.0), {"kp": [[1]]}),
        (element([1], [2, -1], 0.1), element([1], [1, 1], 1.0), {"kp": [[3]], "ki": [[1]]}),
        (element([2], [2, 1], 0.2), element([1], [1, 1], 25.0), {}),
    ],
    ids=["sooner than the valve", "a level", "unstable", "far upstream"],
)
def test_what_it_predicts_is_what_the_simulator_gives(plant, model, gains):
    keys = {"scenarios": scenario(90, STEP), "uncertainty": {"actuator_gain": 0.1}}
    loop = single({"elements": [[model]]}, {"elements": [[plant]]}, **keys)
    gains, _ = designed(loop, **gains)
    benefit = Study(loop, gains).benefit(gains.feedforward[0])
    played = [iae(loop, gains, corner=n) for n in range(3)]
    assert benefit.with_it == pytest.approx((played[0], max(played)), rel=0.03)
    assert benefit.with_it.worst < 0.7 * benefit.without.worst


@pytest.mark.parametrize("most", [0.3, 2.0])
def test_the_gain_at_high_frequency_is_limited_and_is_the_noise_that_reaches_the_valve(most):
    loop = single(lags([[3.0]], 0.1, 1.0), tune={"feedforward": {"noise_gain": most}})
    gains, _ = designed(loop)
    largest = np.abs(simulate(loop, replace(gains, feedforward=())).actuators).max()
    noise = lfilter(gains.feedforward[0].taps()[0], 1, np.random.default_rng(0).normal(size=50_000))
    assert noise.std() == pytest.approx(gains.feedforward[0].noise_gains[0], rel=0.03)
    assert noise.std() == pytest.approx(most * largest, rel=0.03)


def test_known_noise_makes_it_smoother():
    quiet, noisy = (designed(single(simulation={"noise": {"d": x}}))[0] for x in (0, 0.1))
    assert noisy.feedforward[0].noise_gains < 0.5 * quiet.feedforward[0].noise_gains


@pytest.mark.parametrize(
    ("actuator", "expect"),
    [
        ({"min": -2, "max": 0.5}, {"time_at_limits": 0}),
        ({}, {"travel": 2.5}),
        ({}, {"within": {"u1": [-2, 0.1]}}),
    ],
    ids=str,
)
def test_it_keeps_what_a_free_design_breaks(actuator, expect):
    quick = lags([[3.0]], 0.5, 1.0)
    loop = single(quick, actuators=[actuator], scenarios=scenario(40, STEP, **expect))
    assert not accept(loop, designed(single(quick))[0]).passed
    gains, warnings = designed(loop)
    assert (accept(loop, gains).passed, warnings) == (True, [])


def test_it_keeps_a_rate_limit_by_starting_early():
    loop = single(actuators=[{"rate": 1.0}])
    gains, _ = designed(loop)
    assert np.abs(np.diff(simulate(loop, gains).actuators[:, 0])).max() < 0.095
    assert iae(loop, gains) < 0.1 * iae(loop, replace(gains, feedforward=()))


def test_shaped_set_points_keep_the_overshoot_in_every_case():
    steps = scenario(60, {"at": 0, "step": {"y1": 1}}, overshoot=0.03)
    keys = {"tune": {"feedforward": {"setpoints": True}}, "uncertainty": {"actuator_gain": 0.2}}
    loop = make_loop(lags([[2.0]], 2.0, 0.95), scenarios=steps, **keys)
    gains, _ = designed(loop, ki=[[0.35]])
    assert (accept(loop, gains).passed, accept(loop, replace(gains, feedforward=())).passed) == (
        True,
        False,
    )


def test_one_that_does_harm_in_the_simulator_is_dropped():
    cancelling = {"at": 0, "load": {"d": 1, "u1": -1.5}}
    keys = {"actuators": [{"rate": 50.0, "min": -1.4}], "scenarios": scenario(40, cancelling)}
    gains, warnings = designed(single(lags([[3.0]], 2.0, 1.0), **keys))
    assert not gains.feedforward
    assert "from d is dropped, since in 'test' it raises the IAE" in warnings[0]


def test_a_little_harm_at_a_limit_does_not_outweigh_a_large_gain_elsewhere():
    cancelling = scenario(40, {"at": 0, "load": {"d": 1, "u1": -1.05}})[0] | {"name": "rare"}
    keys = {"actuators": [{"min": -1.0}], "model": lags([[3.0]], 2.0, 1.0)}
    usual = scenario(40, {"at": 0, "load": {"d": 0.5}})
    assert not designed(single(scenarios=[cancelling], **keys))[0].feedforward
    assert designed(single(scenarios=[cancelling, *usual], **keys))[0].feedforward


def test_a_disturbances_noise_is_judged_in_every_scenario_and_blamed_on_its_own_path():
    steps = scenario(40, {"at": 0, "step": {"y1": 1}}, travel=1.5)
    keys = {"simulation": {"noise": {"d": 0.05}}, "tune": {"feedforward": {"setpoints": True}}}
    gains, warnings = designed(loop := single(scenarios=steps, **keys))
    assert [path.source for path in gains.feedforward] == ["y1.setpoint"]
    assert "from d is dropped, since in 'test' it makes the loop miss more" in warnings[0]
    assert accept(loop, gains).passed


def test_each_source_without_a_path_is_explained():
    names = [{"name": "d"}, {"name": "idle"}]
    gains, warnings = designed(single(lags([[3.0, 0.0]], 2.0, 3.0), disturbances=names))
    assert [path.source for path in gains.feedforward] == ["d"]
    assert warnings == [
        "there is no feedforward from idle, since it has no effect on the measurements"
    ]
    assert "[disturbance_model]" in designed(make_loop(lags([[2.0]]), disturbances=names))[1][0]
    assert not designed(single(tune={"feedforward": {"disturbances": False}}))[0].feedforward


def test_measured_responses_serve_as_well_as_models():
    loop, w = single(), np.geomspace(0.005, 40, 600)
    plant, model = (
        {"frequency_response": (w, each.response(1j * w))}
        for each in (loop.plant, loop.disturbance_model)
    )
    gains, _ = designed(single(model, plant, shape=(1, 1)))
    assert iae(loop, gains) < 0.03 * iae(loop, replace(gains, feedforward=()))


def test_a_changed_disturbance_model_is_warned_of(caplog, tmp_path):
    save_controller(tune(single(), "lqr-pi").controller, tmp_path / "c.json")
    gains = load_controller(tmp_path / "c.json")
    gains.warn_unless_verified(single())
    assert not caplog.text
    gains.warn_unless_verified(single(lags([[4.0]], 2.0, 3.0)))
    assert "no feedforward for the present [disturbance_model]" in caplog.text


@pytest.mark.long
def test_spec_and_compare_count_it_towards_the_expectations():
    keys = {"scenarios": scenario(40, STEP, within={"y1": [-0.3, 0.3]})}
    keys |= {"uncertainty": {"actuator_gain": 0.1}}
    loop = single(**keys)
    assert accept(loop, tune(loop, "spec").controller).passed
    assert [entry.method for entry in compare(loop) if entry.recommended] != ["spec"]
    with pytest.raises(DesignError, match="y1"):
        tune(
            single(tune={"feedforward": {"disturbances": False}, "spec": {"seconds": 10}}, **keys),
            "spec",
        )


@pytest.mark.long
def test_the_column_with_a_measured_feed_meets_its_targets(tmp_path):
    files = "-o", tmp_path / "c.json", "--report", tmp_path / "r.html"
    result = mimoloop("tune", LOOPS / "wood-berry-feed.toml", *files)
    loop, gains = stored("wood-berry-feed"), load_controller(tmp_path / "c.json")
    feed, top, bottom = (
        np.array([iae(loop, gains, name, n) for n in range(15)])
        for name in ("feed", "top", "bottom")
    )
    assert np.all(
        np.less([feed[0], feed.max(), top[0] + bottom[0], max(top + bottom)], [1.5, 5.7, 15, 24])
    )
    assert accept(loop, gains).passed
    (row,) = (line.split() for line in result.stdout.splitlines() if line.startswith("feed +0.34"))
    assert list(map(float, row[2:])) == pytest.approx([14.7, feed[0], 20.3, feed.max()], rel=0.01)
    assert (
        "feed +0.34" in mimoloop("analyze", LOOPS / "wood-berry-feed.toml", "-c", files[1]).stdout
    )
    assert "overshoots by 0% (11% at worst)" in Page(tmp_path / "r.html").text


@pytest.mark.long
def test_it_does_no_harm_on_the_shell_fractionator_with_its_valves_at_their_limits():
    limits = {"min": -0.5, "max": 0.5, "rate": 0.05}
    loop = stored(
        "shell",
        actuators=[each | limits for each in keys_of("shell")["actuators"]],
        disturbances=[{"name": "d1", "scale": 0.5}, {"name": "d2", "scale": 0.5}],
        disturbance_model={
            "gain": [[1.2, 1.44], [1.52, 1.83], [1.14, 1.26]],
            "time_constant": [[45, 40], [25, 20], [27, 32]],
            "delay": [[27, 27], [15, 15], [0, 0]],
        },
        scenarios=scenario(400, {"at": 0, "load": {"d1": 0.5, "d2": 0.5}}),
    )
    gains = tune(loop, "iae").controller
    assert iae(loop, gains) < iae(loop, replace(gains, feedforward=()))


@pytest.mark.long
@pytest.mark.parametrize(
    "fault", [{"bad": "top"}, {"bad": "bottom"}, {"manual": "reflux"}], ids=str
)
def test_the_gains_for_a_lost_signal_have_their_own(fault):
    loop = example(
        "wood-berry", scenarios=scenario(150, {"at": 1} | fault, {"at": 5, "load": {"feed": 0.34}})
    )
    gains = tune(loop, "lmi").controller
    plain = replace(gains, sets=tuple(replace(each, feedforward=()) for each in gains.sets))
    counted = [1] if "manual" in fault else [0, 1]  # without the reflux, top is given up
    with_it, without = (simulate(loop, each).iae[counted].sum() for each in (gains, plain))
    assert with_it < 0.25 * without
