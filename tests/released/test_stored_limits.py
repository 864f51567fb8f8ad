"""A loop file with limits and a target, and its controller, in format 5."""

from pathlib import Path

import pytest

from mimoloop import load_controller, load_loop
from mimoloop.sim import simulate

HERE = Path(__file__).with_name("limits")


def test_both_open_and_the_loop_rests_against_its_limits():
    loop, controller = load_loop(HERE / "loop.toml"), load_controller(HERE / "controller.json")
    assert controller.unverified_for(loop) == ""
    trace = simulate(loop, controller)
    assert trace.measurements[1499] == pytest.approx([590, 360, -28.33], abs=0.05)
    assert trace.measurements[-1, 1:] == pytest.approx([360, -40], abs=0.05)
