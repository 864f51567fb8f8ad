"""Rules 3 and 4: tags that do not simply hold what is written to them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError, Reading
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.page.status import StatusBuilder
from support.bench import HANDOVER, PERMIT, Bench
from support.loops import make_controller

SLOW = {"rate": 10}  # one a sample


def kinds(bench):
    return [alarm[:2] for alarm in bench.supervisor.alarms]


def only_u1(loop, **_):
    return make_controller(loop, kp=[[2], [0]], ki=[[1], [0]])


def pinned(bench, at, count):
    """What u1 is told meanwhile. It is left at the last of those, as if released just then."""
    return [bench.device.update(u1=at) or bench.cycle()["u1"] for _ in range(count)]


class Gateway:
    """Its copy of u1 is so many samples old."""

    def __init__(self, bench, samples):
        self.bench, self.copies = bench, [bench.device["u1"]] * samples

    def cycle(self):
        self.copies.append(self.bench.device["u1"])
        return self.bench.cycle(u1=Reading(self.copies.pop(0)))


@given(st.sampled_from([0.0, 40.0, 77.7]), st.integers(1, 200), st.integers(0, 9))
def test_an_override_of_any_length_ends_without_a_jump(at, length, before):
    bench = Bench(u1=SLOW, y1={"setpoint": 30})
    bench.cycles(before)
    told = pinned(bench, at, length)
    assert np.abs(np.array(told) - at).max() <= 1 + 1e-9
    after = [told[-1], *(outputs["u1"] for outputs in bench.cycles(5))]
    assert np.abs(np.diff(after)).max() <= 1 + 1e-9
    assert not kinds(bench)


def test_a_pinned_tag_is_an_alarm_within_seconds_and_the_page_shows_it():
    bench = Bench(u1=SLOW, y1={"setpoint": 30})
    pinned(bench, 40.0, 30)
    assert not kinds(bench)
    told = pinned(bench, 40.0, 4)[-1]
    assert kinds(bench) == [("u1", "not following")]
    assert "write_only = true" in bench.supervisor.alarms[0].text
    supervisor = bench.supervisor
    page = StatusBuilder(bench.loop, supervisor, 0.1, False, [])
    page.post(Cycle(0, bench.mode, supervisor.setpoints, supervisor.sample, {"u1": told}, []), 0, 0)
    shown = page.frame()["status"]["actuators"][0]
    assert (told, shown["value"], shown["following"], shown["owner"]) == (41, 40, False, "law")


def test_nothing_winds_up_behind_a_clamp_even_without_a_rate():
    bench = Bench(u1={"rate": None}, controller=only_u1)
    for _ in range(3000):
        told = bench.cycle()["u1"]
        bench.device["u1"] = min(told, 41.0)
    assert (told, kinds(bench)) == (43, [("u1", "not following")])
    bench.device["y1"] = 3.5  # now above its set point
    assert bench.cycle()["u1"] < 41
    bench.cycle()
    assert not kinds(bench)


def test_an_override_that_keeps_moving_is_one_alarm_and_the_other_actuator_is_still_controlled():
    bench = Bench()
    bench.cycle()
    for position in np.linspace(36, 0, 19):
        last = bench.cycle(u1=Reading(position))
    assert (bench.mode, kinds(bench)) == ("auto", [("u1", "not following")])
    assert (bench.said("something else set"), last["u2"] > 61) == (1, True)


def test_manual_holds_where_a_tag_came_to_rest_after_jumps_between_two_writes():
    bench = Bench(auto=False)
    bench.cycles(3)
    bench.device["u1"] = 12.5
    bench.cycle()
    for value in (70.0, 12.5):
        bench.device["u1"] = value
        assert not bench.cycle(y1=Reading(math.nan))
    assert [outputs["u1"] for outputs in bench.cycles(3)] == [12.5] * 3


def test_a_refused_write_is_an_alarm_at_once():
    bench = Bench()
    bench.cycle()
    bench.cycle(failure="u1 is refused")
    assert bench.supervisor.alarms[0][:3] == ("run", "write", "u1 is refused")
    bench.cycle()
    assert not kinds(bench)


def test_a_held_actuator_is_free_again_after_a_refusal_and_a_trip():
    bench = Bench(auto=False, max_bad_cycles=1)
    bench.cycle()
    bench.cycle(failure="busy")
    bench.cycle()
    bench.supervisor.reset()
    bench.cycle()
    bench.supervisor.set_output("u2", 90)
    assert [each["u2"] for each in bench.cycles(6)] == [65, 70, 75, 80, 85, 90]


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("found", [40.0, 3.0], ids=["refused", "applied, but not confirmed"])
def test_a_reset_after_a_safe_value_that_failed_starts_from_the_tag(auto, found):
    bench = Bench(auto=False)
    bench.cycle()
    assert bench.cycles(7, failure="refused")[-1] == {"u1": 3}
    bench.device["u1"] = found
    bench.supervisor.reset()
    if auto:
        bench.supervisor.switch_to_auto()
    elif found == 40:  # which may be a gateway's old copy, until 3 s after the first try
        assert ["u1" in each for each in bench.cycles(29)] == [False] * 29
    assert bench.cycle()["u1"] == found
    assert bench.cycle()["u1"] == pytest.approx(found + 0.1 * auto)


@pytest.mark.parametrize("shown", [round, lambda u: round(u, 1)])
def test_a_device_that_rounds_does_not_disturb_the_law(shown):
    exact, coarse = Bench(), Bench()
    for _ in range(100):
        assert coarse.cycle() == exact.cycle()
        coarse.device["u1"] = shown(coarse.device["u1"])
    assert not coarse.said("alarm")


@pytest.mark.parametrize("tolerance", [None, 1])
def test_a_slow_valve_that_rounds_coarsely_needs_its_tolerance(tolerance):
    bench = Bench(u1={"rate": 1, "tag_tolerance": tolerance})
    for _ in range(100):
        bench.cycle()
        bench.device["u1"] = round(bench.device["u1"])
    assert (bench.device["u1"], bool(kinds(bench))) == ((50, False) if tolerance else (40, True))


@pytest.mark.parametrize(("samples", "keys"), [(3, {}), (25, {}), (80, {"tag_lag": 9})])
def test_a_gateways_old_copy_does_not_disturb_the_law(samples, keys):
    exact, cached = Bench(), Bench(u1=keys)
    gateway, noise = Gateway(cached, samples), np.random.default_rng(0).normal(size=200)
    for y in [*[1.0] * 30 * (not keys), *5 * noise]:  # first it shows that it lags
        exact.device["y1"] = cached.device["y1"] = y
        assert gateway.cycle() == pytest.approx(exact.cycle())
    assert cached.log == ["mode auto"]


def test_a_held_valve_that_the_plc_moved_during_a_trip_is_taken_over_from_its_newest_copy():
    bench = Bench(auto=False, handover=HANDOVER, u1={"safe": "hold", "tag_lag": 3})
    bench.cycles(2)
    bench.supervisor.set_output("u1", 45)
    bench.cycles(2)
    bench.supervisor.trip("a test")
    bench.cycle(**{PERMIT: Reading(0.0)})
    bench.cycle()
    bench.device["u1"] = 0.0  # only now does the gateway show what the PLC did
    bench.cycle()
    bench.supervisor.reset()
    assert bench.cycle()["u1"] == 0


def test_a_first_takeover_that_keeps_failing_never_writes_back_a_gateways_old_copy():
    """Another device refuses its part, so each cycle is a new attempt."""
    bench = Bench(auto=False, u1={"tag_lag": 0.8})
    bench.supervisor.trip("found so at the start")
    copies, told = [40.0] * 6, []
    for sample in range(30):
        if sample == 3:
            bench.supervisor.reset()
        told.append(bench.cycle(failure="u2 is refused", u1=Reading(copies.pop(0)))["u1"])
        copies.append(told[-1])
    assert told == [3] * 30


def test_a_long_lag_without_its_setting_raises_the_alarm_that_names_it():
    gateway = Gateway(bench := Bench(), 80)
    for _ in range(60):
        gateway.cycle()
    assert "tag_lag" in bench.supervisor.alarms[0].text


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize("keys", [{}, {"tag_lag": 2}])
@pytest.mark.parametrize("length", [1, 4])
def test_a_blip_behind_a_gateway_does_not_echo_for_ever(auto, keys, length):
    gateway = Gateway(bench := Bench(auto, u1=keys), 10)
    for _ in range(30):
        gateway.cycle()
    for _ in range(length):
        bench.device["u1"] = 90.0
        gateway.cycle()
    told = [gateway.cycle()["u1"] for _ in range(100)]
    assert np.abs(np.diff(told[15:])).max() <= 5


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize(("found", "path"), [(112, [107, 102, 100]), (-7, [-2, 0, 0])])
def test_an_actuator_found_beyond_its_limits_is_ramped_back(auto, found, path):
    bench = Bench(auto, tags={"u1": found, "y1": 2.0})
    assert bench.cycles(3) == [{"u1": value, "u2": 60} for value in path]
    assert (bench.said(f"u1 was found at {found}"), bench.said("cleared: u1 beyond")) == (1, 1)


@pytest.mark.parametrize(("safe", "start"), [(3, 3), ("hold", 25)])
def test_a_write_only_actuator_starts_in_auto_from_safe_or_nominal(safe, start):
    bench = Bench(u1={"write_only": True, "safe": safe, "nominal": 25})
    told = [bench.cycle(u1=Reading(0.0))["u1"] for _ in range(100)]
    assert told == pytest.approx(start + 0.1 * np.arange(100))
    assert not bench.said("alarm")


def test_in_manual_it_waits_for_a_value_also_after_the_plc_has_had_it():
    bench = Bench(auto=False, u1={"write_only": True}, handover=HANDOVER)
    for _ in range(2):
        assert bench.cycles(3, u1=Reading(math.nan)) == [{"u2": 60}] * 3
        assert bench.supervisor.manual_targets == {"u2": 60}
        for target, path in ((70, [70, 70]), (60, [65, 60])):
            bench.supervisor.set_output("u1", target)
            assert [each["u1"] for each in bench.cycles(2)] == path
        bench.cycle(**{PERMIT: Reading(0)})


def test_it_is_taken_to_be_at_safe_after_a_trip_whose_writes_partly_failed():
    bench = Bench(u1={"write_only": True, "safe": 50})
    bench.cycles(100)
    bench.cycles(6, failure="u2 is refused")
    bench.supervisor.reset()
    assert bench.cycle()["u1"] == 50


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"write_only": True, "tag_lag": 5}, "tag_lag: has no effect"),
        ({"readback_valid": [0, 1]}, "readback: is missing"),
    ],
)
def test_keys_that_mean_nothing_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Bench(u1=keys)


@pytest.mark.parametrize("garbage", [6553.5, -9999.0, 3e38])
def test_garbage_in_a_tag_is_a_bad_reading_and_no_place_to_ramp_from(garbage):
    bench = Bench()
    bench.cycle()
    assert not bench.cycle(u1=Reading(garbage))
    assert "write_only = true" in bench.supervisor.fault
    assert bench.cycle()["u1"] == pytest.approx(40.1)


def test_a_tag_that_is_overwritten_again_and_again_is_an_alarm_and_no_flood():
    bench = Bench(y1={"setpoint": 30})
    for _ in range(50):
        bench.device["u1"] = 40.0
        bench.cycles(5)
    assert (kinds(bench), bench.said("something else set")) == ([("u1", "overwritten")], 2)
    bench.cycles(310)
    assert not kinds(bench)


@pytest.mark.parametrize("late", ["one sample", "a short override"])
def test_a_lag_that_was_seen_once_is_forgotten(late):
    bench = Bench(auto=False)
    bench.cycle()
    bench.supervisor.set_output("u1", 60)
    if late == "one sample":
        gateway = Gateway(bench, 1)
        for _ in range(8):
            gateway.cycle()
    else:
        pinned(bench, 40.0, 5)
    bench.cycles(40)
    bench.device["u1"] = 10.0
    assert bench.cycle()["u1"] == 10
    bench.supervisor.set_output("u1", 90)
    assert pinned(bench, 10.0, 20) == [15] * 20


def test_writes_that_fail_now_and_then_do_not_hide_a_pinned_tag():
    bench = Bench(u1={"rate": None}, y1={"setpoint": 30})
    for count in range(100):
        bench.device["u1"] = 40.0
        told = bench.cycle(failure="busy" * (count % 10 == 5))["u1"]
    assert (told, bench.supervisor.not_following) == (42, ["u1"])
