"""A loop file with a model of its own and a schedule, and a controller file of format 4."""

from pathlib import Path

import pytest

from mimoloop import load_controller, load_loop
from mimoloop.sim import simulate

HERE = Path(__file__).with_name("schedule")


def test_both_open_whole_and_the_loop_behaves_as_it_did():
    loop, controller = load_loop(HERE / "loop.toml"), load_controller(HERE / "controller.json")
    assert (controller.scheduled_on, controller.unverified_for(loop)) == ("pH.setpoint", "")
    assert sorted(each.at for each in (controller, *controller.sets)) == [6, 7, 7.5, 8, 9, 10]
    assert simulate(loop, controller).iae == pytest.approx([158.7622], rel=1e-5)
