"""Disturbances in the loop file, and feedforward in the controller file."""

import json
from dataclasses import replace

import pytest

from mimoloop import InputError, load_controller, save_controller
from support.loops import element, lags, make_controller, make_loop, tag

DV = {"disturbances": [{"name": "d"}]}
PATH = {"source": "d", "samples": [0, 4], "moves": [[1.5, 0.25]]}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"disturbance_model": lags([[1]])}, "disturbances: is missing"),
        (DV | {"disturbance_model": lags([[1, 2]])}, "one entry per disturbance"),
        (DV | {"disturbance_model": {"elements": [[element([1], [1, -1])]]}}, "is unstable"),
        ({"disturbances": [{"name": "u1"}]}, "disturbances: the name 'u1' is used twice"),
        ({"disturbances": [{"name": "d", "critical": True}]}, "never trips"),
        ({"disturbances": [{"name": "d", "valid": [1, 5]}]}, "nominal: 0 is outside the valid"),
        ({"disturbances": [{"name": "d", "setpoint": 1}]}, "unknown key"),
        ({"disturbances": [{"name": "d", "frozen_after": 0.1}]}, r"\[d\].frozen_after: is under"),
        (DV | {"simulation": {"stiction": {"d": 1}}}, "'d' is not an actuator"),
        ({"tune": {"feedforward": {"overshoot": 5}}}, "0.05 is 5 %"),
        (
            {
                "measurements": [{"tag": tag("input", 0)}],
                "disturbances": [{"name": "d", "tag": tag("input", 1)}],
            },
            r"disturbances\[d\].tag.address: overlaps y1",
        ),
    ],
)
def test_a_mistake_in_the_loop_file_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        make_loop(lags([[1]]), **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"format": 2}, "too early for feedforward. Give 3"),
        ({"format": 6}, "newer mimoloop"),
        ({"feedforward": [PATH, PATH]}, "used twice"),
        ({"feedforward": [PATH | {"samples": [1, 4]}]}, "do not rise from 0"),
        ({"feedforward": [PATH | {"samples": [0, 0]}]}, "do not rise from 0"),
        ({"feedforward": [PATH | {"samples": [0, 10**9]}]}, "at most 20000"),
        ({"feedforward": [PATH | {"moves": [[1]]}]}, r"moves\[row 1\]: has 1 value"),
        ({"feedforward": [PATH | {"source": "y9.setpoint"}]}, "Did you mean 'y1.setpoint'"),
    ],
)
def test_a_mistake_in_the_controller_file_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        make_controller(make_loop(lags([[1]]), **DV), **{"format": 3, "feedforward": [PATH]} | keys)


def test_only_feedforward_makes_a_file_format_3_and_an_edit_of_it_is_noticed(tmp_path):
    gains = make_controller(make_loop(lags([[1]]), **DV), format=3, feedforward=[PATH])
    save_controller(replace(gains, feedforward=()), path := tmp_path / "c.json")
    assert json.loads(path.read_text()).keys().isdisjoint({"feedforward"})
    assert json.loads(path.read_text())["format"] == 1
    save_controller(replace(gains, verification={}), path)
    assert (json.loads(path.read_text())["format"], load_controller(path).verification) == (3, {})
    assert json.loads(path.read_text())["feedforward"] == [PATH]
    path.write_text(path.read_text().replace("0.25", "0.5"))
    assert load_controller(path).verification is None
