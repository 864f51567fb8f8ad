"""The last line of `analyze` says what a run will do, and hides no warning above it."""

import json
from pathlib import Path

import pytest
import tomlkit

from mimoloop import load_controller, load_loop, save_controller
from mimoloop.config.loop_part import verified_set
from support.commands import mimoloop
from support.loops import make_controller


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_loop(gain, **first):
    keys = {"format": 1, "time_unit": "s", "sample_time": 0.5, "tune": {"method": "lq-pid"}}
    keys["measurements"] = [{"name": "y1"} | first, {"name": "y2"}]
    keys["actuators"] = [{"name": "u1"}, {"name": "u2"}]
    keys["plant"] = {"gain": gain, "time_constant": [[5, 5]] * 2, "delay": [[1, 1]] * 2}
    Path("loop.toml").write_text(tomlkit.dumps(keys))
    return load_loop("loop.toml")


def analyzed():
    result = mimoloop("analyze", "loop.toml", "-c", "c.json")
    assert result.returncode == 0
    return " ".join(result.stdout.split())


@pytest.mark.parametrize("change", ["the set", "the model"])
def test_a_loss_that_a_run_will_refuse_is_not_called_verified(change, tmp_path):
    loop = write_loop([[1, 0.3], [0.2, 1]], critical=False)
    assert mimoloop("tune", "loop.toml", "-o", "c.json").returncode == 0
    assert analyzed().endswith("Verified: stable in every case above.")
    assert verified_set(loop, load_controller("c.json"), "y1")

    if change == "the set":
        keys = json.loads((tmp_path / "c.json").read_text())
        keys["sets"][0]["ki"][0][0] *= 0.9
        (tmp_path / "c.json").write_text(json.dumps(keys))
    else:
        loop = write_loop([[1.05, 0.3], [0.2, 1]], critical=False)
    assert verified_set(loop, load_controller("c.json"), "y1") is None
    assert analyzed().endswith("but a run will trip on the loss of y1.")
    assert "Verified" not in analyzed()


def test_nor_is_a_loop_that_is_unstable_with_an_actuator_held():
    loop = write_loop([[1, 2], [2, 1]])
    save_controller(make_controller(loop, ki=[[0.04, 0], [0, -0.005]]), "c.json")
    assert analyzed().endswith("but it is not stable with u1 held.")
    assert "Verified" not in analyzed()
