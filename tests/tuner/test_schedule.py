"""Gains along a schedule: their design, their verification, and what goes with them."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest

from mimoloop import DesignError, InputError, load_controller, parse_controller, save_controller
from mimoloop.config.controller_file import controller_document
from mimoloop.config.loop_part import part_of
from mimoloop.sim import accept, simulate
from mimoloop.tuner import compare, tune, verify
from mimoloop.tuner.losses import runs_away_in
from support.commands import mimoloop
from support.loops import element, example, lags, make_controller, make_loop, scenario, scheduled


def single(gains, on="y1.setpoint", **keys):
    plants = [lags([[gain]], 2.0, 0.5) for gain in gains]
    schedule = {"on": on, "at": list(range(len(gains))), "plants": plants}
    return make_loop(shape=(1, 1), schedule=schedule, **keys)


@pytest.mark.parametrize(
    "method",
    [
        "lqr-pi",
        "ltr-pi",
        *(pytest.param(m, marks=pytest.mark.long) for m in ("lmi", "iae", "lq-pid", "pi-p")),
    ],
)
def test_each_point_gets_the_gains_that_its_plant_gets_alone(method):
    controller = tune(single([1, 2, 3]), method).controller
    for point, gain in zip(controller.points, [1, 2, 3], strict=True):
        alone = tune(make_loop(lags([[gain]], 2.0, 0.5)), method).controller
        assert (point.kp, point.ki) == (
            pytest.approx(alone.kp, rel=0.05),
            pytest.approx(alone.ki, rel=0.05),
        )
        assert point.steady_gain == pytest.approx(gain)


def test_the_peak_between_two_points_is_python_controls():
    loop = single([1, 5], computing_delay=0)
    stop = verify(
        loop, scheduled(loop, *({"kp": [[1 / k]], "ki": [[0.5 / k]]} for k in (1, 5)))
    ).schedule[2]
    z = control.tf([1, 0], [1], 0.1)
    plant = control.c2d(control.tf([3], [2, 1]), 0.1) / z**5
    response = (1 / (1 + plant * (0.6 + 0.03 * z / (z - 1))))(
        np.exp(1j * np.linspace(1e-3, 3, 9999))
    )
    assert (stop.value, stop.is_point) == (0.5, False)
    assert stop.peak == pytest.approx(np.abs(response).max(), rel=1e-3)


def test_gains_that_are_unstable_only_between_the_points_are_refused():
    with pytest.raises(DesignError, match=r"(?s)y1.setpoint = 0.5, nominal.*Add points"):
        tune(single([1, 40]), "lqr-pi")
    warnings = tune(single([1, 8]), "lqr-pi").verification.warnings
    assert any("y1.setpoint = 0.5" in each and "add a point" in each for each in warnings)


def test_a_gain_that_changes_its_sign_between_two_stops_is_refused():
    loop = single([1, -2.5])
    gains = scheduled(loop, *({"ki": [[0.02 / k]]} for k in (1, -1.9)))
    assert any("changes its sign" in line for line in verify(loop, gains).failures)
    with pytest.raises(DesignError, match="changes its sign there"):
        tune(loop, "lqr-pi")


def test_a_loss_is_refused_if_the_plant_then_runs_away_at_any_point():
    plants = [
        {
            "elements": [
                [element([1], [2, 1]), element([0], [1])],
                [element([0], [1]), element([1], den)],
            ]
        }
        for den in ([2, 1], [2, 0])
    ]
    schedule = {"on": "y1", "at": [0, 1], "plants": plants}
    loop = make_loop(shape=(2, 2), measurements=[{}, {"critical": False}], schedule=schedule)
    assert runs_away_in(loop, part_of(loop, ["y1", "u1", "u2"]))
    assert not runs_away_in(loop, part_of(loop, ["y2", "u1", "u2"]))


def test_fixed_gains_are_judged_all_along_the_schedule():
    loop = single([1, 2, 9], scenarios=scenario(30, {"at": 0, "step": {"y1": 0.1}}, iae=1))
    fixed = make_controller(loop, kp=[[1.5]], ki=[[0.7]])
    assert "y1.setpoint = 2, nominal" in verify(loop, fixed).failures[-1]
    assert [str(c) for c in accept(loop, fixed).runs[0].verdict.failures] == [
        "the linear loop is stable: no"
    ]
    tuned = tune(make_loop(lags([[1]], 2.0, 0.5)), "lqr-pi").controller
    assert "not tuned for the [schedule]" in tuned.unverified_for(
        replace(loop, schedule=replace(loop.schedule, given=False))
    )


def test_an_edit_at_any_point_undoes_the_verification():
    loop = single([1, 2])
    keys = controller_document(tune(loop, "lqr-pi").controller)
    assert not parse_controller(keys).unverified_for(loop)
    assert "has changed" in parse_controller(keys).unverified_for(single([1, 2.1]))
    for edit in ({"kp": [[9]]}, {"steady_gain": [[9]]}):
        assert parse_controller(keys | {"sets": [keys["sets"][0] | edit]}).verification is None


def test_a_schedule_without_plants_is_refused_by_the_tuner_alone():
    loop = make_loop(lags([[1.0]]), schedule={"on": "y1", "at": [0, 1]})
    with pytest.raises(InputError, match="schedule: has no plants"):
        tune(loop)


def mixer(**keys):
    """Twice the feed halves every gain."""
    plants = [lags(np.array([[2, 0.6], [0.5, 1.5]]) / x, 2.0, 0.3) for x in (1, 2)]
    return make_loop(
        shape=(2, 2),
        measurements=[{}, {"critical": False}],
        disturbances=[{"name": "feed", "nominal": 1}],
        disturbance_model=lags([[1.0], [0.5]], 2.0, 1.0),
        schedule={"on": "feed", "at": [1, 2], "plants": plants},
        tune={"method": "lqr-pi"},
        **keys,
    )


@pytest.mark.long
def test_feedforward_and_the_gains_for_a_loss_follow_the_schedule(tmp_path):
    events = [{"at": 1, "load": {"feed": 1}}, {"at": 20, "bad": "y2"}, {"at": 25, "bad": "feed"}]
    events.append({"at": 30, "step": {"y1": 1}})
    expect = {"trips": False, "steady_error": {"y1": 0.01}, "alarms": {"feed": "schedule"}}
    loop = mixer(scenarios=scenario(90, *events, **expect))
    design = tune(loop)
    save_controller(design.controller, tmp_path / "c.json")
    controller = load_controller(tmp_path / "c.json")
    assert controller_document(controller) == controller_document(design.controller)
    for feed, gains in zip((1, 2), controller.points, strict=True):
        expected = -feed * np.linalg.solve([[2, 0.6], [0.5, 1.5]], [1, 0.5])
        assert gains.feedforward[0].moves[:, -1] == pytest.approx(expected, rel=0.02)
    loss = controller.set_without("y2")
    assert (len(loss.points), loss.unverified_for(loop)) == (2, "")
    assert len(design.verification.losses[0].rest.schedule) == 5
    accept(loop, controller).assert_passed()


@pytest.mark.long
def test_spec_answers_for_the_whole_schedule():
    def expecting(**expect):
        return single([1, 2, 3], scenarios=scenario(40, {"at": 0, "step": {"y1": 2}}, **expect))

    loop = expecting(settling_time=8, overshoot=0.1)
    accept(loop, tune(loop, "spec").controller).assert_passed()


@pytest.mark.long
def test_compare_is_at_the_main_point():
    entry = next(
        e for e in compare(single([1, 2], measurements=[{"nominal": 0.9}])) if e.recommended
    )
    assert (entry.design.controller.steady_gain, entry.design.controller.scheduled_on) == (
        pytest.approx(2),
        None,
    )


@pytest.mark.long
def test_the_tank_keeps_its_error_where_fixed_gains_cycle(tmp_path):
    """The figures are those of an independent prototype, on a tank coded apart from ours."""
    path = tmp_path / "t.toml"
    assert mimoloop("init", "ph-tank", "-o", path).returncode == 0
    plants = json.loads(mimoloop("check", path, "--json").stdout)["schedule"]["plants"]
    gains = [each["steady_gain"][0][0] for each in plants]
    assert max(gains) / min(gains) == pytest.approx(16, abs=0.5)

    keys = {
        "measurements": [{"name": "pH", "nominal": 7, "setpoint": 8.3}],
        "scenarios": scenario(1800, {"at": 0, "load": {"acid": 0.83}}),
    }
    for changes, error in (({}, 47), ({"schedule": None}, 631)):
        loop = example("ph-tank", **keys, **changes)
        assert simulate(loop, tune(loop).controller).iae == pytest.approx([error], rel=0.02)
