"""A loop file with slaves and analysers, and its controller."""

from pathlib import Path

import pytest

from mimoloop import load_controller, load_loop
from mimoloop.sim import simulate

HERE = Path(__file__).with_name("structures")


def test_both_open_and_the_loop_follows_a_slave_in_local():
    loop, controller = load_loop(HERE / "loop.toml"), load_controller(HERE / "controller.json")
    assert controller.unverified_for(loop) == ""
    trace = simulate(loop, controller, "reflux in local for an hour")
    assert trace.actuators[100] == pytest.approx([48.483, 18.721], abs=0.01)
    assert trace.actuators[1210] == pytest.approx([44, 18.544], abs=0.01)
    assert trace.measurements[-1] == pytest.approx([2, 3, 221.55], abs=0.01)
