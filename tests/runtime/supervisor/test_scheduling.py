"""The value that the gains follow. The error is 1, so each move is a tenth of Ki: of 1 + value."""

import math

import pytest

from mimoloop import Quality, Reading
from mimoloop.runtime import Supervisor
from mimoloop.runtime.preflight import doubts_about_gains
from mimoloop.runtime.supervisor.snapshot import snapshot_of, take_up
from support.bench import DOWN, Bench
from support.loops import scheduled

BACK = 50  # samples: 5 s
BAD = Reading(math.nan, Quality.BAD, "its wire is broken")


def gains(loop, **_):
    return scheduled(loop, *({"kp": [[x], [0]], "ki": [[x], [0]]} for x in (1, 11)))


def running(on="d", tags=(), **keys):
    disturbances = [{"name": "d", "nominal": 1, "valid": [-20, 20]}]
    schedule, tags = {"on": on, "at": [0, 10]}, {"d": 4.0} | dict(tags)
    bench = Bench(disturbances=disturbances, schedule=schedule, tags=tags, controller=gains, **keys)
    bench.cycles(2)
    return bench


def move(bench, **faults):
    before = bench.device["u1"]
    return round(bench.cycle(**faults)["u1"] - before, 9)


def alarms(bench):
    return {(alarm.signal, alarm.kind) for alarm in bench.supervisor.alarms}


@pytest.mark.parametrize("fault", [BAD, DOWN, Reading(99), Reading(9, Quality.FORCED)], ids=str)
def test_a_disturbance_that_goes_bad_holds_the_gains_until_it_is_taken_back(fault):
    bench = running()
    assert {move(bench, d=fault) for _ in range(20)} == {0.5}
    assert alarms(bench) == {("d", "lost"), ("d", "schedule")}
    assert bench.said("The gains stay as they are for d = 4") == 1
    bench.device["d"] = 7.0
    assert {move(bench) for _ in range(BACK)} == {0.5}
    assert (move(bench), alarms(bench), bench.mode) == (0.8, set(), "auto")


def test_one_that_is_bad_from_the_start_gives_the_gains_of_its_operating_point():
    bench = running(tags={"d": math.nan})
    assert (move(bench), ("d", "schedule") in alarms(bench)) == (0.2, True)


def test_a_critical_measurement_holds_them_through_its_bad_cycles():
    bench = running("y1")
    assert not bench.cycle(y1=Reading(999))
    assert (bench.supervisor.engine.regulator.scheduling.value, alarms(bench)) == (
        1,
        {("y1", "schedule")},
    )
    assert (move(bench), alarms(bench)) == (0.2, set())


def test_a_lost_link_is_no_alarm_on_the_schedule():
    bench = running("y1")
    bench.cycle(**bench.link_down())
    assert not alarms(bench)


def test_they_follow_a_set_point_along_its_ramp_and_in_manual_too():
    bench = running("y1.setpoint", y1={"setpoint_rate": 10})
    bench.supervisor.set_setpoint("y1", 5)
    values = [
        (bench.cycle(), bench.supervisor.engine.regulator.scheduling.value)[1] for _ in range(4)
    ]
    assert values == [3, 4, 5, 5]
    bench.supervisor.switch_to_manual()
    bench.supervisor.set_setpoint("y1", 8)
    bench.cycle()
    assert bench.supervisor.engine.regulator.scheduling.value == 8


def test_a_restart_keeps_the_value_that_is_held():
    bench = running()
    bench.device["d"] = math.nan
    bench.cycle()
    standing = snapshot_of(bench.supervisor.engine, warm=True)
    bench.supervisor = Supervisor(bench.loop, gains(bench.loop), auto=True)
    take_up(bench.supervisor.engine, standing, restarted=True)
    assert [move(bench) for _ in range(3)] == [0, 0.5, 0.5]


def test_a_shadow_follows_the_schedule():
    bench = running(shadow=True)
    before = bench.supervisor.sample.readings["u1.shadow"].value
    bench.device["d"] = 9.0
    bench.cycle()
    assert bench.supervisor.sample.readings["u1.shadow"].value - before == pytest.approx(1.0)


def test_a_run_warns_if_nothing_checks_the_signal():
    bench = Bench(
        disturbances=[{"name": "d"}], schedule={"on": "d", "at": [0, 10]}, controller=gains
    )
    assert "picks the gains" in next(doubts_about_gains(bench.loop, gains(bench.loop)))
