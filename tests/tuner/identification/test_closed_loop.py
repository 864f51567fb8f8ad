"""Data from a loop in auto, and data that hold no model."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mimoloop import DesignError, load_loop
from mimoloop.tuner.identification import Record, identify, read_record, save_model
from mimoloop.tuner.identification.instability import growth_in
from support.closed_loops import (
    FLOW,
    LEVEL,
    WOOD_BERRY,
    Rig,
    column_test,
    run,
    step_pattern,
    wandering,
)
from support.commands import mimoloop
from support.experiments import disturbance, truths

WEEK = Path(os.environ.get("LOOP_DATA", "loop-data"), "flow_loop_week.csv")


def flow(seed, steps, upset):
    random, setpoints = np.random.default_rng(seed), step_pattern(FLOW, steps, repeats=5)
    return run(FLOW, setpoints, random, wandering(FLOW, random, len(setpoints), upset))


def gain(record):
    return identify(record).outputs["y1"].elements["u1"].gain


@pytest.mark.parametrize("feed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_columns_gains_come_within_15_per_cent_under_two_pi_loops(feed):
    found = list(truths(WOOD_BERRY.loop(), identify(column_test(0, feed))))
    gains = [estimate.value / truth for kind, estimate, truth in found if kind == "gain"]
    assert gains == pytest.approx([1] * 4, abs=0.15)
    assert sum(estimate.low <= truth <= estimate.high for _, estimate, truth in found) >= 10


@pytest.mark.long
def test_feedback_does_not_bias_the_gain_and_its_interval_holds():
    records = [flow(seed, steps=1, upset=0.5) for seed in range(24)]
    gains = list(map(gain, records))
    assert np.mean([each.value for each in gains]) == pytest.approx(2, rel=0.04)
    assert sum(each.low <= 2 <= each.high for each in gains) >= 20
    plain = [np.cov(r.inputs["u1"], r.outputs["y1"])[0] for r in records]
    assert np.mean([both / own for own, both in plain]) < 1.6  # so there is a bias to be free of


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_that_only_answers_its_loads_gives_no_model(seed, named):
    record = flow(seed, steps=0, upset=0.5)
    with pytest.raises(DesignError, match=r"no model is written.*steptest"):
        identify(record if named else replace(record, setpoints={}))


@pytest.mark.parametrize("seed", range(3))
def test_signals_that_only_wander_side_by_side_give_no_model(seed):
    random = np.random.default_rng(seed)
    valve, level = np.repeat(random.normal(size=20), 50), disturbance(random, 1000, 1, 300)
    with pytest.raises(DesignError, match="no model is written"):
        identify(Record(time=np.arange(1000.0), inputs={"u": valve}, outputs={"y": level}))


def test_a_new_operating_point_leaves_a_running_loop_its_set_point(tmp_path):
    path, record = tmp_path / "loop.toml", flow(0, steps=1, upset=0)
    save_model(identify(record), path)
    before = load_loop(path).measurements[0].initial_setpoint
    higher = {key: {"y1": getattr(record, key)["y1"] + 5} for key in ("outputs", "setpoints")}
    (signal,) = save_model(identify(replace(record, **higher)), path).measurements
    assert (signal.nominal, signal.initial_setpoint) == (5, before)


def test_the_command_takes_the_set_points_and_writes_only_the_report_without_a_model(tmp_path):
    data, loop = tmp_path / "data.csv", tmp_path / "loop.toml"
    for steps, code in ((0, 1), (1, 0)):
        record = flow(0, steps, upset=0.3)
        table = [record.time, record.inputs["u1"], record.outputs["y1"], record.setpoints["y1"]]
        np.savetxt(data, np.transpose(table), delimiter=",", header="time,OP,PV,SP", comments="")
        result = mimoloop(
            *("identify", data, "--inputs=OP", "--outputs=PV", "--setpoints=SP", "-o", loop),
            *("--report", report := tmp_path / f"{steps}.html"),
        )
        assert "<img" in report.read_text()
        assert ("never moves in auto" in report.read_text()) == (code == 1)
        assert (result.returncode, loop.exists()) == (code, code == 0), result.stderr
    assert load_loop(loop).plant.steady_gain.item() == pytest.approx(2, rel=0.15)


@pytest.mark.skipif(not WEEK.exists(), reason="LOOP_DATA names no folder of industrial records")
def test_a_week_of_a_real_flow_loop_gives_no_model():
    with pytest.raises(DesignError, match="no model is written"):
        identify(read_record(WEEK, ["FV_211"], ["FT_211"]))


@pytest.mark.parametrize("seed", range(2))
def test_one_step_of_a_level_is_not_taken_for_a_cold_start_behind_a_long_dead_time(seed):
    record = run(LEVEL, (np.arange(1500) > 400)[:, None] * 1.0, np.random.default_rng(seed))
    (element,) = (
        identify(replace(record, inputs={"u1": record.inputs["u1"] + 50}))
        .outputs["y1"]
        .elements.values()
    )
    assert element.integrates
    assert (element.gain.value, element.delay.value) == pytest.approx((-0.01, 4), rel=0.25)


def test_a_set_point_that_only_creeps_gets_a_warning():
    setpoints = np.interp(np.arange(3000), [0, 1000, 3000], [0, 5, -5])[:, None]
    warnings = identify(run(FLOW, setpoints, np.random.default_rng(0))).warnings
    assert any("the set point of y1 only creeps" in each for each in warnings)
    assert not identify(flow(0, steps=1, upset=0)).warnings


def test_a_loop_that_starts_away_from_its_set_point_gives_the_same_gains():
    random, setpoints = np.random.default_rng(0), np.add(step_pattern(WOOD_BERRY), [3, 0])
    found = truths(WOOD_BERRY.loop(), identify(run(WOOD_BERRY, setpoints, random)))
    gains = [estimate.value / truth for kind, estimate, truth in found if kind == "gain"]
    assert gains == pytest.approx([1] * 4, abs=0.05)


# A lag of −50 is a pole at +0.02.
RUNAWAY = Rig([[-1.0]], [[-50]], [[2]], [5.0], [40], 1, 200)
PARTLY = Rig(
    [[-1.0, 0.3], [0.2, 1]], [[-50, 20], [30, 25]], [[2, 4], [5, 2]], [5, 2], [40, 25], 1, 200
)


def stepped(rig, seed, upset):
    random, setpoints = np.random.default_rng(seed), step_pattern(rig, repeats=2)
    return run(rig, setpoints, random, wandering(rig, random, len(setpoints), upset))


@pytest.mark.parametrize("rig", [RUNAWAY, PARTLY])
@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_plants_pole_is_found(rig, seed):
    assert growth_in(stepped(rig, seed, 0.05)) == (pytest.approx(0.02, rel=0.15), True)


@pytest.mark.parametrize("rig", [FLOW, LEVEL, WOOD_BERRY])
def test_a_stable_plant_and_a_level_are_not_called_unstable(rig):
    assert not any(growth_in(stepped(rig, seed, 0.3)) for seed in range(8))


def test_an_unstable_plant_gives_no_model():
    with pytest.raises(DesignError, match=r"is unstable: it has a pole near \+0.0(19|2).*no model"):
        identify(stepped(RUNAWAY, 0, 0.05))
