"""Rule 11: a transmitter that dies over several samples takes its effects with it."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.coupled import HOLD, PERIOD, Coupled

NAN = math.nan


def filtered(lag, end, samples=100):
    return (end + (50 - end) * np.exp(-PERIOD * np.arange(1, samples) / lag)).tolist()


DEATHS = {
    "down": [30, 12, 1, -25],
    "up, to NaN": [65, 85, NAN],
    "after a spike the other way": [95, 60, 20, -25],
    "after a glitch": [5, 50, 50, 50, 70, 90, 125],
    "erratic": [20, 80, 10, 90, 30, NAN],
    "resting at the bottom": [30, 12, *[0.5] * 40, NAN],
    "resting far off": [30, *[10] * 10, NAN],
    "behind a slow filter, to 3.8 mA": filtered(3, -1.25),
}


@pytest.mark.parametrize("readings", DEATHS.values(), ids=DEATHS)
@pytest.mark.parametrize("keys", [{"spare": "y1"}, HOLD], ids=["lost", "tripped"])
def test_the_valve_ends_where_it_was_before(readings, keys):
    plant = Coupled(**keys)
    plant.run(10)
    plant.reads(y1=readings)
    assert np.abs(np.array(plant.path)[:, 0] - 40).max() > 20
    plant.run(40)
    assert plant.valves[0] == pytest.approx(40, abs=0.5)
    assert sum("taken back: u1 to" in message for message in plant.log) == 1


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.2, 4), st.sampled_from([-25, 125]), st.sampled_from([1, 5, 50]))
def test_the_way_back_keeps_the_rate_and_the_other_loop_carries_on(lag, end, rate):
    plant = Coupled("y1", u1={"rate": rate})
    plant.reads(y1=filtered(lag, end))
    plant.run(40)
    assert np.abs(np.diff(plant.path, axis=0))[:, 0].max() <= rate * PERIOD + 1e-9
    assert [*plant.valves, *plant.y] == pytest.approx([40, 40, 50, 50], abs=0.1)


def test_what_the_integral_did_on_a_frozen_reading_is_taken_back():
    plant = Coupled("y1", y1={"frozen_after": 20})
    plant.reads(y1=[49.0])
    assert plant.run(19)[-1, 0] > 50
    plant.run(30)
    assert plant.valves == pytest.approx([40, 40], abs=0.01)


def test_what_was_fed_forward_meanwhile_stays():
    plant = Coupled("y1", y1={"frozen_after": 20})
    plant.reads(y1=[49.5])
    plant.run(5)
    plant.tags["d"] = 70.0
    assert plant.run(40)[-1, 0] == pytest.approx(40 - 0.5 * 20, abs=0.01)


def test_another_valve_that_refuses_its_safe_value_does_not_end_the_way_back():
    plant = Coupled(u1={"safe": "hold"})
    plant.reads(y1=DEATHS["down"])
    plant.refused = {"u2"}
    assert plant.run(10)[-1, 0] == pytest.approx(40)


def test_a_second_transmitter_that_fails_only_after_the_trip_is_taken_back_too():
    plant = Coupled(**HOLD)
    plant.reads(y1=filtered(3, -25), y2=filtered(1, -25))
    plant.run(20)
    assert (plant.supervisor.mode, plant.valves) == ("tripped", pytest.approx([40, 40]))


def test_one_that_dies_long_after_a_trip_moves_nothing():
    plant = Coupled(**HOLD)
    plant.load[0] = 10
    plant.run(1)
    plant.supervisor.trip()
    held = plant.run(10)[-1].tolist()
    plant.reads(y1=DEATHS["down"])
    assert plant.run(10).tolist() == [held] * 50


def test_a_disturbance_takes_its_feedforward_with_it():
    plant = Coupled()
    plant.reads(d=DEATHS["down"])
    assert plant.valves[0] > 55
    assert np.abs(plant.run(30)[8:, 0] - 40).max() < 5
    assert plant.valves == pytest.approx([40, 40], abs=0.01)


def test_one_that_has_stepped_and_come_to_rest_keeps_it():
    plant = Coupled()
    plant.reads(d=[60, 60, 60, 60, NAN])
    assert plant.supervisor.held_disturbances == ["d"]
    assert not any("taken back" in message for message in plant.log)
    assert np.abs(np.diff(plant.run(2)[:, 0])).max() < 0.5


def test_the_schedule_goes_back_to_the_last_right_value():
    plant = Coupled(schedule={"on": "d", "at": [0, 50, 100]})
    plant.reads(d=DEATHS["down"])
    assert plant.supervisor.engine.regulator.scheduling.value == 50


@pytest.mark.parametrize("seconds", [0.4, 1, 2, 4])
@pytest.mark.parametrize("setpoints", [[65], [70, 50], [70, 30]], ids=str)
def test_a_move_after_its_set_points_is_the_plants_own(setpoints, seconds):
    plant = Coupled("y1")
    for setpoint in setpoints:
        plant.run(3)
        plant.supervisor.set_setpoint("y1", setpoint)
    last = plant.run(seconds)[-1, 0]
    plant.faults["y1"] = NAN
    assert plant.run(10)[:, 0].tolist() == [last] * 50


@pytest.mark.parametrize(
    ("setpoint", "readings"),
    [(65, [54, 58, 62, 65, 67, 68.5, 69, 69.2]), (50, [47, 44, 43, 44, 45, 46])],
    ids=["an overshoot", "a load that is being corrected"],
)
def test_so_is(setpoint, readings):
    plant = Coupled("y1")
    plant.supervisor.set_setpoint("y1", setpoint)
    plant.reads(y1=[*readings, NAN])
    last = plant.valves[0]
    assert plant.run(10)[:, 0].tolist() == [last] * 50


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_slide(seed):
    plant = Coupled("y1")
    plant.reads(y1=[*np.random.default_rng(seed).normal(50, 2, 200).tolist(), NAN])
    last = plant.valves[0]
    assert plant.run(10)[:, 0].tolist() == [last] * 50


def test_an_operators_manual_ends_the_way_back():
    plant = Coupled(**HOLD)
    plant.reads(y1=DEATHS["down"])
    plant.supervisor.switch_to_manual()
    held = plant.valves
    assert plant.run(10).tolist() == [held] * 50
