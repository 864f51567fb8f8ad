"""support/models/motor.c, which logs and cannot be reset. It has a gain of 4 and a lag of 12 s."""

import numpy as np
import pytest

from mimoloop import InputError, parse_loop
from mimoloop.sim import accept, simulate
from mimoloop.tuner.linear_plants import model_warnings, with_plants
from support.fmus import motor_fmu
from support.loops import make_controller, scenario

FIXED = 'fixedInternalStepSize="{}"'.format


@pytest.fixture
def motor(motor_library, tmp_path):
    def loop(version, fmu=(), load="brake", speed=8, size=0.5, keys=(), **simulation):
        path = motor_fmu(motor_library, tmp_path / "motor.fmu", version, **dict(fmu))
        events = {"at": 0, "load": {load: size}}
        return parse_loop(
            {
                "format": 1,
                "time_unit": "s",
                "sample_time": 0.5,
                "measurements": [{"name": "speed", "nominal": speed}],
                "actuators": [{"name": "torque", "nominal": speed / 4, "min": -20, "max": 20}],
                "simulation": {"model": str(path)} | simulation,
                "scenarios": scenario(20, events, within={"speed": [speed - 0.1, speed + 0.1]}),
            }
            | dict(keys)
        )

    return loop


def assert_brakes(loop, speed=8):
    trace = simulate(loop, make_controller(loop))
    expected = speed - 2 * (1 - np.exp(-trace.time / 12))
    assert trace.measurements[:, 0] == pytest.approx(expected, abs=1e-4)
    assert not trace.notes


def assert_linearised(loop):
    loop, s = with_plants(loop), 1j * np.geomspace(1e-3, 1, 5)
    assert loop.local_model.how == "linearised from motor.fmu"
    assert loop.plant.steady_gain.item() == pytest.approx(4)
    assert loop.plant.response(s)[:, 0, 0] == pytest.approx(4 / (12 * s + 1), rel=1e-6)


@pytest.mark.parametrize(
    ("version", "load", "speed"), [(2, "brake", 8), (3, "brake", 0), (3, "drive.brake", 8)]
)
def test_a_load_acts_by_any_of_its_names_and_the_angle_is_left_out(motor, version, load, speed):
    loop = motor(version, load=load, speed=speed)
    assert_brakes(loop, speed)
    assert_linearised(loop)


def test_aliases_serve_for_an_actuator_and_for_a_start_value(motor):
    loop = motor(3, variables={"torque": "drive.torque"}, parameters={"drive.brake": 0.25})
    assert with_plants(loop).local_model.rest["torque"] == pytest.approx(2.25)
    assert_brakes(loop)


@pytest.mark.long
def test_accept_fails_under_a_load_that_acts_and_warns_of_one_that_does_not(motor):
    braked, lit = (motor(3, load=name) for name in ("brake", "lamp"))
    failed, passed = (accept(loop, make_controller(loop)) for loop in (braked, lit))
    assert (failed.status, failed.notes) == ("failed", ())
    assert "the load on lamp moves nothing" in passed.notes[0]


@pytest.mark.long
def test_an_angle_that_acts_stays_in_the_design_model(motor):
    loop, s = with_plants(motor(2, speed=0, parameters={"cogging": 0.6})), np.array([0.1j, 1j])
    expected = s / (3 * s**2 + s / 4 + 0.6)
    assert loop.plant.response(s)[:, 0, 0] == pytest.approx(expected, rel=1e-6)


def test_what_it_logs_is_in_the_message_with_its_arguments(motor):
    loop = motor(2, size=-100)
    note = simulate(loop, make_controller(loop)).notes[0]
    assert note.endswith("last said: it bursts above 50 rad/s")


@pytest.mark.parametrize(
    ("version", "fmu", "simulation"),
    [
        (3, {"solver": FIXED(0.1)}, {}),
        (2, {"preferred": 0.1}, {}),
        *(
            pytest.param(*each, marks=pytest.mark.long)
            for each in [
                (3, {"solver": FIXED(0.1)}, {"max_step": 0.25}),
                (3, {"solver": FIXED(0.1), "varies": False}, {"max_step": 0.25}),
                (3, {"preferred": 0.1}, {}),
                (2, {"preferred": 0.1}, {"max_step": 0.25}),
                (2, {"preferred": 0.1, "varies": False}, {"max_step": 0.25}),
                (2, {}, {"max_step": 0.1}),
            ]
        ),
    ],
)
def test_a_fixed_step_is_kept_whatever_cuts_a_sample(motor, version, fmu, simulation):
    cuts = {"input_delay": {"torque": 0.13}, "valve_lag": {"torque": 1}}
    loop = motor(version, fmu, parameters={"tick": 0.1}, **cuts, **simulation)
    assert_brakes(loop)
    assert with_plants(loop).plant.steady_gain.item() == pytest.approx(4)
    assert model_warnings(with_plants(loop)) == []


@pytest.mark.long
@pytest.mark.parametrize("lenient", [0, 1])
def test_a_fixed_step_that_does_not_fit_the_loop_is_warned_of(motor, lenient):
    parameters = {"tick": 0.03, "lenient": lenient}
    loop = motor(2, {"preferred": 0.03}, parameters=parameters, max_step=0.01)
    trace = simulate(loop, make_controller(loop))
    times = 0.03 * np.round(trace.time / 0.03)
    assert trace.measurements[:, 0] == pytest.approx(6 + 2 * np.exp(-times / 12), abs=1e-5)
    sample, longest = model_warnings(with_plants(loop))
    assert "fixed step of 0.03 s, so a simulated sample is up to 0.015 s early or late" in sample
    assert longest.startswith("`max_step` cannot be kept")


@pytest.mark.long
@pytest.mark.parametrize(("version", "fmu"), [(2, {"preferred": 2}), (3, {"solver": FIXED(2)})])
def test_a_stated_step_that_the_solver_does_not_have_is_not_kept(motor, version, fmu):
    assert_brakes(motor(version, fmu))


@pytest.mark.long
@pytest.mark.parametrize(
    ("version", "changes", "words"),
    [
        (2, {"parameters": {"tick": 0.1}}, "takes a step of 0.5 s, but refuses .* `max_step`"),
        (2, {"fmu": {"name": "engine"}}, r"lacks binaries/\w+/motor\..* has engine\."),
        (3, {"variables": {"speed": "phases"}}, "variables.speed: 'phases' is an array"),
        (3, {"variables": {"torque": "phases[1]"}}, "variables.torque: 'phases' is an array"),
        (3, {"parameters": {"phases": 1}}, "parameters.phases: 'phases' is an array"),
        (3, {"load": "phases"}, r"scenarios\[test\].events: 'phases' is an array"),
        (2, {"variables": {"speed": "phases"}}, r"array.* Name one element, as 'phases\[1\]'"),
        (3, {"variables": {"torque": "gear"}}, "'gear' has the type Int32"),
        (3, {"variables": {"push": "drive.torque"}}, "'torque' is driven twice, since 'drive"),
        (3, {"parameters": {"brake": 1, "drive.brake": 2}}, "'brake' is set twice"),
        (3, {"keys": {"disturbances": [{"name": "drive.brake"}]}}, "'brake' is driven twice"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(motor, version, changes, words):
    with pytest.raises(InputError, match=words):
        with_plants(motor(version, **changes))
