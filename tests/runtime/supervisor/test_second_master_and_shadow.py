"""A second run on one PLC, and a run that only watches."""

import numpy as np
import pytest

from mimoloop import ControlLaw, Quality, Reading
from support.bench import GAINS, HANDOVER, HEARTBEAT, Bench
from support.loops import make_controller
from support.site import BAD, Site


def beside(bench, counts):
    """Everything that it writes in cycles in which the heartbeat reads so."""
    return [bench.cycle(**{HEARTBEAT: Reading(count)}) | dict(bench.signals) for count in counts]


@pytest.mark.parametrize("counts", [range(500, 560), [1, 2] * 30], ids=["a register", "a coil"])
def test_a_run_that_finds_the_heartbeat_moving_writes_nothing_and_says_why(counts):
    bench = Bench(handover=HANDOVER)
    assert not any(beside(bench, counts))
    assert (bench.mode, bench.said("moved by another hand")) == ("waiting", 2)
    assert [alarm.kind for alarm in bench.supervisor.alarms] == ["another run"]


def test_a_tripped_run_does_not_write_safe_either():
    bench = Bench(handover=HANDOVER)
    bench.supervisor.trip("saved")
    assert not any(beside(bench, range(500, 520)))


def test_it_takes_over_only_once_the_plcs_watchdog_has_had_its_time():
    bench = Bench(handover=HANDOVER)
    written = beside(bench, [500, 501, *[502] * 45])
    assert not any(written[:22])
    assert (bench.mode, bench.supervisor.alarms) == ("auto", ())


@pytest.mark.parametrize(("found", "waits"), [(0, 0), (731, 20)])
def test_a_heartbeat_that_stands_still_is_watched_for_longer_than_a_restart_takes(found, waits):
    written = beside(Bench(handover=HANDOVER), [found] * 30)
    assert list(map(bool, written)) == [False] * waits + [True] * (30 - waits)


def test_one_odd_value_now_and_then_is_no_other_run():
    bench = Bench(handover=HANDOVER)
    assert all(beside(bench, [0, 1, 2, 9000, *range(4, 99), 7000, 100]))


def test_another_run_is_noticed_while_this_one_controls():
    bench = Bench(handover=HANDOVER)
    bench.cycles(5)
    assert list(map(bool, beside(bench, range(9000, 9005)))) == [True, False, False, False, False]
    assert not bench.supervisor.safe_writes().outputs


def test_two_odd_values_in_a_row_are_another_run_however_seldom_it_is_read():
    bench = Bench(handover=HANDOVER)
    bench.cycles(5)
    for count in (9000, 9100):
        beside(bench, [count])
        written = [bench.cycle(**{HEARTBEAT: Reading(np.nan, Quality.BAD)}) for _ in range(99)]
    assert (any(written), bench.said("moved by another hand")) == (False, 2)


@pytest.mark.parametrize(
    ("counts", "waits"), [([5] * 30, 0), ([731] * 30, 20), (range(700, 730), 30)], ids=str
)
def test_after_a_stall_it_looks_whether_another_run_has_been_given_the_plc(counts, waits):
    bench = Bench(handover=HANDOVER)
    bench.cycles(5)
    bench.samples += 100
    assert list(map(bool, beside(bench, counts))) == [False] * waits + [True] * (30 - waits)


@pytest.mark.parametrize(
    "shown",
    [lambda n: max(n - 90, 0), lambda n: 0, lambda n: n % 256, lambda n: 777, lambda n: 1 + n % 2],
    ids=["a gateway's old copy", "cleared by the PLC", "eight bits", "fixed", "a coil"],
)
def test_our_own_heartbeat_is_never_taken_for_anothers(shown):
    bench = Bench(handover=HANDOVER)
    bench.cycles(3)
    assert all(beside(bench, map(shown, range(3, 700))))


def test_a_heartbeat_that_cannot_be_read_keeps_no_run_from_starting():
    bench = Bench(handover=HANDOVER)
    assert bench.cycle(**{HEARTBEAT: Reading(np.nan, Quality.BAD, "refused")})


def test_shadow_gives_what_the_law_would_write_and_writes_nothing():
    bench = Bench(shadow=True, handover=HANDOVER)
    law = ControlLaw(bench.loop, make_controller(bench.loop, **GAINS))
    setpoint, expected, shown = np.array([2.0]), [], []
    for y in np.random.default_rng(1).normal(size=(50, 1)):
        act = law.step if expected else lambda *given: law.engage(*given, np.array([40.0, 60.0]))
        expected.append(act(setpoint, y))
        assert not bench.cycle(y1=Reading(y[0])) | dict(bench.signals)
        shown.append([bench.supervisor.sample.readings[f"u{n}.shadow"].value for n in (1, 2)])
    np.testing.assert_allclose(shown, expected)
    bench.cycle(y1=Reading(np.nan))
    assert "u1.shadow" not in bench.supervisor.sample.readings


def test_shadow_carries_on_without_a_lost_signal_from_what_it_would_have_written():
    site, shown = Site(shadow=True), []
    site.faults = {"y1": BAD}
    for _ in range(3):
        site.cycles(1)
        shown += [site.supervisor.sample.readings[f"u{n}.shadow"].value for n in (1, 2)]
    assert shown[2:] == pytest.approx([shown[0], shown[1] + 0.1, shown[0], shown[1] + 0.2])
    assert (shown[0] > 40, site.tags["u1"]) == (True, 40)
