"""`identify` and `health` on a loop with an analyser and a slave."""

from dataclasses import replace

import numpy as np
import pytest

from mimoloop.runtime import export_recording, save_step_test
from mimoloop.sim import simulate_step_test
from mimoloop.tuner import tune
from mimoloop.tuner.health import assess, assess_recording
from mimoloop.tuner.identification import identify, read_record
from support.loops import make_loop, node
from support.recordings import ordinary_day, record_run

PLANT = {
    "gain": [[-0.1, 0.05], [-0.03, -0.1]],
    "time_constant": [[25, 20], [5, 4]],
    "delay": [[7, 7], [0.5, 0.5]],
}
NAMES = ["u1", "u2"], ["y1", "y2"]


def column(y1=(), **keys):
    cascade = {key: node(key) for key in ("in_cascade", "limited_high", "working_setpoint")}
    valve = {"scale": 5, "min": -50, "max": 50, "safe": "hold"}
    return make_loop(
        PLANT,
        time_unit="min",
        sample_time=0.5,
        measurements=[{"scale": 0.5, "update_every": 10} | dict(y1), {"scale": 0.5}],
        actuators=[valve | {"cascade": cascade}, valve],
        tune={"method": "iae"},
        uncertainty={"actuator_gain": 0.2},
        simulation={"noise": {"y1": 0.005, "y2": 0.005}} | keys,
    )


@pytest.fixture(scope="module")
def controller():
    return tune(column()).controller


@pytest.mark.parametrize("on_the_way", [0, 0.002], ids=["exact", "with noise on the wire"])
def test_the_model_has_the_analysis_but_not_the_hold(on_the_way, tmp_path):
    loop = column({"new_value": node("new")} if on_the_way else {})
    test = simulate_step_test(loop)
    noise = np.random.default_rng(0).normal(0, on_the_way, test.measurements.shape)
    save_step_test(replace(test, measurements=test.measurements + noise), tmp_path / "test.csv")
    record = read_record(tmp_path / "test.csv", *NAMES, loop=loop)
    assert set(record.time[np.isfinite(record.outputs["y1"])].round(6) % 10) <= {0}
    found = (model := identify(record)).outputs["y1"].elements["u1"]
    assert model.extra_delay < 2
    assert found.delay.value == pytest.approx(7, abs=0.7)
    assert (found.gain.value, found.lags[0].value) == pytest.approx((-0.1, 25), rel=0.05)


def test_without_the_loop_file_the_hold_is_pointed_out(tmp_path):
    save_step_test(simulate_step_test(column()), tmp_path / "test.csv")
    model = identify(read_record(tmp_path / "test.csv", *NAMES))
    assert [text for text in model.warnings if "changes only every" in text] == [
        "y1 changes only every 10 min, and that wait counts as dead time here: if it is an "
        "analyser, give it `update_every`, and use --loop"
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("error", "found"), [(0, []), (0.6, ["u1→y1"])])
def test_health_finds_a_changed_gain_and_nothing_else(controller, error, found, seed, tmp_path):
    loop = column(gain_error={"u1": error}, seed=seed)
    day = ordinary_day(loop, seed, 6000, {"y1": 0.5, "y2": 0.5}, {}, moves=6)
    health = assess_recording(loop, record_run(loop, controller, tmp_path, 6000, day))
    signals = [each.signal.replace(" ", "") for each in health.findings]
    assert [each for each in signals if each != "u1→y2" or not error] == found


def test_without_the_loop_file_health_finds_the_hold_by_itself(controller, tmp_path):
    day = ordinary_day(loop := column(), 0, 6000, {"y1": 0.5, "y2": 0.5}, {}, moves=6)
    export_recording(
        record_run(loop, controller, tmp_path / "state", 6000, day), tmp_path / "a.csv"
    )
    health = assess(read_record(tmp_path / "a.csv", *NAMES))
    assert not health.findings
    assert (
        "y1 changes only every 10 min, so each of its values is used once" in health.record.warnings
    )


def test_health_tells_of_a_slave_in_local_and_of_one_that_is_limited(controller, tmp_path):
    def each(sample, supervisor, plant):
        plant.slaves["u1"].local = [-3.0] * (500 <= sample < 1000)
        plant.slaves["u1"].reach = [(-50, 2)]
        if sample == 1500:
            supervisor.set_setpoint("y1", -1)

    folder = record_run(loop := column(), controller, tmp_path / "state", 3000, each)
    export_recording(folder, tmp_path / "all.csv")
    exported = assess(read_record(tmp_path / "all.csv", *NAMES, loop=loop), loop)
    for health in (assess_recording(loop, folder), exported):
        out, limited = (each.summary for each in health.findings)
        assert out == "the loop is out of auto for 17 % of the time: local for 4.17 h"
        assert limited.startswith("the slave of u1 is at its upper limit for ")
