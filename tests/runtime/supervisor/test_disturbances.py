"""A disturbance that is fed forward, and fails. By feedback alone each move is 0.1."""

import math
from itertools import pairwise

import pytest

from mimoloop import Quality, Reading
from mimoloop.runtime.preflight import doubts_about_gains
from support.bench import DOWN, Bench
from support.loops import make_controller, node

BACK = 50  # samples: 5 s
BAD = Reading(math.nan, Quality.BAD, "its wire is broken")


def fed(gain):
    path = {"source": "d", "samples": [0], "moves": [[gain], [0]]}
    return lambda loop, **gains: make_controller(loop, format=3, feedforward=[path], **gains)


def running(checks=(), **keys):
    disturbances = [{"name": "d", "valid": [0, 100]} | dict(checks)]
    tags = {"d": 20.0, "d.status": 1.0}
    bench = Bench(disturbances=disturbances, tags=tags, controller=fed(0.5), **keys)
    bench.cycles(3)
    return bench


def moves(bench, count, **faults):
    before = [bench.device["u1"], *(each["u1"] for each in bench.cycles(count, **faults))]
    return {round(b - a, 9) for a, b in pairwise(before)}


def alarms(bench):
    return [(alarm.signal, alarm.kind) for alarm in bench.supervisor.alarms]


@pytest.mark.parametrize(
    "fault",
    [
        {"d": BAD},
        {"d": DOWN},
        {"d": Reading(math.inf)},
        {"d": Reading(999)},
        {"d": Reading(70, Quality.FORCED)},
        {"d.status": Reading(0)},
        {"d.status": DOWN},
    ],
    ids=str,
)
def test_it_is_held_with_an_alarm_and_comes_back_without_a_bump(fault):
    bench = running({"status": node("ok")})
    bench.device["d"] = 22.0
    assert moves(bench, 1) == {1.1}
    assert moves(bench, 20, **fault) == {0.1}
    assert (bench.mode, bench.supervisor.fault, alarms(bench)) == ("auto", "", [("d", "lost")])
    assert bench.supervisor.shares["u1"]["feedforward"] == 11
    bench.device["d"] = 30.0
    assert (moves(bench, BACK), bench.supervisor.held_disturbances) == ({0.1}, ["d"])
    assert (moves(bench, 2), alarms(bench)) == ({0.1}, [])
    assert bench.supervisor.shares["u1"]["feedforward"] == 15
    bench.device["d"] = 28.0
    assert moves(bench, 1) == {-0.9}


@pytest.mark.parametrize("absurd", [3e38, -1.7e308])
def test_an_absurd_reading_is_held_even_without_a_valid_range(absurd):
    bench = running({"valid": None})
    assert (moves(bench, 9, d=Reading(absurd)), alarms(bench)) == ({0.1}, [("d", "lost")])
    assert moves(bench, BACK + 5) == {0.1}
    assert "`valid` range" in next(doubts_about_gains(bench.loop, bench.supervisor.gains))


def test_one_that_is_frozen_is_held():
    bench = running({"frozen_after": 1})
    assert (moves(bench, 15), alarms(bench)) == ({0.1}, [("d", "lost")])
    bench.device["d"] = 30.0
    assert moves(bench, BACK + 2) == {0.1}


def test_one_lost_sample_of_the_whole_link_does_not_switch_it_off():
    bench = running()
    assert bench.cycle(**bench.link_down()) == {}
    bench.device["d"] = 22.0
    assert (moves(bench, 1), alarms(bench)) == ({1.1}, [])


def test_a_run_starts_without_it():
    bench = Bench(disturbances=[{"name": "d"}], tags={"d": 20.0}, controller=fed(0.5))
    assert (moves(bench, 5, d=BAD), bench.mode) == ({0, 0.1}, "auto")
    assert moves(bench, BACK + 5) == {0.1}


def test_auto_and_new_gains_are_bumpless():
    bench = running()
    bench.supervisor.switch_to_manual()
    bench.device["d"] = 60.0
    assert moves(bench, 3) == {0}
    bench.supervisor.switch_to_auto()
    assert moves(bench, 3) == {0, 0.1}
    bench.supervisor.swap(fed(-2.0)(bench.loop, kp=[[2], [1]], ki=[[1], [1]]))
    assert moves(bench, 3) == {0, 0.1}
    bench.device["d"] = 61.0
    assert moves(bench, 1) == {-1.9}


def test_a_refused_write_delays_the_move_and_does_not_lose_it():
    bench = running()
    bench.device["d"] = 22.0
    bench.cycle(failure="refused")
    assert moves(bench, 1) == {1.1}


def test_a_shadow_run_feeds_it_forward_too():
    bench = running(shadow=True)
    before = bench.supervisor.sample.readings["u1.shadow"].value
    bench.cycle(d=Reading(22))
    assert bench.supervisor.sample.readings["u1.shadow"].value == pytest.approx(before + 1.1)
