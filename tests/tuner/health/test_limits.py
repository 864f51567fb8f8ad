"""A loop at its limits and targets is healthy, and its real faults are still found."""

import json
from dataclasses import replace

import pytest

from mimoloop.runtime import export_recording
from mimoloop.tuner.health import assess, assess_recording
from mimoloop.tuner.identification import read_record
from support.commands import mimoloop
from support.limited import OVERRIDE, PRESSURE, SPLIT_RANGE, files_of, gains_for, loop_of
from support.pages import Page
from support.recordings import record_run

NOISE = {"noise": {"flow": 0.05, PRESSURE: 0.01}}


def recorded(folder, text, setpoints=(), loads=(), **changes):
    """Each of them is a sample, a name and a value. The `changes` are the real plant's."""

    def each(sample, supervisor, plant):
        for _, *move in (move for move in setpoints if move[0] == sample):
            supervisor.set_setpoint(*move)
        plant.loads.update({name: value for at, name, value in loads if at == sample})

    record_run(loop_of(text, **changes), gains_for(text), folder / "loop.state", 2000, each)
    return assess_recording(loop_of(text), folder / "loop.state")


def found(health):
    return [(each.kind, each.signal) for each in health.findings]


def test_the_time_at_a_limit_is_reported_with_its_cost_and_is_no_fault(tmp_path):
    recorded(tmp_path, OVERRIDE, [(1000, "flow", 90)], simulation=NOISE)
    loop, report = files_of(OVERRIDE, tmp_path)[0], tmp_path / "health.html"
    result = mimoloop("health", loop, "--json", "--report", report)
    (limit,) = json.loads(result.stdout)["limits"]
    assert (result.returncode, limit["signal"], limit["side"]) == (0, PRESSURE, "high")
    assert limit["share"] == pytest.approx(0.5, abs=0.01)
    assert limit["errors"] == {"flow": pytest.approx(-20, abs=0.5)}
    assert f"{PRESSURE} is at its high limit for 49.7 s" in Page(report).text
    assert (
        "50 % of the time in auto. Meanwhile flow is 20 t/h too low"
        in mimoloop("health", loop).stdout
    )


def test_an_export_shows_the_same_by_its_own_columns_or_by_the_loop_file(tmp_path):
    recorded(tmp_path, OVERRIDE, [(1000, "flow", 90)])
    export_recording(tmp_path / "loop.state", out := tmp_path / "out.csv")
    own = read_record(out, ["valve"], ["flow", PRESSURE])
    named = read_record(out, ["valve"], ["flow", PRESSURE], setpoints=["flow.setpoint", "none"])
    for health in (assess(own), assess(replace(named, goals={}, modes=()), loop_of(OVERRIDE))):
        assert (found(health), health.limits[0].share) == ([], pytest.approx(0.5, abs=0.05))


def test_a_limit_that_cannot_be_held_is_a_finding(tmp_path):
    health = recorded(tmp_path, OVERRIDE, loads=[(1000, PRESSURE, 8)], simulation=NOISE)
    assert found(health) == [("limit", PRESSURE)]
    assert health.findings[0].evidence["alarms"] == 1


def test_a_sticky_valve_and_a_changed_plant_are_found_at_a_limit(tmp_path):
    sticky = NOISE | {"stiction": {"valve": 2}}
    health = recorded(tmp_path / "a", OVERRIDE, [(20, "flow", 90)], simulation=sticky)
    assert ("stiction", "valve") in found(health)
    plant = {"gain": [[1.5], [0.1]], "time_constant": [[0.5], [1]], "delay": [[0.1], [0.1]]}
    moves = [(200, "flow", 90), (800, "flow", 55), (1400, "flow", 60)]
    health = recorded(tmp_path / "b", OVERRIDE, moves, simulation=NOISE, plant=plant)
    assert found(health) == [("model", "valve → flow")]


@pytest.mark.parametrize(
    ("load", "findings"), [(0, []), (25, []), (80, [("saturation", "water")])], ids=str
)
def test_an_actuator_at_its_target_is_no_finding_but_one_out_of_range_is(tmp_path, load, findings):
    noise = {"noise": {"temperature": 0.05}}
    health = recorded(tmp_path, SPLIT_RANGE, loads=[(500, "temperature", load)], simulation=noise)
    assert found(health) == findings


def test_a_valve_that_a_target_moves_is_not_taken_for_a_sticky_one(tmp_path):
    text = SPLIT_RANGE.replace("target = 0", "target = 60").replace('target = "min"', "")
    health = recorded(tmp_path, text, simulation={"noise": {"temperature": 0.05}})
    reasons = [each.reason for each in health.undecided if each.kind == "stiction"]
    assert found(health) == []
    assert reasons == ["targets move the actuators too, so it takes a read-back to tell"] * 2
