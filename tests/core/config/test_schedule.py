"""[schedule] in a loop file, and scheduled gains in a controller file."""

import numpy as np
import pytest

from mimoloop import InputError, parse_controller
from mimoloop.config.controller_file import controller_document
from support.loops import element, lags, make_controller, make_loop, scheduled

PLANTS = [lags([[1.0]], 10, 2), lags([[3.0]], 30, 6)]
SCHEDULE = {"on": "y1", "at": [0, 8], "plants": PLANTS}
IN_STATE_SPACE = {"a": [[-1]], "b": [[1]], "c": [[1]]}


def loop_with(schedule=(), **keys):
    return make_loop(shape=(1, 1), schedule=SCHEDULE | dict(schedule), **keys)


@pytest.mark.parametrize(
    "plants",
    [
        PLANTS,
        [PLANTS[1] | {"at": 8}, PLANTS[0] | {"at": 0}],
        [PLANTS[0], {"elements": [[element([0.1], [1, 1 / 30], 6)]]}],
    ],
)
def test_gain_lag_and_dead_time_run_straight_between_the_points(plants):
    s, models = 1j * np.geomspace(0.01, 1, 5), loop_with({"plants": plants}).schedule.models
    assert list(models) == [0, 2, 4, 6, 8]
    expected = 1.5 * np.exp(-3 * s) / (15 * s + 1)
    assert models[2].plant.response(s).ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("schedule", "keys", "words"),
    [
        ({"on": "y1.setpiont"}, {}, "schedule.on: .*Did you mean 'y1.setpoint'"),
        ({"on": "u1"}, {}, "is not a measurement, a disturbance or a set point"),
        ({"at": [1]}, {}, "schedule.at: has too few"),
        ({"at": [6, 6, 5, 7], "plants": []}, {}, "does not rise.*not a comma"),
        ({"at": [0, 4, 8]}, {}, "schedule.plants: has 2, not 3"),
        ({"plants": [PLANTS[0], PLANTS[1] | {"at": 7}]}, {}, "7 is not a point"),
        ({"plants": [PLANTS[0], IN_STATE_SPACE]}, {}, "cannot be interpolated with the first"),
        ({"plants": [PLANTS[0], lags([[1, 2]])]}, {}, r"plants\[entry 2\].gain"),
        ({"plants": [{"frequency_response": "a.csv"}] * 2}, {}, "cannot be interpolated"),
        ({}, {"measurements": [{"valid": [-1, 5]}]}, "8 is outside the valid range of y1"),
        ({}, {"tune": {"feedforward": {"setpoints": True}}}, "setpoints: does not work with"),
        ({}, {"uncertainty": {"plants": [PLANTS[0] | {"name": "a"}]}}, "plants: does not work"),
        ({}, {"simulation": {"model": "tank.py"}}, "is not a model.*FILE.py:NAME"),
        ({}, {"simulation": {"model": "a.py:b", "variables": {"y1": "h"}}}, "is for an FMU"),
    ],
)
def test_a_mistake_in_the_loop_file_is_named(schedule, keys, words):
    with pytest.raises(InputError, match=words):
        loop_with(schedule, **keys)


def test_each_plant_is_in_the_fingerprint():
    other = loop_with({"plants": [PLANTS[0], lags([[3.1]], 30, 6)]})
    assert loop_with().model_fingerprint == loop_with().model_fingerprint != other.model_fingerprint


def test_so_is_what_the_loop_file_says_of_a_model():
    def of(**simulation):
        return make_loop(shape=(1, 1), simulation={"model": "a.fmu"} | simulation).model_fingerprint

    assert of() == of(model="models/a.fmu", noise={"y1": 1})
    assert len({of(), of(model="b.fmu"), of(parameters={"x": 1}), of(input_delay={"u1": 1})}) == 4


def document():
    return controller_document(scheduled(loop_with(), {"kp": [[1]]}, {"kp": [[2]]}))


@pytest.mark.parametrize(
    ("main", "other", "words"),
    [
        ({"format": 3}, {}, "too early for scheduled_on. Give 4"),
        ({"at": None}, {}, "at: is missing"),
        ({"scheduled_on": None}, {}, "at: has no schedule"),
        ({"sets": None}, {}, "lack a point"),
        ({}, {"at": 0}, "have one twice"),
        ({}, {"roll_off": True}, "differ in `roll_off`"),
        ({}, {"measurements": ["y2"]}, "differ in `measurements`"),
        ({}, {"steady_gain": [[1, 2]]}, r"sets\[entry 1\].steady_gain"),
    ],
)
def test_a_mistake_in_the_controller_file_is_named(main, other, words):
    keys = document()
    with pytest.raises(InputError, match=words):
        parse_controller(keys | {"sets": [keys["sets"][0] | other]} | main)


@pytest.mark.parametrize(
    "schedule", [None, {"on": "y1", "at": [0, 9]}, SCHEDULE | {"on": "y1.setpoint"}]
)
def test_gains_for_another_schedule_are_refused(schedule):
    with pytest.raises(InputError, match="has a schedule on 'y1' at 0, 8, but loop has"):
        parse_controller(document()).matched_to(make_loop(shape=(1, 1), schedule=schedule))


def test_a_steady_gain_needs_the_new_format():
    loop = make_loop(shape=(1, 1))
    with pytest.raises(InputError, match="too early for steady_gain"):
        make_controller(loop, steady_gain=[[2]])
    assert controller_document(make_controller(loop, format=4, steady_gain=[[2]]))["format"] == 4
    assert controller_document(make_controller(loop, format=4))["format"] == 1
