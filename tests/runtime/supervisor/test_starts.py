"""`quick_start` and `setpoint_tracking`."""

import numpy as np
import pytest

from mimoloop import InputError
from mimoloop.sim import simulate
from support.coupled import PERIOD, Coupled
from support.loops import lags, make_controller, make_loop, node, scenario

QUICK, TRACKING = {"quick_start": True}, {"setpoint_tracking": True, "setpoint_limits": [45, 70]}


def cold_start(keys):
    """A heater with a PI by SIMC, which rests 20 below its set point in manual."""
    heater = {"nominal": 50, "min": 0, "max": 200}
    events = {"at": 0, "mode": "manual"}, {"at": 2, "step": {"y1": 20}}, {"at": 10, "mode": "auto"}
    loop = make_loop(
        lags([[0.7]], 150, 15),
        sample_time=1,
        measurements=[keys],
        actuators=[heater],
        scenarios=scenario(1500, *events),
    )
    trace = simulate(loop, make_controller(loop, kp=[[5.0]], ki=[[5 / 150]]))
    return trace.actuators[10:, 0] - 50, trace.iae[0] - 9 * 20


def test_a_quick_start_is_that_of_a_plain_pi():
    """With Ti = τ and no overshoot, its IAE is the step times Ti / K Kp."""
    moves, error = cold_start(QUICK)
    assert moves[:2] == pytest.approx([0, 20 * 5 * (1 + 1 / 150)])
    assert error == pytest.approx(20 * 150 / 3.5, rel=0.01)
    moves, slow = cold_start({})
    assert moves[1] == pytest.approx(20 * 5 / 150)
    assert slow > 4 * error


def test_neither_a_restart_nor_another_hand_kicks_again():
    site = Coupled(y1=QUICK | {"setpoint": 60})
    before = site.valves[0]
    site.restart(y1=QUICK | {"setpoint": 60})
    assert np.abs(np.diff([before, *site.run(1)[:, 0]])).max() < 1
    site.tags["u1"] = before = 45.0
    assert np.abs(np.diff([before, *site.run(1)[:, 0]])).max() < 1


def test_valves_that_auto_has_left_get_a_kick_only_for_a_new_set_point():
    site = Coupled(y1=QUICK | {"setpoint": 55})
    site.faults = {"y1": 50.0}

    def kick(*commands):
        site.supervisor.switch_to_manual()
        for command in (lambda: None, *commands):
            command()
            site.run(1)
        site.supervisor.switch_to_auto()
        return np.diff(site.run(2 * PERIOD)[:, 0])[0]

    assert kick() == pytest.approx(5 * 0.1)
    assert kick(lambda: site.supervisor.set_setpoint("y1", 57)) == pytest.approx(2 + 7 * 0.1)
    assert kick(lambda: site.supervisor.set_output("u1", 30)) == pytest.approx(7 + 7 * 0.1)


def test_the_set_point_does_not_stay_where_a_dying_transmitter_took_it():
    site = Coupled("y1", y1={"setpoint_tracking": True})
    site.supervisor.switch_to_manual()
    site.run(5)
    site.reads(y1=[38, 26, 14, 2, -10, -10])
    assert site.supervisor.setpoints[0] == 50


def test_in_manual_the_set_point_follows_and_auto_then_moves_nothing():
    site = Coupled(y1=TRACKING, y2=TRACKING)
    site.supervisor.switch_to_manual()
    site.run(1)
    site.supervisor.set_output("u1", 50)
    site.run(60)
    np.testing.assert_allclose(site.supervisor.setpoints, [60, 53])
    with pytest.raises(InputError, match="Switch to auto first"):
        site.supervisor.set_setpoint("y1", 55)
    site.supervisor.switch_to_auto()
    np.testing.assert_allclose(site.run(10), [[50, 40]] * 50, atol=1e-6)
    assert "the set point of y1 has tracked it to 60" in site.log


def test_it_follows_neither_a_bad_reading_nor_beyond_its_limits():
    site = Coupled("y1", y1=TRACKING)
    site.supervisor.switch_to_manual()
    site.reads(y1=[49])
    site.reads(y1=[np.nan] * 3)
    assert site.supervisor.setpoints[0] == 49
    site.reads(y1=[10] * round(6 / PERIOD))
    assert site.supervisor.setpoints[0] == 45


def test_a_start_in_auto_and_a_trip_that_ends_by_itself_keep_the_set_point():
    site = Coupled(y1=TRACKING | {"setpoint": 60}, resume_after=1)
    site.trip(20)
    site.run(5)
    assert (site.supervisor.mode, site.supervisor.setpoints[0]) == ("auto", 60)


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        (QUICK | {"setpoint_rate": 1}, "quick_start: has no effect"),
        (TRACKING | {"setpoint_tag": node("sp")}, "setpoint_tracking: cannot move"),
    ],
)
def test_keys_that_contradict_each_other(keys, place):
    with pytest.raises(InputError, match=place):
        Coupled(y1=keys)
