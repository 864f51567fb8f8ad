import json

import numpy as np
import pytest

from mimoloop import InputError, load_controller, parse_controller, save_controller
from mimoloop.files import writing
from support.loops import LOOPS, example, stored

TEXT = (LOOPS / "windup.json").read_text()
KEYS = json.loads(TEXT)


def test_a_tuned_controller_comes_back_exactly(tmp_path, tunnel_controller, caplog):
    save_controller(tunnel_controller, tmp_path / "c.json")
    loaded = load_controller(tmp_path / "c.json")
    np.testing.assert_array_equal(loaded.ki, tunnel_controller.ki)
    np.testing.assert_array_equal(loaded.kp, tunnel_controller.kp)
    assert loaded.verification["passed"] is True
    loaded.warn_unless_verified(example("wind-tunnel"))
    assert caplog.text == ""


def test_edited_gains_are_no_longer_called_verified(tmp_path, tunnel_controller, caplog):
    save_controller(tunnel_controller, path := tmp_path / "c.json")
    keys = json.loads(path.read_text())
    keys["kp"][0][0] *= 2
    parse_controller(keys).warn_unless_verified(example("wind-tunnel"))
    assert "edited by hand" in caplog.text


def test_a_changed_model_gives_a_warning(tunnel_controller, caplog):
    plant = {"gain": np.eye(2), "time_constant": np.eye(2)}
    tunnel_controller.warn_unless_verified(example("wind-tunnel", plant=plant))
    assert "has changed" in caplog.text


def test_gains_follow_their_names():
    reordered = KEYS | {"measurements": ["y2", "y1"], "kp": [[2.5, 2.0], [2.0, 1.5]]}
    assert parse_controller(reordered).matched_to(stored("windup")).kp.tolist() == KEYS["kp"]
    reordered = KEYS | {"actuators": ["u2", "u1"], "kp": KEYS["kp"][::-1]}
    assert parse_controller(reordered).matched_to(stored("windup")).kp.tolist() == KEYS["kp"]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"measurements": ["y1", "level"]}, "measurements"),
        ({"actuators": ["u1", "pump"]}, "actuators"),
        ({"time_unit": "min"}, "time_unit"),
        ({"sample_time": 0.25}, "sample_time"),
        ({"units": {"y1": "K"}}, "units.y1"),
    ],
)
def test_a_controller_for_another_loop_is_refused(change, key):
    with pytest.raises(InputError) as caught:
        parse_controller(KEYS | change).matched_to(stored("windup"))
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2.5]", "NaN]", r"kp\[row 1\]\[entry 2\].*finite"),
        ("2.5]", "2,5]", r"kp\[row 1\].*not a comma"),
        ('"ki"', '"Ki"', "Did you mean 'ki'"),
        ('"ki"', '"kp"', "given twice"),
        ('"y2"', '"y1"', "used twice"),
        ("]]}", "]],}", "not valid JSON.*line 3"),
        (TEXT, "[]", "table"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, words):
    (path := tmp_path / "c.json").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=words):
        load_controller(path)


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "c.json").write_text("old")

    def interrupted():
        with writing(path) as file:
            file.write("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
