"""Each example of the manual's page on control structures, put into a small plant and run."""

import re
import tomllib

import numpy as np
import pytest

from mimoloop import InputError, Reading, Sample, parse_loop
from mimoloop.runtime import Supervisor
from mimoloop.sim import simulate
from mimoloop.tuner import tune
from support.loops import element, lags, make_controller, scenario
from support.manual import PAGES

BLOCKS = re.findall(r"^```toml\n(.*?)^```", PAGES["structures.md"].read_text(), re.S | re.M)


def loop_of(word, measurements, actuators, plant, *events, duration=1500):
    """With the one example that has this word. Every signal rests at 50."""
    (lines,) = (tomllib.loads(block) for block in BLOCKS if word in block)
    data = {"format": 1, "time_unit": "min", "sample_time": 0.5, "tune": {"method": "iae"}} | lines
    for group, names, more in (
        ("measurements", measurements, {}),
        ("actuators", actuators, {"min": 0, "max": 100}),
    ):
        given = {each["name"]: each for each in lines.get(group, ())}
        assert given.keys() <= set(names.split())
        usual = {"nominal": 50, "scale": 5} | more
        data[group] = [usual | {"name": name} | given.get(name, {}) for name in names.split()]
    return parse_loop(data | {"plant": plant, "scenarios": scenario(duration, *events)})


def played(*given, **keys):
    loop = loop_of(*given, **keys)
    trace = simulate(loop, tune(loop).controller)
    assert trace.trip_time is None
    return trace


def test_cascade():
    local = {"at": 10, "local": {"reflux": 30}, "duration": 100}
    trace = played("in_cascade", "top", "reflux", lags([[1.0]], 10, 1), local, duration=300)
    reflux = trace.actuators[:, 0]
    np.testing.assert_allclose(reflux[21:221], 30)
    assert ("reflux", "cascade") in trace.alarms
    assert trace.measurements[:, 0].max() < 51
    assert reflux[-1] == pytest.approx(50, abs=0.01)


def test_an_analyser():
    step = {"at": 0, "step": {"impurity": 5}}
    trace = played("update_every", "impurity", "reflux", lags([[1.0]], 25, 7), step, duration=300)
    moves = trace.time[1:][np.abs(np.diff(trace.actuators[:, 0])) > 1e-9]
    assert len(moves) > 10
    assert not np.any(moves[moves > 10] % 10)
    assert trace.measurements[-1, 0] == pytest.approx(55, abs=0.01)


def test_override():
    trace = played('"pressure"', "flow pressure", "valve", lags([[1.0], [0.5]], 5, 1))
    np.testing.assert_allclose(trace.measurements[-1], [70, 60], atol=0.01)


@pytest.mark.parametrize(("load", "rest"), [(-10, [10, 0]), (10, [0, 10])])
def test_split_range(load, rest):
    upset = {"at": 10, "load": {"temperature": load}}
    trace = played('"water"', "temperature", "steam water", lags([[1.0, -1.0]], 10, 1), upset)
    np.testing.assert_allclose(trace.actuators[-1], rest, atol=0.01)


def test_mid_ranging():
    plant = {"gain": [[0.3, 1.0]], "time_constant": [[1, 15]], "delay": [[0.5, 4]]}
    trace = played('"small"', "flow", "small large", plant, {"at": 10, "load": {"flow": -5}})
    assert trace.actuators[:40, 0].max() > 57
    np.testing.assert_allclose(trace.actuators[-1], [50, 55], atol=0.01)


def test_pushing_throughput():
    plant = lags([[-0.5, 1.0], [0.2, 0.6]], 5, 1)
    trace = played('"tubes"', "outlet tubes", "feed fuel", plant)
    np.testing.assert_allclose(trace.measurements[-1], [50, 60], atol=0.01)
    np.testing.assert_allclose(trace.actuators[-1], [70, 60], atol=0.05)


@pytest.mark.parametrize(("surge", "highest"), [(-4, (55, 70)), (-25, (80, 86))])
def test_an_averaging_level(surge, highest):
    """Without its limit, the larger surge would take it beyond 100."""
    drum = {"elements": [[element([-0.1], [1, 0], 0.5)]]}
    trace = played('"level"', "level", "outflow", drum, {"at": 10, "load": {"outflow": surge}})
    assert highest[0] < trace.measurements.max() < highest[1]
    assert trace.measurements[-1, 0] == pytest.approx(50, abs=0.1)
    if surge == -4:
        assert np.abs(np.diff(trace.actuators[:, 0])).max() < 0.1
        assert (trace.measurements.max() - 50) * 25 / 4 > 50


@pytest.mark.parametrize(("actuator", "rest"), [("air_to_fuel", 19), ("heater", 52)])
def test_a_ratio_and_a_duty_are_ordinary_actuators(actuator, rest):
    step = {"at": 0, "step": {"y": 2}}
    trace = played(f'"{actuator}"', "y", actuator, lags([[1.0]], 10, 1), step, duration=200)
    assert trace.actuators[-1, 0] == pytest.approx(rest, abs=0.01)


def test_a_programme_from_the_plc_is_ramped():
    loop = loop_of("setpoint_tag", "temperature", "heater", lags([[1.0]]))
    supervisor, ramp = Supervisor(loop, make_controller(loop, ki=[[0.1]]), auto=True), []
    values = {"temperature": 50, "temperature.setpoint": 53, "heater": 50}
    for sample in range(5):
        supervisor.decide(Sample({name: Reading(x) for name, x in values.items()}), sample / 2)
        supervisor.signal(), supervisor.conclude()
        ramp += [*supervisor.working_setpoints]
    assert ramp == [50, 51, 52, 53, 53]


@pytest.mark.parametrize("key", ["ratio", "pwm", "split", "split_range", "pwm_period", "selector"])
@pytest.mark.parametrize("table", ["", "measurements", "actuators"])
def test_a_key_for_a_structure_points_to_the_page(key, table):
    data = {"format": 1, "time_unit": "s", "sample_time": 1}
    data |= {"measurements": [{"name": "y"}], "actuators": [{"name": "u"}]}
    (data[table][0] if table else data)[key] = 1
    with pytest.raises(InputError, match=r"unknown key.*docs/structures\.md"):
        parse_loop(data)


@pytest.mark.parametrize(("key", "meant"), [("cascades", "cascade"), ("raet", "rate")])
def test_a_slip_of_the_pen_does_not(key, meant):
    data = {"format": 1, "time_unit": "s", "sample_time": 1, "measurements": [{"name": "y"}]}
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        parse_loop(data | {"actuators": [{"name": "u", key: 1}]})
