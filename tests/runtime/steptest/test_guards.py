"""Any signal that is read can end a step test, and so can a slave. It can raise an alarm too."""

import math

import pytest

from mimoloop import InputError, Reading
from mimoloop.runtime.steptest.plan import plan_step_test
from support.bench import Bench
from support.loops import make_loop, node
from support.step_rig import Rig

CASCADE = {key: node(key) for key in ("in_cascade", "limited_high", "working_setpoint")}
SLAVE = {"u1.in_cascade": 1.0, "u1.limited_high": 0.0, "u1.working_setpoint": 40.0}


def run(values, u1=(), d=(), within=(), **changes):
    """`at_12` are further values, from that read on."""
    limits = {"min": 0, "max": 100, "safe": "hold"}
    loop = make_loop(
        shape=(1, 2),
        actuators=[limits | dict(u1), limits],
        disturbances=[{"name": "d", "nominal": 5} | dict(d)],
        steptest={"hold": 1, "within": dict(within)},
    )
    rig = Rig(**{key: lambda rig, new=new: rig.values.update(new) for key, new in changes.items()})
    rig.values |= {"d": 5.0} | values
    return rig.run(loop), rig.sent


@pytest.mark.parametrize(
    ("keys", "name", "reading"),
    [
        ({"within": {"d": [0, 8]}}, "d", "d"),
        ({"d": {"alarms": {"high": 8}}}, "d", "d"),
        ({"d": {"alarms": {"high": 8}, "valid": [0, 8.5]}}, "d", "d"),
        ({"u1": {"readback": node("r")}, "within": {"u1": [30, 50]}}, "u1", "u1.readback"),
    ],
)
def test_a_reading_out_of_its_range_ends_it(keys, name, reading):
    test, sent = run({"u1.readback": 40.0}, **keys, at_10={reading: 9.0})
    assert test.ended_early.startswith(f"{name} reads 9, outside its range")
    assert (len(test.time), test.device_failed, sent[-1]) == (11, False, (40, 98))


@pytest.mark.parametrize(("back_at", "ends"), [(14, False), (15, True)])
def test_so_does_a_guard_that_stays_bad_for_as_long_as_would_trip(back_at, ends):
    changes = {"at_10": {"d": math.nan}, f"at_{back_at}": {"d": 5.0}}
    test, _ = run({}, within={"d": [0, 8]}, **changes)
    assert test.ended_early == "d guards the test, and cannot be read" * ends


def test_it_does_not_begin_if_its_own_step_would_end_it():
    test, sent = run({}, u1={"alarms": {"high": 41}})
    assert test.ended_early.startswith("nothing was moved, since a step would take u1 to 45")
    assert set(sent) == {(40, 98)}


def test_a_disturbance_without_a_range_guards_nothing():
    assert run({}, at_10={"d": 900.0}, at_20={"d": math.nan})[0].ended_early == ""


@pytest.mark.parametrize("tags", [CASCADE, {"in_cascade": node("mode")}], ids=len)
def test_it_does_not_begin_with_a_slave_in_local(tags):
    test, sent = run(SLAVE | {"u1.in_cascade": 0.0}, u1={"cascade": tags})
    assert test.ended_early == "nothing was moved, since the slave of u1 is out of cascade"
    assert set(sent) == {(40, 98)}


def test_one_that_goes_to_local_is_left_to_its_operator():
    local = {"u1.in_cascade": 0.0, "u1.working_setpoint": 30.0}
    test, sent = run(SLAVE, u1={"cascade": CASCADE}, at_10=local)
    assert (test.ended_early, sent[-1]) == ("the slave of u1 is out of cascade", (45, 98))


def test_one_that_is_limited_would_spoil_the_data():
    test, sent = run(SLAVE, u1={"cascade": CASCADE}, at_10={"u1.limited_high": 1.0})
    assert (test.ended_early, sent[-1]) == ("the slave of u1 is limited", (40, 98))


def test_a_disturbance_and_an_actuator_raise_alarms():
    disturbances = [{"name": "d", "alarms": {"high": 8, "dead_band": 1, "priority": "high"}}]
    u1 = {"alarms": {"low": 20}, "readback": node("r")}
    bench = Bench(auto=False, u1=u1, disturbances=disturbances, tags={"u1.readback": 40})
    seen = []
    for d, position in ((5, 40), (9, 19), (7.5, 21), (6.5, 21)):
        bench.cycle(d=Reading(d), **{"u1.readback": Reading(position)})
        seen.append([f"{alarm.signal} {alarm.kind}" for alarm in bench.supervisor.alarms])
    assert seen == [[], ["u1 low", "d high"], ["d high"], []]


def test_only_a_set_point_can_be_deviated_from():
    with pytest.raises(InputError, match=r"\[d\]\.alarms\.deviation: has no set point"):
        Bench(disturbances=[{"name": "d", "alarms": {"deviation": 1}}])


@pytest.mark.parametrize(
    ("keys", "warns"), [({"hold": 25}, True), ({"hold": 30}, False), ({}, False)]
)
def test_a_hold_that_an_analyser_cannot_follow_is_warned_of(keys, warns, caplog):
    loop = make_loop(shape=(1, 1), measurements=[{"update_every": 10}], steptest=keys)
    plan_step_test(loop).warn_of_blind_spots()
    assert ("y1 gives under 3 results in a step" in caplog.text) == warns
