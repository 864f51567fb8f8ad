"""A flickering sensor, an override, a failed read-back and the permit: alike on every wire."""

import numpy as np
import pytest

from mimoloop import InputError
from mimoloop.sim import judge, simulate
from support.loops import make_controller, node, opcua_loop, scenario, tag, wired_loop
from support.punctual import on_time

GAINS = {"kp": [[0.5, -0.2], [-0.1, 0.6]], "ki": [[2, -0.7], [-0.5, 2.5]]}
HANDOVER = {"heartbeat": {"reference": 1}, "permit": {"reference": 40031, "bit": 3}, "timeout": 1}
HANDOVER["plc_heartbeat"] = {"reference": 40041, "type": "uint16"}
STEP = {"at": 0, "step": {"y1": 5}}
RATE = 10.0


def rig(duration, *events, handover=HANDOVER, **expect):
    valves = [{"rate": RATE, "safe": -9, "readback": tag("input", 10)}, {"safe": -9}]
    keys = {"scenarios": scenario(duration, *events, **expect), "actuators": valves}
    loop = wired_loop(1, timeout=5, limits=(-50, 50), handover=handover, **keys)
    return loop, make_controller(loop, **GAINS)


@pytest.fixture(
    params=[None, *(pytest.param(each, marks=pytest.mark.long) for each in ("modbus", "opcua"))]
)
def played(request):
    async def run(*given, **keys):
        loop, controller = rig(*given, **keys)
        if request.param is None:
            return simulate(loop, controller)
        return await on_time(loop, controller, 0.4, protocol=request.param)

    return run


def between(trace, start, end):
    return (trace.time > start - 0.05) & (trace.time < end - 0.05)


async def test_a_sensor_that_flickers_is_controlled_with_an_alarm(played):
    flicker = {"at": 0.5, "duration": 3, "flicker": "y1", "good_every": 3}
    trace = await played(6, STEP, flicker, alarms={"run": "bad cycles"}, steady_error=0.05)
    judge(trace).assert_passed()
    bad = np.flatnonzero(np.isnan(trace.readings[:, 0]))
    assert bad.tolist() == [n for n in range(5, 35) if n % 3 != 1]
    assert np.all(np.diff(trace.actuators[:, 0])[bad - 1] == 0)


async def test_one_that_is_too_seldom_good_trips(played):
    trace = await played(2, STEP, {"at": 0.5, "flicker": "y1", "good_every": 6}, trips_within=0.45)
    judge(trace).assert_passed()


async def test_an_override_raises_its_alarm_and_is_released_without_a_bump(played):
    override = {"at": 1, "duration": 4, "override": {"u1": -5}}
    trace = await played(9, STEP, override, alarms={"u1": "not following"}, steady_error=0.1)
    judge(trace).assert_passed()
    assert np.all(trace.actuators[between(trace, 1, 5), 0] == -5)
    assert np.abs(np.diff(trace.actuators[49:, 0])).max() <= RATE * 0.1 + 1e-5


@pytest.mark.parametrize("reads", [118, "bad"])
async def test_a_failed_read_back_raises_its_alarm_and_moves_nothing(played, reads):
    failure = {"at": 0.5, "readback": {"u1": reads}}
    trace = await played(4, STEP, failure, alarms={"u1": "bad read-back"}, trips=False)
    judge(trace).assert_passed()
    assert trace.alarms == {("u1", "bad read-back"): pytest.approx(0.5)}
    np.testing.assert_allclose(trace.actuators, simulate(*rig(4, STEP)).actuators, atol=0.3)


async def test_without_the_permit_the_plc_has_the_valves_and_hands_them_back(played):
    withdrawn = {"at": 0.5, "duration": 2, "permit": "withdrawn"}
    by_hand = {"at": 1, "duration": 0.1, "override": {"u1": 20}}
    trace = await played(8, STEP, withdrawn, by_hand, steady_error=0.1, trips=False)
    judge(trace).assert_passed()
    assert np.all(trace.actuators[between(trace, 0.5, 2.6), 1] == trace.actuators[4, 1])
    assert np.all(trace.actuators[between(trace, 1, 2.6), 0] == 20)
    assert 20 - RATE * 0.1 - 1e-5 <= trace.actuators[26, 0] < 20


async def test_the_watchdog_takes_over_and_who_resets_has_set_the_permit_again(played):
    events = {"at": 0, "permit": "given"}, {"at": 1, "duration": 2, "link": "lost"}
    # OPC UA pauses for a real second between handshakes, however much the scenario is sped up.
    events += {"at": 10.5, "mode": "reset"}, {"at": 10.5, "mode": "auto"}
    trace = await played(12, STEP, *events, trips=True)
    assert not trace.refusals
    assert np.all(trace.actuators[between(trace, 2.2, 10.5)] == -9)  # before the link is back
    assert trace.actuators[-1, 0] > -5
    assert "the PLC took the actuators" in str(judge(trace))


def test_virtual_time_plays_a_scenario_without_a_permit_as_if_there_were_no_handover():
    events = STEP, {"at": 1, "duration": 2, "link": "lost"}
    with_it, without = (simulate(*rig(4, *events, handover=each)) for each in (HANDOVER, None))
    np.testing.assert_array_equal(with_it.actuators, without.actuators)


def test_a_run_that_ends_without_the_permit_says_so():
    trace = simulate(*rig(2, {"at": 1, "permit": "withdrawn"}))
    assert "it ends in tracking" in str(judge(trace))


def test_an_alarm_that_does_not_come_fails_the_scenario():
    verdict = judge(simulate(*rig(4, STEP, alarms={"u1": "not following"})))
    assert [check.what for check in verdict.failures] == ["alarm on u1: not following"]


@pytest.mark.parametrize("wire", [False, pytest.param(True, marks=pytest.mark.long)])
async def test_a_frozen_measurement_goes_stale(wire):
    keys = {"scenarios": scenario(3, {"at": 1, "frozen": "y1"}, trips_within=1.15)}
    keys["measurements"] = [{"stale_after": 0.55}, {"status": node("flags", bit=2)}]
    loop = opcua_loop(1, limits=(-50, 50), **keys)
    controller = make_controller(loop, **GAINS)
    trace = await on_time(loop, controller, 0.4) if wire else simulate(loop, controller)
    judge(trace).assert_passed()
    assert "time stamp has not moved" in trace.trip_reason


@pytest.mark.parametrize(
    ("event", "keys", "words"),
    [
        ({"permit": "withdrawn"}, {"handover": None}, r"permit: needs a permit.*\[handover\]"),
        ({"permit": "given", "duration": 1}, {}, "duration: is for a ramp"),
        ({"readback": {"u2": 5}}, {}, "'u2' has none"),
        ({"readback": {"u1": "broken"}}, {}, 'or "bad"'),
        ({"override": {"u1": 99}}, {}, "outside the limits of 'u1'"),
        ({"override": {"y1": 1}}, {}, "is not an actuator"),
        ({"bad": "y1", "good_every": 3}, {}, "flicker: is missing"),
        ({"flicker": "y1"}, {"alarms": {"u3": "write"}}, "alarms"),
        ({"flicker": "y1"}, {"alarms": {"y1": "high"}}, "has no alarm 'high'"),
        (
            {"flicker": "y1"},
            {"alarms": {"u2": "read-back"}},
            'one of "not following", "overwritten"',
        ),
    ],
)
def test_a_fault_that_cannot_be_played_is_refused(event, keys, words):
    with pytest.raises(InputError, match=words):
        rig(5, {"at": 1} | event, **keys)
