import math

import numpy as np
import pytest

from mimoloop import InputError, Quality, Reading, Sample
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


@pytest.mark.parametrize("fault", FAULTS)
def test_nothing_trips_before_the_first_good_cycle(fault):
    bench = Bench(auto=False)
    for _ in range(50):
        assert bench.cycle(**FAULTS[fault]) == ({"u1": 40, "u2": 60} if fault == "write" else {})
        assert bench.mode is Mode.WAITING
    assert (bench.said("waiting for"), bench.said("mode")) == (1, 0)
    assert not bench.supervisor.safe_writes().outputs
    assert bench.cycle() == {"u1": 40, "u2": 60}
    assert bench.said("mode manual") == 1


def test_a_saved_trip_waits_for_the_device_but_not_for_the_sensor():
    bench = Bench()
    bench.supervisor.trip("an earlier fault")
    assert not any(bench.cycles(9, **FAULTS["link"]))
    assert not any(bench.cycles(9, **dict.fromkeys(bench.device, Reading(0, Quality.BAD, "busy"))))
    assert bench.cycle(**FAULTS["nan"]) == {"u1": 3}


def test_new_gains_in_every_cycle_do_not_stop_control_in_silence():
    bench = Bench()
    for _ in range(12):
        bench.cycle()
        bench.supervisor.swap(make_controller(bench.loop, **GAINS))
    assert "could not act" in bench.supervisor.trip_reason


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("lost", "slope"), [(0, 5), (1, 2.5), (2, 0), (4, 0)])
def test_lost_samples_give_one_step_of_the_law_and_no_kick(fault, lost, slope):
    bench = Bench()
    bench.cycle()
    bench.device["y1"] = 1.5
    bench.cycles(lost, **FAULTS[fault])
    # Kp Δe + h Ki e − Kd slope
    assert bench.cycle()["u1"] == pytest.approx(40 + 2 * -0.5 + 0.1 * 0.5 - 0.1 * slope)


@pytest.mark.parametrize("roll_off", [False, True])
@pytest.mark.parametrize("late", ["due", "received"])
def test_a_stall_on_a_ramp_leaves_the_derivative_as_it_was(roll_off, late):
    def filtered(loop, **gains):
        return make_controller(loop, **gains, roll_off=roll_off, filter_time=0.2)

    supervisor, held = Bench(controller=filtered).supervisor, {"u1": 40.0, "u2": 60.0}
    for time in [*np.arange(0, 8, 0.1), 8.8]:
        readings = {name: Reading(x) for name, x in (held | {"y1": time / 2}).items()}
        due = time if late == "due" else min(time, 8.0)
        held = supervisor.decide(Sample(readings), due, time).outputs
    assert supervisor.shares["u1"]["derivative"] == pytest.approx(-0.1 * 0.5)


def test_a_sensor_that_is_good_in_one_sample_of_three_is_controlled_with_an_alarm():
    bench = Bench()
    for _ in range(20):
        last = bench.cycle()
        bench.cycles(2, **FAULTS["nan"])
    assert (bench.mode, last["u1"]) == (Mode.AUTO, pytest.approx(40 + 19 * 0.1))
    assert [alarm[:2] for alarm in bench.supervisor.alarms] == [("run", "bad cycles")]
    assert (bench.supervisor.age("y1"), bench.supervisor.age("u1")) == (pytest.approx(0.2), 0)
    bench.cycles(30)
    assert not bench.supervisor.alarms


def test_a_law_that_never_gets_to_act_trips():
    bench = Bench()
    bench.cycles(2)
    for position in (80.0, 20.0):
        bench.cycles(4, **FAULTS["nan"])
        assert bench.mode is Mode.AUTO
        bench.device["u1" if position > 50 else "u2"] = position
        bench.cycle()
    assert "10 cycles in which the control law could not act" in bench.supervisor.trip_reason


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
    bench.cycle()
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
    bench.cycle()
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
