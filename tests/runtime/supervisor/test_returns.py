"""Rules 12 to 16: where a valve ends up after it, or the loop, has been away."""

import math

import numpy as np
import pytest

from mimoloop import InputError, Quality, Reading
from support.bench import DOWN, STATUS
from support.coupled import Coupled
from support.loops import node


@pytest.mark.parametrize("write_only", [False, True])
@pytest.mark.parametrize("auto", [False, True])
def test_a_safe_value_that_was_refused_is_not_carried_out_later(write_only, auto):
    plant = Coupled("u1", u1={"write_only": write_only})
    plant.run(60)
    plant.refused = {"u1"}
    plant.supervisor.trip()
    assert plant.run(5)[-1] == pytest.approx([40, 20])
    plant.supervisor.reset()
    plant.run(1)
    if auto:
        plant.supervisor.switch_to_auto()
    plant.run(30)
    plant.refused = set()
    assert plant.run(30)[:, 0].min() > 39


@pytest.mark.parametrize("auto", [False, True])
def test_nor_is_one_that_an_interlock_has_just_kept_back(auto):
    plant = Coupled()
    plant.pinned = {"u1"}
    plant.supervisor.trip()
    plant.run(1)
    plant.supervisor.reset()
    if auto:
        plant.supervisor.switch_to_auto()
    plant.run(0.2)
    plant.pinned = set()
    assert plant.run(10)[:, 0].min() > 39


def test_a_move_ends_when_its_valve_is_away_and_a_new_one_is_refused():
    plant = Coupled("u1", u1={"rate": 5})
    plant.supervisor.switch_to_manual()
    plant.run(1)
    plant.supervisor.set_output("u1", 80)
    plant.run(1)
    plant.faults["u1"] = DOWN
    plant.run(1)
    with pytest.raises(InputError, match="u1: cannot be reached: the cable is out"):
        plant.supervisor.set_output("u1", 10)
    plant.faults.clear()
    assert plant.run(20)[:, 0].tolist() == [45] * 100


def test_a_write_only_valve_comes_back_from_its_read_back():
    plant = Coupled("u1", u1={"write_only": True, "readback": node("x")}, tags={"u1.readback": 40})
    plant.faults = {"u1": DOWN, "u1.readback": DOWN}
    plant.run(3)
    plant.faults, plant.tags["u1"], plant.tags["u1.readback"] = {}, 10.0, 10.0
    assert plant.run(1)[:, 0].tolist() == [10] * 5


@pytest.mark.parametrize(
    ("spare", "fault"),
    [
        ("y1", {"y1": math.nan}),
        ("u1", {"u1": Reading(20, Quality.FORCED)}),
        ("", {"u1": Reading(20, Quality.FORCED)}),
    ],
    ids=["its PV is lost", "it is lost", "it is forced"],
)
def test_auto_does_not_resume_by_itself_with_a_valve_left_at_safe(spare, fault):
    plant = Coupled(spare, resume_after=2)
    plant.trip()
    plant.faults = fault
    assert plant.run(20).tolist() == [[20, 20]] * 100
    assert (plant.supervisor.mode, plant.supervisor.auto_pending) == ("manual", True)
    assert ("run", "auto waits") in plant.alarms
    plant.faults = {}
    assert plant.run(60)[-1] == pytest.approx([40, 40], abs=0.01)
    assert (plant.tags[STATUS], plant.alarms) == (3, set())


@pytest.mark.parametrize("cycles", range(8, 14))
def test_nor_with_one_that_the_last_write_of_a_trip_takes_there(cycles):
    plant = Coupled("u1", resume_after=2)
    plant.supervisor.switch_to_manual("u1")
    plant.pinned = {"u1"}
    plant.trip(5)
    plant.run(cycles * 0.2)
    in_time, plant.pinned = plant.supervisor.mode == "tripped", set()
    assert plant.run(5)[-1, 0] == (20 if in_time else 40)
    assert plant.supervisor.mode == ("manual" if in_time else "auto")


def test_an_operator_may_start_it_all_the_same():
    plant = Coupled("y1", resume_after=2)
    plant.trip()
    plant.faults = {"y1": math.nan}
    plant.run(5)
    plant.supervisor.switch_to_auto()
    assert plant.run(30)[-1] == pytest.approx([20, 46], abs=0.01)


@pytest.mark.parametrize(
    ("spare", "alarm"), [("u1", ("y1", "not controlled")), ("", ("run", "too few actuators"))]
)
def test_what_a_valve_that_is_pinned_at_its_limit_costs_is_said_all_the_time(spare, alarm):
    plant = Coupled(spare)
    plant.tags["u1"], plant.pinned = 0.0, {"u1"}
    plant.run(10)
    for _ in range(100):
        plant.run(1)
        assert (plant.tags[STATUS], alarm in plant.alarms) == (5, True)


def test_a_measurement_that_was_given_up_comes_back_along_its_ramp():
    plant = Coupled("u1", y1={"setpoint_rate": 0.5})
    plant.supervisor.switch_to_manual("u1")
    plant.load[0] = 20
    plant.run(30)
    start = plant.y[0]
    plant.supervisor.switch_to_auto()
    moves = np.diff(plant.run(10)[:, 0])
    assert plant.supervisor.working_setpoints[0] == pytest.approx(start - 4.9, abs=0.01)
    assert np.abs(moves).max() < 0.2


def test_a_signal_that_the_gains_in_use_do_without_can_fail_and_trips_nothing():
    plant = Coupled("u1")
    plant.faults["u1"] = DOWN
    plant.run(1)
    plant.faults["y1"] = math.nan
    plant.run(10)
    assert (plant.supervisor.mode, plant.supervisor.fault) == ("auto", "")


@pytest.mark.parametrize(
    ("before", "after", "setpoint"),
    [
        ({}, {"nominal": 52}, 55),
        ({}, {"nominal": 52, "setpoint": 50}, 55),
        ({}, {"setpoint": 48}, 48),
        ({"setpoint": 48}, {"setpoint": 47}, 47),
        ({"setpoint": 48}, {"setpoint": 48, "valid": [0, 90]}, 55),
    ],
    ids=str,
)
def test_only_an_edit_of_the_set_point_itself_replaces_the_one_in_force(before, after, setpoint):
    plant = Coupled(y1=before)
    plant.supervisor.set_setpoint("y1", 55)
    plant.run(1)
    plant.restart(y1=after)
    plant.run(40)
    assert plant.y == pytest.approx([setpoint, 50], abs=0.01)


def test_a_restart_keeps_the_plcs_last_set_point_while_its_tag_is_bad():
    keys = {"setpoint_tag": node("sp"), "setpoint_limits": [30, 70]}
    plant = Coupled(y1=keys, tags={"y1.setpoint": 60.0})
    plant.tags["y1.setpoint"] = 75.0
    plant.run(1)
    plant.restart(y1=keys)
    plant.run(40)
    assert (plant.supervisor.mode, plant.alarms) == ("auto", {("y1", "set point")})
    assert plant.y == pytest.approx([60, 50], abs=0.01)


def test_a_second_restart_still_knows_where_a_write_only_valve_is():
    keys = {"write_only": True, "safe": "hold"}
    plant = Coupled(u1=keys)
    plant.load[0] = -20
    held = plant.run(30)[-1, 0]
    plant.supervisor.trip()
    for _ in range(2):
        plant.run(1)
        plant.restart(u1=keys)
    plant.run(1)
    plant.supervisor.reset()
    plant.supervisor.switch_to_auto()
    assert plant.run(0.2)[0, 0] == held > 60
