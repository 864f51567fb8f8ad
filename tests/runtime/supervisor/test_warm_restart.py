"""What a supervisor takes up from the one before a restart."""

import numpy as np
import pytest

from mimoloop import InputError, Reading, Sample
from mimoloop.config.points import PLC_HEARTBEAT
from mimoloop.runtime import Supervisor
from mimoloop.runtime.restart import Handoff, check_handoff, parse_handoff, what_was_not_kept
from mimoloop.runtime.supervisor.snapshot import snapshot_of, take_up
from support.bench import DOWN, HANDOVER, HEARTBEAT, PERMIT
from support.loops import node
from support.site import BACK, BAD, Site


def handoff_of(supervisor):
    return parse_handoff(Handoff(snapshot_of(supervisor.engine, warm=True)).as_json())


def restarted(site, **changes):
    """With `changes`, on the loop of another site. Gives what it has to tell."""
    standing = handoff_of(site.supervisor).standing
    site.loop, site.samples = Site(**changes).loop if changes else site.loop, -1
    site.supervisor = Supervisor(site.loop, site.gains, auto=True)
    return [note.message for note in take_up(site.supervisor.engine, standing, True).notes]


def test_a_restart_keeps_a_frozen_measurement_lost_until_it_moves():
    site = Site(y1={"frozen_after": 9})
    site.cycles(100)
    restarted(site)
    assert [move[0] for move in site.cycles(80)] == [0] * 80
    assert site.state == ("auto", "y1", 5)
    assert "has not changed" in site.supervisor.alarms[0].text


def test_a_restart_starts_from_the_tag_whatever_the_read_back_says():
    site = Site(spare="y1", u2={"readback": node("position")})
    site.tags["u2.readback"] = 5.0
    site.cycles(70)
    restarted(site)
    assert site.cycles(1) == [[0, 0]]


@pytest.mark.parametrize("keys", [{}, {"tag_lag": 3}], ids=["learned", "stated"])
def test_a_restart_behind_a_gateway_goes_on_from_the_last_command_and_not_from_its_old_copy(keys):
    site, valve = Site(spare="y1", u2=keys), []
    for cycle in range(150):
        if cycle == 80:
            restarted(site)
        valve.append(site.tags["u2"])
        site.faults = {"u2": Reading(valve[max(cycle - 15, 0)])}
        site.cycles(1)
    assert np.diff(valve)[70:] == pytest.approx([0.1] * 10 + [0] + [0.1] * 68)
    assert not site.supervisor.alarms


def test_a_fault_that_comes_with_a_restart_trips_as_it_would_have_before():
    site = Site(spare="y1")
    restarted(site)
    site.faults = {"y2": BAD}
    site.cycles(6)
    assert (site.supervisor.mode, site.tags["u2"]) == ("tripped", 3)


def test_a_device_that_dies_in_a_restart_trips_it_once_connecting_is_no_excuse():
    site = Site(spare="y1")
    restarted(site)
    site.faults = {"y2": DOWN}
    assert site.cycles(50) == [[0, 0]] * 50
    site.cycles(8)
    assert (site.supervisor.mode, site.tags["u2"]) == ("tripped", 3)


@pytest.mark.parametrize(
    ("permit", "changes", "writes"),
    [(1, {}, True), (0, {}, False), (1, {"u1": {"tag": node("elsewhere")}}, False)],
    ids=str,
)
def test_a_stop_before_the_first_cycle_writes_safe_only_to_the_same_valves(permit, changes, writes):
    restarted(site := Site(), **changes)
    assert not site.supervisor.safe_writes().outputs  # until the permit has been read
    outputs = site.supervisor.safe_writes(Sample({PERMIT: Reading(permit)})).outputs
    assert outputs == ({"u1": 3, "u2": 3} if writes else {})


def test_a_pinned_actuator_stays_lost_until_it_follows():
    site = Site()
    site.pinned = {"u1"}
    site.cycles(60)
    restarted(site)
    for _ in range(3 * BACK):
        site.cycles(1)
        assert site.state == ("auto", "u1", 5)
    assert site.supervisor.not_following == ["u1"]
    site.pinned = set()
    site.cycles(BACK + 5)
    assert (site.state, site.supervisor.alarms) == (("auto", None, 3), ())


def test_a_ramp_goes_on_from_where_it_had_got_to():
    site = Site(y1={"setpoint_rate": 0.1})
    site.cycles(38)
    restarted(site)
    site.cycles(11)
    assert site.supervisor.working_setpoints[0] == pytest.approx(50 * 0.01)


def test_a_plc_whose_program_had_stopped_is_not_taken_to_run():
    site = Site(handover=HANDOVER | {"plc_heartbeat": node("beat")}, tags={PLC_HEARTBEAT: 0.0})
    site.tags |= {PLC_HEARTBEAT: 1.0, PERMIT: 0.0}
    site.cycles(50)
    site.tags[PERMIT] = 1.0
    restarted(site)
    assert site.cycles(30) == [[0, 0]] * 30


def test_a_gateways_old_heartbeats_are_ours_also_across_the_wrap():
    site = Site()
    site.supervisor.engine.contact.heartbeats.begin(32767, False)
    site.cycles(2)
    restarted(site)
    for count in range(32760, 32768):
        site.faults = {HEARTBEAT: Reading(count)}
        site.cycles(1)
        assert site.state == ("auto", None, 3)


@pytest.mark.parametrize(("step", "mode"), [(0, "auto"), (1, "waiting")])
def test_a_heartbeat_that_the_new_file_has_elsewhere_may_be_another_runs(step, mode):
    site = Site()
    site.cycles(20)
    restarted(site, handover=HANDOVER | {"heartbeat": node("elsewhere")})
    for _ in range(5):
        site.tags[HEARTBEAT] -= step
        site.cycles(1)
        assert site.supervisor.mode == mode


def check(before, after):
    check_handoff(handoff_of(before.supervisor), Supervisor(after.loop, after.gains))


def test_the_check_refuses_other_units_for_a_valve_that_cannot_be_read():
    before = Site(u2={"write_only": True, "tag": node("u2"), "unit": "%"})
    check(before, Site(u2={"write_only": True, "tag": node("u2"), "unit": "%", "rate": 1}))
    with pytest.raises(InputError, match="u2: has another tag or unit"):
        check(before, Site(u2={"write_only": True, "tag": node("u2"), "unit": "kg/h"}))


def test_the_check_refuses_a_new_name_that_would_lose_an_operators_set_point():
    before = Site("", y2={"tag": node("a")})
    before.supervisor.set_setpoint("y2", 7)
    check(before, Site("", y1={"tag": node("a"), "setpoint": 7}))
    with pytest.raises(InputError, match=r"given as y2\. Give it setpoint = 7"):
        check(before, Site("", y1={"tag": node("a")}))


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({PERMIT: Reading(0)}, "the PLC no longer gives its permit"),
        ({"u2": BAD}, "it has tripped after bad cycles"),
        ({"u2": DOWN}, "it is waiting: the cable is out"),
        ({"y1": BAD}, ""),
    ],
)
def test_what_a_restart_has_not_kept_is_told(faults, words):
    site = Site()
    handoff = handoff_of(site.supervisor)
    restarted(site)
    site.faults = faults
    site.cycles(10)
    told = what_was_not_kept(handoff, site.supervisor)
    assert (told.startswith(words), bool(told)) == (True, bool(words))
