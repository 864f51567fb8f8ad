"""Measured disturbances in the simulated plant, against closed forms."""

import csv

import numpy as np
import pytest

from mimoloop import InputError
from mimoloop.sim import NonlinearPlant, judge, play, save_traces, simulate
from support.loops import lags, make_controller, make_loop, scenario

TANK = NonlinearPlant(
    derivative=lambda x, u, d: [u[0] + 3 * d[1] - x[0] / 2],
    measure=lambda x: x,
    state=[24.0],
    measurements=["y1"],
    actuators={"u1": 0.0},
    loads={"other": 0.0, "d": 4.0},
)


def upset(*events, expect=(), **keys):
    keys = {"disturbance_model": lags([[6.0]], 2.0, 0.73)} | keys
    scenarios = scenario(6, {"at": 1, "load": {"d": 0.5}}, *events, **dict(expect))
    disturbances = [{"name": "d", "nominal": 4}]
    return make_loop(lags([[2.0]], 2.0), disturbances=disturbances, scenarios=scenarios, **keys)


def lag(time, start, time_constant):
    return -np.expm1(-np.maximum(time - start, 0) / time_constant)


def test_it_acts_through_its_model_in_every_corner_and_is_read_at_once(tmp_path):
    loop = upset(uncertainty={"actuator_gain": 0.3, "extra_delay": 1})
    trace = simulate(loop, make_controller(loop), corner=2)
    np.testing.assert_allclose(trace.measurements[:, 0], 3 * lag(trace.time, 1.73, 2), atol=1e-12)
    assert trace.disturbance_readings[:, 0].tolist() == [4.0] * 10 + [4.5] * 51
    save_traces([trace], tmp_path / "t.csv")
    assert [*csv.DictReader((tmp_path / "t.csv").read_text().splitlines())][10]["d"] == "4.5"


def test_its_sensor_has_flaws_and_faults():
    frozen = {"at": 3, "frozen": "d"}
    loop = upset(frozen, simulation={"sensor_lag": {"d": 1}, "quantisation": {"d": 0.01}})
    trace = simulate(loop, make_controller(loop))
    expected = np.round(4 + 0.5 * lag(np.minimum(trace.time, 2.9), 1, 1), 2)
    np.testing.assert_allclose(trace.disturbance_readings[:, 0], expected)
    noisy = simulate(loop := upset(simulation={"noise": {"d": 0.2}}), make_controller(loop))
    assert np.std(noisy.disturbance_readings - noisy.disturbances) == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("corner", [0, 1])
def test_a_nonlinear_models_load_supplies_the_model_also_for_other_plants(corner):
    others = {"plants": [{"name": "other"} | lags([[1.0]])]}
    loop = upset(disturbance_model=None, measurements=[{"nominal": 24}], uncertainty=others)
    trace = simulate(loop, make_controller(loop), corner=corner, model=TANK)
    np.testing.assert_allclose(trace.measurements[:, 0], 24 + 3 * lag(trace.time, 1, 2), atol=1e-4)
    assert trace.disturbance_readings[[0, -1], 0].tolist() == [4, 4.5]


def test_a_load_on_one_without_a_model_is_refused():
    loop = upset(disturbance_model=None)
    with pytest.raises(InputError, match=r"what the disturbance 'd' does.*\[disturbance_model\]"):
        simulate(loop, make_controller(loop))


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
async def test_it_is_fed_forward_and_fails_over_the_wire(protocol):
    expect = {"within": {"y1": [-0.2, 0.2]}, "alarms": {"d": "lost"}, "trips": False}
    loop = upset({"at": 4, "bad": "d"}, expect=expect, max_bad_cycles=20)
    loop = loop if protocol == "opcua" else upset(expect=expect | {"alarms": {}}, max_bad_cycles=20)
    path = {"source": "d", "samples": [0, 6, 7], "moves": [[0, 0, -3]]}
    gains = make_controller(loop, format=3, feedforward=[path])
    trace = await play(loop, gains, protocol=protocol, speed=0.5)
    assert trace.overruns or not judge(trace).failures
    assert (trace.actuators[-1, 0], trace.trip_time) == (-1.5, None)
