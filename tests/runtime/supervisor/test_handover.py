import math

import pytest

from mimoloop import InputError, Reading
from mimoloop.runtime import Mode
from support.bench import HANDOVER, HEARTBEAT, PERMIT, STATUS, Bench
from support.loops import node

NAN = Reading(math.nan)
PLC_HEARTBEAT = "handover.plc_heartbeat"


def test_the_permit_decides_who_has_the_actuators():
    bench = Bench(handover=HANDOVER, tags={PERMIT: 0})
    assert not any(bench.cycles(3))
    assert bench.signals == {HEARTBEAT: 3, STATUS: 1}
    with pytest.raises(InputError, match="The PLC has the actuators"):
        bench.supervisor.switch_to_auto()
    for value in (55.0, 12.0):
        bench.device |= {"u1": value, PERMIT: 1}
        assert [each["u1"] for each in bench.cycles(2)] == pytest.approx([value, value + 0.1])
        assert bench.signals[STATUS] == 3
        bench.device[PERMIT] = 0
        assert not any(bench.cycles(50))
        assert not bench.supervisor.safe_writes().outputs


@pytest.mark.parametrize(
    ("auto", "command"), [(False, "switch_to_auto"), (True, "switch_to_manual")]
)
def test_a_new_permit_leads_to_auto_only_with_the_flag_and_the_operators_consent(auto, command):
    bench = Bench(auto, handover=HANDOVER)
    bench.cycle()
    getattr(bench.supervisor, command)()
    bench.cycle(**{PERMIT: Reading(0)})
    bench.cycle()
    assert bench.mode is Mode.MANUAL


def test_a_fault_while_tracking_is_no_trip_and_puts_off_the_takeover():
    bench = Bench(handover=HANDOVER, tags={PERMIT: 0})
    bench.cycle()
    bench.cycles(20, **bench.link_down())
    bench.device[PERMIT] = 1
    assert not any(bench.cycles(20, y1=NAN))
    assert (bench.mode, bench.device[HEARTBEAT]) == (Mode.TRACKING, 1)
    assert bench.cycle() == {"u1": 40, "u2": 60}


@pytest.mark.parametrize("fault", [{"y1": NAN}, {PERMIT: NAN}, {"failure": "refused"}], ids=str)
def test_the_heartbeat_stands_still_in_a_bad_cycle_and_the_status_tells_of_the_trip(fault):
    bench = Bench(handover=HANDOVER)
    bench.cycle()
    bench.cycles(5, **fault)
    assert (bench.device[HEARTBEAT], bench.device[STATUS]) == (1, 4)


def test_a_heartbeat_that_cannot_be_written_trips():
    bench = Bench(handover=HANDOVER)
    bench.cycle()
    bench.cycles(5, signal_failure="no such register")
    assert "no such register" in bench.supervisor.trip_reason


def test_the_heartbeat_stands_while_its_first_write_is_not_confirmed():
    bench = Bench(handover=HANDOVER)
    for _ in range(20):
        bench.cycle(signal_failure="no answer")
        assert (bench.mode, bench.signals[HEARTBEAT]) == (Mode.WAITING, 1)


def test_a_permit_that_cannot_be_read_stands_only_for_the_timeout():
    bench = Bench(handover=HANDOVER | {"timeout": 0.85})
    bench.cycle()
    assert bench.cycles(12, **{PERMIT: NAN}) == [{}] * 4 + [{"u1": 3}] * 4 + [{}] * 4
    assert (bench.mode, bench.supervisor.permitted) == (Mode.TRIPPED, False)
    assert bench.cycle() == {"u1": 3}


def test_the_heartbeat_fits_a_signed_register_and_never_stands_still():
    bench, beats = Bench(handover=HANDOVER, tags={PERMIT: 0}), []
    for _ in range(32770):
        bench.cycle()
        beats.append(bench.signals[HEARTBEAT])
    assert beats[-5:] == [32766, 32767, 0, 1, 2]


def test_a_trip_outlasts_the_permit_but_writes_nothing_without_it():
    bench = Bench(handover=HANDOVER)
    bench.cycle()
    assert bench.cycles(5, y1=NAN)[-1] == {"u1": 3}
    bench.device |= {PERMIT: 0, "u1": 77}
    assert not any(bench.cycles(5))
    assert bench.cycle(**{PERMIT: Reading(1)}) == {"u1": 3}
    bench.cycle()
    bench.supervisor.reset()
    assert bench.mode is Mode.TRACKING


def test_a_saved_trip_writes_nothing_until_the_permit_has_been_read():
    bench = Bench(handover=HANDOVER)
    bench.supervisor.trip("an earlier fault")
    assert not any(bench.cycles(3, **bench.link_down()))
    assert bench.cycle() == {"u1": 3}


def test_in_shadow_no_tag_is_written_whatever_happens():
    bench = Bench(shadow=True, handover=HANDOVER)
    for faults in ({}, {"y1": NAN}, bench.link_down(), {}):
        assert not any(bench.cycle(**faults) or bench.signals for _ in range(9))
        assert bench.mode is Mode.TRACKING
    assert not bench.supervisor.safe_writes().outputs
    assert not bench.supervisor.farewell().outputs


def test_a_plc_that_answers_but_has_stopped_is_waited_for_and_later_trips():
    handover = HANDOVER | {"plc_heartbeat": node("beat"), "timeout": 0.45}
    bench = Bench(handover=handover, tags={PLC_HEARTBEAT: 9})
    assert not any(bench.cycle() or bench.signals for _ in range(20))
    assert bench.mode is Mode.WAITING
    bench.device[PLC_HEARTBEAT] = 10
    assert [len(outputs) for outputs in bench.cycles(10)] == [2] * 5 + [0] * 4 + [1]
    assert "its program seems to be stopped" in bench.supervisor.trip_reason


@pytest.mark.parametrize("reason", ["the operator pressed stop", ""])
def test_a_commanded_trip_does_not_end_by_itself(reason):
    bench = Bench(resume_after=0.2)
    bench.cycle()
    bench.supervisor.trip(reason)
    bench.cycles(9)
    assert bench.mode is Mode.TRIPPED
    assert bench.supervisor.trip_reason


@pytest.mark.parametrize("prevented", [False, True])
def test_it_tells_whether_auto_follows_the_permit(prevented):
    bench = Bench(handover=HANDOVER, tags={PERMIT: 0})
    bench.cycle()
    if prevented:
        bench.supervisor.switch_to_manual()
    assert bench.supervisor.auto_pending is not prevented
    bench.device[PERMIT] = 1
    bench.cycle()
    assert (bench.mode, bench.supervisor.auto_pending) == ("manual" if prevented else "auto", False)
