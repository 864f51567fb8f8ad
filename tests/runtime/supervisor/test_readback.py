import math

import numpy as np
import pytest

from mimoloop import Reading
from mimoloop.sim import simulate
from support.bench import DOWN, HANDOVER, PERMIT, Bench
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


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize("failed", [Reading(118.5), Reading(-25.0), Reading(math.nan), DOWN])
def test_a_failed_read_back_is_an_alarm_at_once_and_changes_no_command(auto, failed):
    plain, bench = Bench(auto), Bench(auto, u1=READBACK)
    for _ in range(50):
        assert bench.cycle(**{TAG: failed}) == plain.cycle()
        assert [alarm[:2] for alarm in bench.supervisor.alarms] == [("u1", "bad read-back")]
    bench.cycle(**{TAG: Reading(bench.device["u1"])})
    assert not bench.supervisor.alarms


@pytest.mark.parametrize(
    ("keys", "good", "bad"),
    [
        ({}, [-5, 105], [-5.1, 105.1]),
        ({"min": 20, "max": 60, "safe": 20}, [18, 62], [0, 63]),
        ({"min": 20, "max": 60, "safe": 20, "unit": "%"}, [0, 100], [106.25]),
        ({"readback_valid": [1, 120]}, [1, 118.5], [0]),
    ],
)
def test_what_a_read_back_can_be(keys, good, bad):
    bench = Bench(u1=READBACK | keys)
    for value in good + bad:
        bench.cycle(**{TAG: Reading(value)})
        assert (bench.supervisor.sample.readings[TAG].quality == "good") == (value in good)


@pytest.mark.parametrize("failed", [0.0, 100.0])
def test_a_transmitter_that_fails_within_its_range_does_not_drive_the_valve(failed):
    bench = Bench(u1=READBACK, tags={TAG: 40, "y1": 2.0})
    bench.cycle()
    bench.cycle()
    assert bench.cycles(100, **{TAG: Reading(failed)}) == [{"u1": 40, "u2": 60}] * 100
    assert [alarm[:2] for alarm in bench.supervisor.alarms] == [("u1", "read-back")]


def test_a_read_back_that_disagrees_at_a_start_moves_no_valve_in_manual():
    bench = Bench(auto=False, u1=READBACK, tags={TAG: 0.4})
    assert bench.cycles(60) == [{"u1": 40, "u2": 60}] * 60
    assert bench.said("u1 is told 40, but reads back 0.4; control starts from the tag") == 1
    assert bench.supervisor.alarms[0].kind == "read-back"


def test_manual_takes_over_from_a_proven_read_back_if_the_plc_has_left_the_tag():
    bench = Bench(auto=False, u1=READBACK, handover=HANDOVER, tags={TAG: 40})
    bench.cycles(3)
    bench.device |= {PERMIT: 0, TAG: 71.5}
    bench.cycle()
    bench.device[PERMIT] = 1
    assert bench.cycle()["u1"] == 71.5


def test_a_slow_valve_that_is_on_its_way_raises_no_alarm():
    bench = Bench(auto=False, u1=READBACK, tags={TAG: 40})
    bench.cycle()
    bench.supervisor.set_output("u1", 90)
    for _ in range(900):
        bench.device[TAG] += 0.02
        bench.cycle()
    assert not bench.said("alarm")


def test_a_read_back_that_was_in_alarm_is_not_taken_over_from():
    bench = Bench(u1=READBACK, handover=HANDOVER, tags={TAG: 40, "y1": 2.0})
    bench.cycle()
    bench.device[TAG] = 0.0
    bench.cycles(60)
    bench.cycles(3, **{PERMIT: Reading(0)})
    assert bench.cycle()["u1"] == 40
