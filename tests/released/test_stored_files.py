"""What a release has stored must open whole in every later one."""

import shutil
from pathlib import Path

import pytest

from mimoloop import load_controller, load_loop
from mimoloop.drivers import connect
from mimoloop.runtime import Runtime, export_recording
from mimoloop.runtime.storage.history import recorded_rows

FORMAT_1 = Path(__file__).with_name("format-1")  # made by the tutorial


def test_the_loop_and_its_controller_still_belong_together():
    loop = load_loop(FORMAT_1 / "loop.toml")
    controller = load_controller(FORMAT_1 / "controller.json")
    assert loop.plant.steady_gain.ravel() == pytest.approx([0.32821, 0, -14.598, 21.56])
    assert controller.ki[0] == pytest.approx([0.6596, -0.003751], rel=1e-3)
    assert not controller.unverified_for(loop)


async def test_the_state_and_the_recording_open(tmp_path):
    state = shutil.copytree(FORMAT_1 / "state", tmp_path / "state")
    assert export_recording(state, tmp_path / "cycles.csv") == 60
    assert export_recording(state, tmp_path / "events.csv", events=True) == 6
    assert recorded_rows(state / "recording", ["air"], 0, 0.01)[0][1] == 32.5
    loop = load_loop(FORMAT_1 / "loop.toml")
    runtime = Runtime(loop, None, connect(loop), state_dir=state)
    await runtime.discard()
    assert runtime.supervisor.setpoints.tolist() == [11.5, 623]
