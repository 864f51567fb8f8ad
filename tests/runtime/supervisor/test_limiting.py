"""What the operator is told of a limit."""

from itertools import pairwise

from mimoloop.runtime.preflight import doubts_about_gains
from support.limited import OVERRIDE, PRESSURE, gains_for, loop_of
from support.recordings import record_run


def test_a_limit_stays_in_control_through_noise_and_lets_go_afterwards(tmp_path):
    loop, shown = loop_of(OVERRIDE, simulation={"noise": {"flow": 0.3, PRESSURE: 0.02}}), []

    def each(sample, supervisor, _):
        supervisor.set_setpoint("flow", 71 if sample < 1000 else 50)
        shown.append(supervisor.limits_in_control.get(PRESSURE))

    record_run(loop, gains_for(OVERRIDE), tmp_path, 1400, each)
    assert [now for before, now in pairwise(shown) if now != before] == ["high", None]


def test_a_start_says_that_a_lost_limit_trips_nothing():
    text = OVERRIDE.replace('setpoint = "none"', 'setpoint = "none"\ncritical = false')
    said = f"if {PRESSURE} is lost, the loop carries on with its limit unprotected"
    assert list(doubts_about_gains(loop_of(text), gains_for(text))) == [said]
