"""The state that a crash leaves behind, with an operator's choices in it."""

import shutil
from dataclasses import replace
from pathlib import Path

from mimoloop import load_controller, load_loop
from mimoloop.drivers import connect
from mimoloop.runtime import Runtime

HERE = Path(__file__).parent


async def test_auto_with_one_actuator_in_manual_is_taken_up(tmp_path):
    loop = load_loop(HERE / "format-1" / "loop.toml")
    gains = load_controller(HERE / "format-1" / "controller.json")
    gains = replace(gains, verification={"stable_when_held": ["fuel"]})
    state = shutil.copytree(HERE / "choices", tmp_path / "state")
    runtime = Runtime(loop, gains, connect(loop), state_dir=state)
    await runtime.discard()
    assert (runtime.supervisor.auto_pending, runtime.supervisor.manual_actuator) == (True, "fuel")
