import logging
import math

import pytest

from mimoloop import InputError, Reading, Sample
from mimoloop.runtime import Mode
from support.bench import Bench
from support.loops import node

TAG = "y1.setpoint"


def working(bench, count, **faults):
    return [bench.cycle(**faults) and bench.supervisor.working_setpoints[0] for _ in range(count)]


def test_a_set_point_beyond_its_limits_is_refused():
    bench = Bench(y1={"setpoint_limits": [0, 5]})
    with pytest.raises(InputError, match=r"5\.1 is outside the set-point limits, 0 to 5"):
        bench.supervisor.set_setpoint("y1", 5.1)
    bench.supervisor.set_setpoint("y1", 5)
    assert working(bench, 1) == [5]


def test_a_ramp_starts_where_the_plant_is_and_waits_in_a_bad_cycle():
    bench = Bench(y1={"setpoint_rate": 4})
    assert working(bench, 5) == pytest.approx([1, 1.4, 1.8, 2, 2])
    bench.supervisor.set_setpoint("y1", 1)
    assert working(bench, 1) == pytest.approx([1.6])
    bench.cycles(3, y1=Reading(math.nan))
    assert working(bench, 3) == pytest.approx([1.2, 1, 1])


def test_the_target_is_known_while_the_ramp_is_under_way():
    bench = Bench(y1={"setpoint_rate": 4})
    bench.supervisor.set_setpoint("y1", 9)
    bench.cycle()
    assert (bench.supervisor.setpoints[0], bench.supervisor.working_setpoints[0]) == (9, 1)


def test_a_set_point_from_a_tag_is_followed_and_a_bad_one_is_not():
    bench = Bench(y1={"setpoint_tag": node("sp"), "setpoint_limits": [1, 5]}, tags={TAG: 0})
    assert not any(bench.cycles(9))  # rather than control to the loop file's set point
    assert (bench.mode, bench.said("0 is outside the set-point limits")) == (Mode.WAITING, 1)
    bench.device[TAG] = 3
    assert working(bench, 1) == [3]
    for bad in (math.nan, 6):
        assert working(bench, 9, **{TAG: Reading(bad)}) == [3] * 9
        assert "it stays at 3" in bench.supervisor.alarms[0].text
        assert (working(bench, 1), bench.supervisor.alarms) == ([3], ())
    with pytest.raises(InputError, match="takes its set point from a tag"):
        bench.supervisor.set_setpoint("y1", 2)


@pytest.mark.parametrize(
    ("kind", "limit", "readings"),
    [
        ("high", 10, [10, 10.1, 9.1, 10.5, math.nan, 9, 9.9]),
        ("low", -10, [-10, -10.1, -9.1, -10.5, math.nan, -9, -9.9]),
        ("deviation", 3, [5, -1.1, 4.1, 6, math.nan, 4, -0.9]),
    ],
)
def test_an_alarm_comes_once_and_clears_only_past_its_dead_band(kind, limit, readings):
    bench, states = Bench(y1={"alarms": {kind: limit, "dead_band": 1}}), []
    for value in readings:
        bench.cycle(y1=Reading(value))
        states.append(len(bench.supervisor.alarms))
    assert states == [0, 1, 1, 1, 1, 0, 0]
    assert (bench.said(f"alarm on y1 {kind}"), bench.said(f"cleared: y1 {kind}")) == (1, 1)
    assert bench.mode is Mode.AUTO


def test_deviation_counts_only_in_auto():
    bench = Bench(y1={"alarms": {"deviation": 0.5}})
    bench.cycle()
    assert bench.supervisor.alarms
    bench.supervisor.switch_to_manual()
    bench.cycle()
    assert not bench.supervisor.alarms


@pytest.mark.parametrize(("priority", "level"), [("low", logging.WARNING), ("high", logging.ERROR)])
def test_an_alarms_priority_is_its_level(priority, level):
    supervisor = Bench(y1={"alarms": {"high": 0, "priority": priority}}).supervisor
    supervisor.decide(Sample({"y1": Reading(1), "u1": Reading(0), "u2": Reading(0)}), 0)
    assert [event.level for event in supervisor.conclude() if event.kind == "alarm"] == [level]


def test_a_set_point_with_a_duration_goes_back_by_itself_and_never_becomes_the_operators():
    bench = Bench()
    bench.cycle()
    bench.supervisor.set_setpoint("y1", 7, duration=0.3)
    assert bench.supervisor.setpoints.tolist() == [2]
    assert working(bench, 5) == [7, 7, 7, 2, 2]


@pytest.mark.parametrize(
    ("command", "after"),
    [
        (lambda supervisor: supervisor.set_setpoint("y1", 3), 3),
        (lambda supervisor: supervisor.set_setpoint("y1", 9, duration=0), 2),
        (lambda supervisor: supervisor.switch_to_manual(), 2),
    ],
)
def test_a_set_point_with_a_duration_gives_way_at_once(command, after):
    bench = Bench()
    bench.cycle()
    bench.supervisor.set_setpoint("y1", 7, duration=100)
    assert working(bench, 1) == [7]
    command(bench.supervisor)
    bench.cycle()
    bench.supervisor.switch_to_auto()
    assert working(bench, 2) == [after] * 2


@pytest.mark.parametrize(
    ("auto", "value", "duration", "words"),
    [
        (False, 3, 1, "not in auto"),
        (True, 3, -1, "no usable duration"),
        (True, 3, math.inf, "y1"),
        (True, 51, 1, "outside"),
    ],
)
def test_a_set_point_with_a_duration_is_refused(auto, value, duration, words):
    bench = Bench(auto=auto)
    bench.cycle()
    with pytest.raises(InputError, match=words):
        bench.supervisor.set_setpoint("y1", value, duration)
    assert working(bench, 1) == [2]
