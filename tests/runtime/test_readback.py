import math

import numpy as np
import pytest

from mimoloop import Reading
from mimoloop.sim import simulate
from support.bench import HANDOVER, PERMIT, Bench
from support.loops import lags, make_controller, make_loop, node, scenario

READBACK, TAG = {"readback": node("position")}, "u1.readback"


def test_after_tracking_control_starts_from_the_read_back_and_not_from_an_old_command():
    bench = Bench(u1=READBACK, handover=HANDOVER, tags={TAG: 40})
    bench.cycles(3)
    bench.device |= {PERMIT: 0, TAG: 71.5}
    bench.cycle()
    bench.device[PERMIT] = 1
    assert [each["u1"] for each in bench.cycles(2)] == pytest.approx([71.5, 71.6])
    assert bench.said("but reads back 71.5; control starts from the read-back") == 1


def test_a_change_of_mode_does_not_pull_a_moving_valve_back():
    bench = Bench(auto=False, u1=READBACK, tags={TAG: 40})
    bench.cycle()
    bench.supervisor.set_output("u1", 45)
    bench.cycle()
    bench.supervisor.switch_to_auto()
    assert bench.cycle(**{TAG: Reading(41)})["u1"] == 45


def test_a_reset_does_not_stop_a_valve_on_its_way_to_safe():
    bench = Bench(u1=READBACK, tags={TAG: 40})
    bench.cycle()
    bench.cycles(5, y1=Reading(math.nan))
    bench.supervisor.reset()
    assert bench.cycle(**{TAG: Reading(25)})["u1"] == 3


def test_a_read_back_within_its_tolerance_leaves_the_law_as_it_was_verified():
    plain, offset = Bench(), Bench(u1=READBACK, tags={TAG: 40})
    for y in np.random.default_rng(0).normal(size=100):
        plain.device["y1"] = offset.device["y1"] = y
        assert offset.cycle() == plain.cycle()
        offset.device[TAG] = offset.device["u1"] - 1.9


def test_a_valve_that_does_not_follow_raises_an_alarm():
    bench = Bench(u1=READBACK, tags={TAG: 40})
    bench.cycles(200)
    assert bench.supervisor.alarms[0][:2] == ("u1", "read-back")
    assert "it stays at 40" in bench.supervisor.alarms[0].text
    bench.cycle(**{TAG: Reading(bench.device["u1"])})
    assert not bench.supervisor.alarms


def stuck_for_a_while(**actuator):
    events = {"at": 0, "step": {"y1": 5}}, {"at": 0, "stuck": "u1", "duration": 30}
    limits = {"min": -100, "max": 100} | actuator
    loop = make_loop(lags([[1.0]]), actuators=[limits], scenarios=scenario(50, *events))
    return simulate(loop, make_controller(loop, kp=[[1.0]], ki=[[1.0]]))


def test_a_stuck_valve_winds_nothing_up():
    trace = stuck_for_a_while(**READBACK, readback_tolerance=0.5)
    # At rest the command leads the valve by the tolerance and A e, with A = |(Kp + h Ki, h Ki)|.
    assert trace.actuators[290, 0] == pytest.approx(0.5 + math.hypot(1.1, 0.1) * 5, abs=1e-3)
    assert trace.measurements.max() < 5.2
    assert stuck_for_a_while().measurements.max() > 40
