"""Gains for the loss of a signal, in `tune`, in the controller file and in acceptance."""

import json
import tomllib
from dataclasses import replace

import control
import numpy as np
import pytest

from mimoloop import DesignError, InputError, load_controller, parse_controller, save_controller
from mimoloop.cli.examples import example_path
from mimoloop.config.controller_file import controller_document
from mimoloop.config.loop_part import part_of
from mimoloop.config.tables.tune import FeedforwardSettings
from mimoloop.sim import accept, simulate
from mimoloop.tuner import tune, verify
from support.loops import element, example, lags, make_loop, scenario, stored

SPARE = {"critical": False}


@pytest.fixture(scope="module")
def column():
    loop = example("wood-berry")
    settings = loop.tune.model_copy(update={"feedforward": FeedforwardSettings(disturbances=False)})
    scenarios = tuple(each for each in loop.scenarios if each.name != "more feed")
    loop = replace(loop, tune=settings, scenarios=scenarios)
    return loop, tune(loop, "lmi")


def test_wood_berry_carries_on_without_an_analyser_or_with_reflux_in_manual(column):
    loop, design = column
    assert [held.actuator for held in design.verification.held if held.unstable_in] == ["reflux"]
    found = [(loss.signal, loss.controlled, loss.method) for loss in design.verification.losses]
    assert found == [
        ("top", ("bottom",), "the main gains"),
        ("bottom", ("top",), "the main gains"),
        ("reflux", ("bottom",), "lmi"),
    ]
    assert not any("never put" in warning for warning in design.verification.warnings)
    for each in loop.scenarios[2:]:  # the steps before them ask for the example's own method
        accept(loop, design.controller, scenario=each.name).assert_passed()


@pytest.mark.long
def test_it_does_so_in_every_corner_and_no_switch_makes_a_bump():
    loop = example("wood-berry", uncertainty={"actuator_gain": 0.2, "extra_delay": 0.5})
    controller = tune(loop).controller
    for each in loop.scenarios[3:]:
        accept(loop, controller, scenario=each.name).assert_passed()
    for fault in ({"bad": "top", "duration": 20}, {"bad": "bottom", "duration": 20}):
        events = {"at": 0, "load": {"steam": 0.05}}, {"at": 6} | fault
        trace = simulate(example("wood-berry", scenarios=scenario(60, *events)), controller)
        moves = np.abs(np.diff(trace.actuators, axis=0)).max(axis=1)
        assert moves[59] == moves[269] == 0  # at the loss, and ten samples after it has ended


def test_the_gains_without_reflux_are_stable_by_python_controls_count(column):
    gains = column[1].controller.set_without("reflux")
    kp, ki, kd = (float(getattr(gains, key)[0, 0]) for key in ("kp", "ki", "kd"))
    s = control.tf("s")
    plant = -19.4 / (14.4 * s + 1) * control.tf(*control.pade(3.1, 8))
    closed = control.feedback(plant * (kp + ki / s + kd * s / (1 + gains.filter_time * s)))
    assert closed.poles().real.max() < 0
    assert closed.dcgain() == pytest.approx(1)


def test_a_stuck_valve_with_a_read_back_is_lost_and_the_rest_is_judged(column):
    actuators = tomllib.loads(example_path("wood-berry").read_text())["actuators"]
    actuators[0]["readback"] = {"table": "input", "address": 10, "type": "float32"}
    events = {"at": 1, "stuck": "reflux"}, {"at": 2, "load": {"top": 2.0}}
    scenarios = scenario(200, *events, trips=False, steady_error=0.01, alarms={"reflux": "lost"})
    result = accept(
        example("wood-berry", actuators=actuators, scenarios=scenarios), column[1].controller
    )
    result.assert_passed()
    about_top = [check.what for check in result.runs[0].verdict.checks if " top" in check.what]
    assert about_top == ["the linear loop is stable without top"]


def test_several_sets_make_format_2_which_comes_back_whole(column, tmp_path):
    loop, design = column
    save_controller(design.controller, tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    assert (document["format"], len(document["sets"])) == (2, 3)
    assert controller_document(load_controller(tmp_path / "c.json")) == controller_document(
        design.controller
    )
    assert controller_document(replace(design.controller, sets=()))["format"] == 1

    document["sets"][2]["ki"] = [[1.0]]  # of the wrong sign
    edited = parse_controller(document)
    assert [each.verification is None for each in (edited, *edited.sets)] == [False] * 3 + [True]
    assert verify(loop, edited).failures[0].startswith("without reflux, unstable")
    assert "no gains for the loss of top" in " ".join(
        verify(loop, replace(edited, sets=())).warnings
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.update(format=1), "format: is too early for sets"),
        (lambda d: d.update(format=9, later={}), "format 9 is not known"),
        (lambda d: d["sets"][0].update(without="feed"), "'feed' is not a signal"),
        (lambda d: d["sets"][0].update(measurements=["top"]), "not one of the other measurements"),
        (lambda d: d["sets"].append(d["sets"][0]), "used twice"),
    ],
)
def test_a_mistake_in_the_sets_is_named(column, change, words):
    change(document := controller_document(column[1].controller))
    with pytest.raises(InputError, match=words):
        parse_controller(document)


@pytest.mark.parametrize(("priorities", "kept"), [((1, 1), "y2"), ((5, 1), "y1")])
def test_priority_decides_what_is_given_up_with_an_actuator(priorities, kept):
    measurements = [{"priority": each} for each in priorities]
    plant = lags([[1.0, 0.4], [0.3, 1.0]], 2.0, 0.2)
    design = tune(make_loop(plant, measurements=measurements, actuators=[SPARE, {}]))
    assert design.controller.set_without("u1").measurements == (kept,)


LEVEL = {"elements": [[element([1], [5, 0], 0.2), element([0], [1])], [element([0.2], [2, 1])] * 2]}


@pytest.mark.parametrize(
    ("plant", "keys", "words"),
    [
        (LEVEL, {"measurements": [SPARE, {}]}, "without y1, the plant runs away"),
        (lags([[1.0]], 2.0, 0.2), {"actuators": [SPARE]}, "without u1, nothing is left"),
    ],
)
def test_a_loss_with_no_safe_design_is_refused(plant, keys, words):
    with pytest.raises(DesignError, match=words):
        tune(make_loop(plant, **keys), "lq-pid")


@pytest.mark.parametrize("name", ["shell", "column"], ids=["elements", "state space"])
def test_a_part_of_a_plant_responds_as_its_rows_and_columns_do(name):
    loop, s = stored(name), np.array([0.01j, 0.3j])
    part = part_of(loop, [signal.name for signal in (*loop.measurements[1:], *loop.actuators[:-1])])
    np.testing.assert_allclose(part.plant.response(s), loop.plant.response(s)[:, 1:, :-1])


def test_acceptance_fails_where_the_gains_for_a_loss_are_unstable(column):
    loop = example("wood-berry", uncertainty={"actuator_gain": 0.3})
    result = accept(loop, column[1].controller, scenario="bottom analyser lost")
    with pytest.raises(AssertionError, match="the linear loop is stable without bottom"):
        result.assert_passed()
    assert "without bottom, unstable" in verify(loop, column[1].controller).failures[0]


@pytest.mark.parametrize(
    ("fault", "failed"),
    [({"duration": 0.1}, "overshoot of top"), ({}, "a measurement that is stepped")],
    ids=["it is back by then", "nothing is left to judge"],
)
def test_a_loss_does_not_let_a_later_step_pass_unjudged(column, fault, failed):
    events = {"at": 1, "bad": "top"} | fault, {"at": 20, "step": {"top": 1.0}}
    loop = example("wood-berry", scenarios=scenario(100, *events, overshoot=0.001))
    with pytest.raises(AssertionError, match=failed):
        accept(loop, column[1].controller).assert_passed()


@pytest.mark.long
def test_spec_tunes_the_main_gains_for_the_other_scenarios_and_says_so():
    loop = example("wood-berry")
    design = tune(loop, "spec")
    assert any("accept` judge 'top analyser lost', " in warning for warning in design.warnings)
    accept(loop, design.controller).assert_passed()
    with pytest.raises(InputError, match="each loses a signal"):
        tune(replace(loop, scenarios=loop.scenarios[4:]), "spec")
