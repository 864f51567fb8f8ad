"""FMUs from OpenModelica and PythonFMU, against the same equations in Python and in closed form."""

import json
import os
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mimoloop import InputError, parse_loop
from mimoloop.config.tables.uncertainty import Uncertainty
from mimoloop.sim import NonlinearPlant, accept, simulate, simulate_step_test
from mimoloop.tuner import tune
from mimoloop.tuner.linear_plants import with_plants
from support.commands import mimoloop
from support.fmus import level_keys, written
from support.loops import make_controller, scenario

NAMES_3 = {"variables": {"level": "h", "inflow": "q"}}
LEVEL = NonlinearPlant(
    derivative=lambda x, u, d: [(u[0] - 0.05 * np.sqrt(x[0])) / 2],
    measure=lambda x: x,
    state=[1.0],
    measurements=["level"],
    actuators={"inflow": 0.05},
    input_delay={"inflow": 1.5},
)
HEATED = NonlinearPlant(
    derivative=lambda x, u, d: [
        (u[0] - 0.05 * np.sqrt(x[0])) / 3,
        (u[0] * (d[0] - x[1]) + u[1] / 4186) / (3 * x[0]),
    ],
    measure=lambda x: x,
    state=[1.0, 22.0],
    measurements=["level", "temperature"],
    actuators={"inflow": 0.05, "heat": 500},
    loads={"inlet": 20},
)
FLAWS = {
    "valve_lag": {"inflow": 3.0},
    "sensor_lag": {"level": 1.5},
    "extra_delay": {"inflow": 2.6},
    "gain_error": {"inflow": 0.1},
    "noise": {"level": 0.002},
}


def lag(gain, time_constant, delay=0.0):
    return lambda s: gain * np.exp(-delay * s) / (time_constant * s + 1)


def assert_responds(plant, expected, tolerance):
    s = 1j * np.geomspace(1e-4, 0.2, 12)
    assert plant.response(s)[:, 0, 0] == pytest.approx(expected(s), rel=tolerance)


@pytest.mark.parametrize(("version", "names"), [(2, {}), (3, NAMES_3)])
def test_a_corner_with_flaws_runs_as_the_same_equations_in_python(python_fmu, version, names):
    keys = level_keys(python_fmu(version), **names, **FLAWS, input_delay={"inflow": 1.5})
    keys["measurements"][0]["setpoint"] = 0.8
    loop = parse_loop(keys | {"uncertainty": {"actuator_gain": 0.2, "extra_delay": 1.3}})
    controller = make_controller(loop, kp=[[0.1]], ki=[[0.002]])
    own, python = (simulate(loop, controller, corner=2, model=each) for each in (None, LEVEL))
    assert np.ptp(python.measurements) > 0.5
    assert own.readings == pytest.approx(python.readings, abs=2e-3)
    assert own.actuators == pytest.approx(python.actuators, abs=2e-4)


@pytest.mark.parametrize(
    ("version", "names", "how", "tolerance"),
    [(2, {}, "identified", 0.01), (3, NAMES_3, "linearised", 1e-6)],
)
def test_the_design_model_is_the_closed_form(python_fmu, version, names, how, tolerance):
    keys = level_keys(
        python_fmu(version), **names, parameters={"area": 3}, input_delay={"inflow": 5}
    )
    keys["measurements"][0]["nominal"] = 2.25
    loop = with_plants(parse_loop(keys))
    assert loop.local_model.how.startswith(how)
    assert loop.local_model.rest["inflow"] == pytest.approx(0.075, rel=1e-3)
    assert_responds(loop.plant, lag(60, 180, 5), tolerance)


@pytest.mark.long
def test_its_time_is_in_seconds_whatever_the_loops_unit(python_fmu):
    keys = level_keys(python_fmu(3), **NAMES_3) | {"time_unit": "min", "sample_time": "2 s"}
    loop = parse_loop(keys | {"steptest": {"hold": 2, "size": {"inflow": 1e-4}}})
    assert with_plants(loop).plant.poles == pytest.approx([-60 / 80])
    test = simulate_step_test(loop)
    rise = (
        np.interp(1 + 81 / 60, test.time, test.measurements[:, 0]) - 1
    )  # one lag, and half a sample
    assert rise == pytest.approx(40e-4 * (1 - np.exp(-1)), rel=0.02)


@pytest.mark.long
def test_an_euler_step_that_is_too_long_is_shortened(python_fmu):
    """With a lag of 0.8 s, one Euler step for each sample of 2 s would be unstable."""
    keys = level_keys(python_fmu(3), **NAMES_3, parameters={"area": 0.02})
    test = simulate_step_test(
        parse_loop(keys | {"steptest": {"hold": 20, "size": {"inflow": 1e-4}}})
    )
    moved = np.flatnonzero(np.diff(test.actuators[:, 0]))[0] + 1
    expected = 40e-4 * (1 - np.exp(-np.array([1, 3, 5]) / 0.8))
    assert test.measurements[moved + 1 :, 0][:3] - 1 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("simulation", "words"),
    [
        ({}, ["simulation.variables.level", "no real variable 'level'", "Use one of: h."]),
        ({"variables": {"level": "h", "inflow": "h"}}, ["variables.inflow", "no real input 'h'"]),
        (NAMES_3 | {"parameters": {"aera": 1}}, ["parameters.aera", "Did you mean 'area'?"]),
        (NAMES_3 | {"parameters": {"area": "big"}}, ["parameters.area", "its type, Float64"]),
    ],
)
@pytest.mark.long
def test_a_name_that_the_fmu_lacks_is_refused(python_fmu, simulation, words):
    with pytest.raises(InputError) as error:
        with_plants(parse_loop(level_keys(python_fmu(3), **simulation)))
    assert all(each in str(error.value) for each in words), error.value


def repacked(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            if (entry := change(name, old.read(name))) is not None:
                new.writestr(*entry)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda n, data: None if "linux" in n else (n, data),
            "another platform: it has code for win64",
        ),
        (lambda n, data: (n, b"junk" if n.endswith(".so") else data), "cannot be started"),
        (
            lambda n, data: (n, data[:200] if n.endswith(".xml") else data),
            "no FMU, or a damaged one",
        ),
        (
            lambda n, data: (n, data.replace(b"CoSimulation", b"ModelExchange")),
            "for model exchange alone",
        ),
    ],
)
@pytest.mark.long
def test_an_fmu_that_cannot_run_here_says_why(python_fmu, tmp_path, change, words):
    repacked(python_fmu(2), tmp_path / "odd.fmu", change)
    result = mimoloop("check", written(tmp_path, level_keys("odd.fmu")))
    assert result.returncode == 2
    assert "odd.fmu" in result.stderr
    assert words in result.stderr


@pytest.mark.long
@pytest.mark.parametrize("over", [None, "modbus"])
@pytest.mark.parametrize(("fault", "words"), [("crash", "crashed"), ("hang", "hung for 3 s")])
def test_a_crash_or_a_hang_ends_accept_with_its_cause(python_fmu, fault, words, over):
    loop = parse_loop(level_keys(python_fmu(2), parameters={"fault": fault}, timeout_seconds=3))
    controller = make_controller(loop, kp=[[0.1]], ki=[[0.002]])
    with pytest.raises(InputError, match=f"Vessel.fmu: the model {words}"):
        accept(replace(loop, uncertainty=Uncertainty(actuator_gain=0.1)), controller, protocol=over)
    left = Path(tempfile.gettempdir()).glob(f"mimoloop-model-{loop.model_file.reading[:12]}-*")
    assert [each.name.split("-")[3] for each in left] == [str(os.getpid())]
    assert accept(parse_loop(level_keys(python_fmu(2))), controller).passed


@pytest.mark.long
def test_a_step_that_it_refuses_fails_the_run_with_the_cause(python_fmu):
    loop = parse_loop(level_keys(python_fmu(2), parameters={"fault": "refuse"}))
    trace = simulate(loop, make_controller(loop, kp=[[0.1]], ki=[[0.002]]))
    assert trace.ends_tripped
    assert "broke down: Vessel.fmu: fmi2DoStep failed" in trace.notes[0]


@pytest.mark.long
def test_an_opaque_fmu_is_scheduled_and_fed_forward(python_fmu):
    keys = level_keys(python_fmu(2)) | {"schedule": {"on": "level", "at": [1, 2.25]}}
    keys["scenarios"] = scenario(200, {"at": 0, "load": {"leak": 0.01}}, iae=0.1)
    loop = parse_loop(keys | {"disturbances": [{"name": "leak", "scale": 0.01}]})
    for value, local in with_plants(loop).schedule.models.items():
        assert_responds(local.plant, lag(40 * value**0.5, 80 * value**0.5), 0.01)
        assert_responds(local.loads, lag(-40 * value**0.5, 80 * value**0.5), 0.01)
    controller = tune(loop).controller
    assert [each.feedforward[0].moves[0, -1] for each in controller.points] == pytest.approx(
        [1, 1], abs=0.05
    )
    result = accept(loop, controller)
    result.assert_passed()
    assert "no linear loop was checked" in result.notes[0]


@pytest.mark.long
def test_an_input_that_answers_long_after_the_others_is_waited_for(python_fmu):
    keys = level_keys(python_fmu(2), parameters={"pipe": 1000})
    loop = with_plants(parse_loop(keys | {"disturbances": [{"name": "leak", "scale": 0.01}]}))
    assert_responds(loop.local_model.loads, lag(-40, 80, 1000), 0.02)


def heated_keys(model):
    events = [
        {"at": 0, "step": {"level": 0.4, "temperature": 1}},
        {"at": 300, "load": {"inlet": -1}},
    ]
    return level_keys(model, parameters={"area": 3}) | {
        "measurements": [
            {"name": "level", "nominal": 1.2, "scale": 0.5},
            {"name": "temperature", "unit": "°C", "nominal": 23},
        ],
        "actuators": [
            {"name": "inflow", "unit": "l/s", "min": 0, "max": 0.2, "scale": 0.02},
            {"name": "heat", "min": 0, "max": 3000, "scale": 200},
        ],
        "uncertainty": {"actuator_gain": 0.1, "extra_delay": 2},
        "scenarios": [{"name": "both", "duration": 600, "events": events, "expect": {"iae": 60}}],
    }


@pytest.mark.long
def test_openmodelica_agrees_with_python_in_every_command(modelica, tmp_path):
    path, gains = written(tmp_path, heated_keys(modelica("Heated"))), tmp_path / "c.json"
    checked = json.loads(mimoloop("check", path, "--json").stdout)
    flow = 0.05 * 1.2**0.5
    expected = [[40 * 1.2**0.5, 0], [-3 / flow, 1 / (4186 * flow)]]
    assert checked["model"]["how"] == "linearised from Heated.fmu"
    assert np.array(checked["steady_gain"]) == pytest.approx(np.array(expected), rel=1e-5, abs=1e-9)
    assert [each.split()[0] for each in checked["warnings"]] == ["inflow"]  # l/s against m3/s

    assert mimoloop("tune", path, "-o", gains, "--method", "spec").returncode == 0
    assert mimoloop("steptest", path, "--simulate", "-o", tmp_path / "test.csv").returncode == 0
    loop = parse_loop(heated_keys(modelica("Heated")))
    controller = tune(loop).controller
    own, python = (simulate(loop, controller, corner=3, model=each) for each in (None, HEATED))
    assert own.measurements == pytest.approx(python.measurements, abs=0.01)
    assert own.iae == pytest.approx(python.iae, rel=0.01)

    keys = level_keys(modelica("Heated"), variables={"level": "wall", "inflow": "heat"})
    keys |= {"measurements": [{"name": "level"}], "actuators": [{"name": "inflow"}]}
    wall = with_plants(parse_loop(keys))
    assert_responds(wall.plant, lambda s: 0.01 + lag(1 / (4186 * 0.05), 40)(s), 1e-5)


@pytest.mark.long
def test_a_short_lag_beside_a_long_one_is_still_linearised(modelica):
    """Euler's error in the short one shows only in the output's move in each sample."""
    signals = {"measurements": [{"name": "y", "nominal": 4}], "actuators": [{"name": "u"}]}
    loop = parse_loop(level_keys(modelica("Slow")) | signals | {"scenarios": []})
    assert_responds(with_plants(loop).plant, lambda s: lag(4, 1e5)(s) / (2 * s + 1), 1e-4)


@pytest.mark.long
def test_a_dead_time_inside_an_fmu_is_not_lost(modelica):
    signals = {
        "measurements": [{"name": "outlet", "nominal": 90}],
        "actuators": [{"name": "steam"}],
    }
    loop = with_plants(parse_loop(level_keys(modelica("Piped")) | signals | {"scenarios": []}))
    assert "do not explain its step response" in loop.local_model.how
    assert_responds(loop.plant, lag(60, 30, 7.5), 0.02)
