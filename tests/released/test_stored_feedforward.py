"""A loop file with a disturbance, and a controller file of format 3."""

from pathlib import Path

import pytest

from mimoloop import load_controller, load_loop
from mimoloop.sim import judge, simulate

HERE = Path(__file__).with_name("feedforward")


def test_both_open_whole_and_the_loop_behaves_as_it_did(caplog):
    loop, controller = load_loop(HERE / "loop.toml"), load_controller(HERE / "controller.json")
    sources = [
        [path.source for path in each.feedforward] for each in (controller, *controller.sets)
    ]
    assert sources == [["feed", "top.setpoint", "bottom.setpoint"], ["feed"], ["feed"], ["feed"]]
    for each in (controller, *controller.sets):
        assert not each.unverified_for(loop)
    controller.warn_unless_verified(loop)
    assert not caplog.text
    trace = simulate(loop, controller)
    assert trace.iae == pytest.approx([4.4212558, 1.1304521], rel=1e-6)
    assert not judge(trace).failures
