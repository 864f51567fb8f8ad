import math

import numpy as np
import pytest

from mimoloop import InputError, Quality, Reading
from mimoloop.runtime import Mode
from support.bench import DOWN, GAINS, Bench, verified
from support.loops import make_controller, make_loop, node

FAULTS = {
    "nan": {"y1": Reading(math.nan)},
    "flagged": {"y1": Reading(1.0, Quality.BAD, "sensor fault")},
    "out of range": {"y1": Reading(51.0)},
    "link": dict.fromkeys(("y1", "u1", "u2"), DOWN),
    "write": {"failure": "refused"},
}


def test_auto_starts_from_the_devices_values():
    bench = Bench()
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.cycle() == pytest.approx({"u1": 40.1, "u2": 60.1})


def test_manual_holds_and_then_ramps_to_the_operators_value():
    bench = Bench(auto=False)
    assert [bench.cycle(), bench.cycle()] == [{"u1": 40, "u2": 60}] * 2
    bench.supervisor.set_output("u1", 52)
    assert [bench.cycle()["u1"] for _ in range(4)] == [45, 50, 52, 52]
    bench.supervisor.switch_to_auto()
    assert [bench.cycle()["u1"] for _ in range(2)] == pytest.approx([52, 52.1])


def test_a_device_that_is_not_up_is_waited_for_with_one_message():
    bench = Bench()
    assert not any(bench.cycle(**FAULTS["link"]) for _ in range(50))
    assert bench.log == ["waiting for the device: the cable is out"]
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.supervisor.mode is Mode.AUTO


@pytest.mark.parametrize("fault", FAULTS)
def test_five_bad_cycles_in_a_row_trip_until_a_reset(fault):
    bench = Bench()
    for _ in range(3):
        bench.cycle()
        for _ in range(4):
            assert fault == "write" or not bench.cycle(**FAULTS[fault])
    assert bench.supervisor.mode is Mode.AUTO
    for _ in range(5 if fault == "write" else 1):
        bench.cycle(**FAULTS[fault])
    assert bench.supervisor.mode is Mode.TRIPPED
    assert [bench.cycle() for _ in range(9)] == [{"u1": 3}] * 9
    assert sum("tripped after 5 bad" in message for message in bench.log) == 1
    with pytest.raises(InputError, match="Reset the trip"):
        bench.supervisor.switch_to_auto()
    bench.supervisor.reset()
    assert bench.cycle()["u1"] == 3
    assert bench.supervisor.mode is Mode.MANUAL


def test_a_lone_bad_cycle_only_pauses_the_law():
    steady, shaky = Bench(), Bench()
    for y in np.linspace(1, 3, 20):
        steady.device["y1"] = shaky.device["y1"] = y
        assert shaky.cycle() == steady.cycle()
        shaky.cycle(**FAULTS["nan"])


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize("missed", [0, 1, 3])
def test_a_restarted_device_is_not_kicked(auto, missed):
    bench = Bench(auto)
    bench.cycle()
    for _ in range(missed):
        bench.cycle(**FAULTS["link"])
    bench.device = {"y1": -20.0, "u1": 7.0, "u2": 8.0}
    assert bench.cycle(reconnected=True) == {"u1": 7, "u2": 8}


@pytest.mark.parametrize("auto", [True, False])
def test_a_move_by_someone_else_is_reported_and_not_undone_at_a_jump(auto):
    bench = Bench(auto)
    bench.cycle()
    bench.device["u1"] = 80.0
    assert [bench.cycle()["u1"], bench.cycle()["u1"]] == pytest.approx([80, 80 + 0.1 * auto])
    assert sum("something else set u1 to 80" in message for message in bench.log) == 1


@pytest.mark.parametrize("shown", [round, lambda u: min(u, 41.0), lambda u: (u + 40) / 2])
def test_a_device_that_rounds_clamps_or_trails_does_not_disturb_the_law(shown):
    exact, coarse = Bench(), Bench()
    for _ in range(60):
        assert coarse.cycle() == exact.cycle()
        coarse.device["u1"] = shown(coarse.device["u1"])


def test_a_gateways_old_copy_of_a_command_is_no_foreign_move():
    exact, cached, copies = Bench(), Bench(), [40.0] * 3
    for y in 5 * np.random.default_rng(0).normal(size=60):
        exact.device["y1"] = cached.device["y1"] = y
        assert cached.cycle() == exact.cycle()
        copies.append(cached.device["u1"])
        cached.device["u1"] = copies.pop(0)


def test_an_actuator_found_beyond_its_limits_is_reported():
    bench = Bench()
    bench.device["u1"] = 120.0
    assert bench.cycle()["u1"] == 100
    assert any("u1 was found at 120" in message for message in bench.log)


@pytest.mark.parametrize(
    ("command", "name", "value"),
    [
        ("set_setpoint", "y1", math.nan),
        ("set_setpoint", "y1", 99),
        ("set_setpoint", "y9", 1),
        ("set_output", "u1", math.inf),
        ("set_output", "u1", -1),
    ],
)
def test_a_bad_command_moves_nothing(command, name, value):
    bench = Bench(auto=False)
    bench.cycle()
    with pytest.raises(InputError):
        getattr(bench.supervisor, command)(name, value)
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.supervisor.setpoints == [2]


def test_a_whole_number_tag_that_fails_every_other_cycle_still_controls():
    bench = Bench()
    for _ in range(40):
        counts = {name: Reading(round(bench.device[name]), resolution=1.0) for name in ("u1", "u2")}
        last = bench.cycle(**counts)
        bench.cycle(**FAULTS["nan"])
    assert last["u1"] == pytest.approx(40 + 39 * 0.1)


def test_a_fault_that_lasts_is_reported_once_whatever_it_reads():
    bench = Bench()
    for value in range(51, 90):
        bench.cycle(y1=Reading(value))
    assert bench.said("bad cycle: y1 reads") == 1


@pytest.mark.parametrize(
    ("good", "flags"), [(None, [1, 7, 0]), (192, [192, 192, 64]), (0, [0, 0, 1])]
)
def test_a_status_tag_marks_a_reading_as_bad(good, flags):
    bench = Bench(y1={"status": node("ok"), "status_good": good})
    assert [bool(bench.cycle(**{"y1.status": Reading(flag)})) for flag in flags] == [
        True,
        True,
        False,
    ]
    assert bench.supervisor.sample.readings["y1"].quality is Quality.BAD
    assert not bench.cycle(**{"y1.status": Reading(flags[0], Quality.UNCERTAIN)})


def test_a_frozen_reading_is_bad_only_if_the_loop_file_asks():
    assert all(Bench().cycles(50))
    bench = Bench(y1={"frozen_after": 0.95})
    assert [bool(outputs) for outputs in bench.cycles(12)] == [True] * 10 + [False] * 2
    assert bench.said("has not changed for 0.95 s") == 1
    bench.device["y1"] += 1e-6
    assert bench.cycle()


@pytest.mark.parametrize("auto", [True, False])
def test_a_loop_file_can_opt_into_resuming(auto):
    bench = Bench(auto, resume_after=1.0)
    bench.cycles(5, **FAULTS["nan"])
    for _ in range(3):
        assert bench.cycles(9) == [{"u1": 3}] * 9
        bench.cycle(**FAULTS["nan"])
    bench.cycles(11)
    assert (bench.mode, bench.supervisor.trip_reason) == ("auto" if auto else "manual", "")
    assert bench.cycle() == {"u1": 3, "u2": 60}


def test_new_gains_take_over_without_a_bump_and_foreign_ones_are_refused():
    bench = Bench()
    last = bench.cycles(5)[-1]
    with pytest.raises(InputError, match="the controller has"):
        bench.supervisor.swap(make_controller(make_loop(shape=(2, 2))))
    last = bench.cycle()
    assert last["u1"] == pytest.approx(40.5)
    bench.supervisor.swap(make_controller(bench.loop, kp=[[30], [9]], ki=[[5], [0]]))
    assert bench.cycle() == last
    assert bench.cycle() == pytest.approx({"u1": last["u1"] + 0.5, "u2": last["u2"]})


def test_one_actuator_goes_to_manual_while_the_other_keeps_its_gains():
    bench = Bench(controller=verified("u2"))
    bench.cycle()
    bench.supervisor.switch_to_manual("u2")
    bench.cycle()
    bench.supervisor.set_output("u2", 70)
    moves = [(each["u1"], each["u2"]) for each in bench.cycles(3)]
    np.testing.assert_allclose(moves, [(40.1, 65), (40.2, 70), (40.3, 70)])
    for refused in (
        lambda: bench.supervisor.set_output("u1", 5),
        lambda: bench.supervisor.switch_to_manual("u1"),
        lambda: bench.supervisor.swap(make_controller(bench.loop, **GAINS)),
    ):
        with pytest.raises(InputError):
            refused()
    bench.supervisor.switch_to_auto()
    assert [each["u2"] for each in bench.cycles(2)] == pytest.approx([70, 70.1])


def test_at_a_limit_no_work_is_shifted_to_the_actuator_in_manual():
    bench = Bench(controller=verified("u2"), u1={"max": 40.25})
    bench.cycle()
    bench.supervisor.switch_to_manual("u2")
    assert bench.cycles(500)[-1] == {"u1": 40.25, "u2": 60}
    bench.device["y1"] = 2.2
    assert bench.cycle()["u1"] < 40  # nothing has wound up


@pytest.mark.parametrize(
    ("controller", "words"), [(verified("u1"), "not verified stable"), (None, "typed or edited")]
)
def test_only_a_verified_actuator_may_be_in_manual_by_itself(controller, words):
    bench = Bench(controller=controller)
    bench.cycle()
    with pytest.raises(InputError, match=words):
        bench.supervisor.switch_to_manual("u2")
    assert bench.cycle() == pytest.approx({"u1": 40.1, "u2": 60.1})


def test_manual_stops_an_actuator_that_is_on_its_way():
    bench = Bench(auto=False)
    bench.cycle()
    bench.supervisor.set_output("u1", 90)
    assert bench.cycle()["u1"] == 45
    assert bench.supervisor.manual_targets == {"u1": 90, "u2": 60}
    bench.supervisor.switch_to_manual()
    assert bench.cycles(2) == [{"u1": 45, "u2": 60}] * 2
