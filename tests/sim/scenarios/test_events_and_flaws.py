"""Loads, faults and imperfect instruments, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.sim import NonlinearPlant, judge, save_traces, simulate
from support.loops import lags, make_controller, make_loop, scenario

# 2 / (3 s + 1) again, as equations.
LAG = NonlinearPlant(
    derivative=lambda x, u, d: (2 * u - x) / 3,
    measure=lambda x: x,
    state=[0.5],
    measurements=["y1"],
    actuators={"u1": 0.0},
    input_delay={"u1": 0.33},
)
BY_HAND = [{"at": 0, "mode": "manual"}, {"at": 0.9, "output": {"u1": 1.0}}]  # moves at 1.0


def run(*events, model=None, gains=(0.0, 0.0), duration=20, expect=(), actuator=(), **simulation):
    loop = make_loop(
        lags([[2.0]], 3.0, 0.33),
        actuators=[dict(actuator)],
        simulation=simulation,
        scenarios=scenario(duration, *events, **dict(expect)),
    )
    return simulate(loop, make_controller(loop, kp=[[gains[0]]], ki=[[gains[1]]]), model=model)


def response(time, start, *time_constants):
    """A unit step through different lags in series."""
    time, left = np.maximum(time - start, 0), 0
    for own in time_constants:
        others = [own / (own - other) for other in time_constants if other != own]
        left += np.prod(others) * np.exp(-time / own)
    return 1 - left


@pytest.mark.parametrize("model", [None, LAG], ids=["linear", "nonlinear"])
@settings(max_examples=8)
@given(st.floats(0, 1.5), st.floats(0.02, 0.6), st.floats(0.7, 2))
def test_lags_delay_and_gain_error_are_exact(model, delay, valve, sensor):
    flaws = {"valve_lag": {"u1": valve}, "extra_delay": {"u1": delay}, "gain_error": {"u1": 0.25}}
    trace = run(*BY_HAND, model=model, duration=8, sensor_lag={"y1": sensor}, **flaws)
    start = 1.0 + 0.33 + 0.05 + delay
    true, read = (2.5 * response(trace.time, start, 3, valve, *more) for more in ((), (sensor,)))
    np.testing.assert_allclose(trace.measurements[:, 0], true, atol=2e-5)
    np.testing.assert_allclose(trace.readings[:, 0], read, atol=2e-5)


@pytest.mark.parametrize("model", [None, LAG], ids=["linear", "nonlinear"])
def test_loads_on_an_actuator_and_on_a_measurement(model):
    trace = run(
        {"at": 1, "load": {"u1": 3}, "duration": 4}, {"at": 9, "load": {"y1": -1}}, model=model
    )
    expected = 6 * (response(trace.time, 1.38, 3) - response(trace.time, 5.38, 3)) - (
        trace.time > 9.05
    )
    np.testing.assert_allclose(trace.measurements[:, 0], expected, atol=2e-5)


def test_a_pulse_between_samples_is_judged_from_where_it_really_ends():
    trace = run({"at": 0.05, "load": {"y1": 1}, "duration": 0.25}, expect={"settling_time": 1})
    assert trace.time[trace.measurements[:, 0] > 0.5] == pytest.approx([0.2, 0.3])
    after = judge(trace).checks[1]
    assert (after.what, after.measured) == ("settling time of y1 after 0.3 s", pytest.approx(0.1))


def test_a_load_with_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="the load 'feed' is neither"):
        run({"at": 1, "load": {"feed": 3}})


def test_ramps_and_steps_add_up():
    trace = run({"at": 2, "ramp": {"y1": 4}, "duration": 8}, {"at": 5, "step": {"y1": -1}})
    expected = np.interp(trace.time, [2, 10], [0, 4]) - (trace.time > 4.99)
    np.testing.assert_allclose(trace.setpoints[:, 0], expected, atol=1e-11)


def test_noise_has_its_size_and_follows_its_seed():
    first, again, other = (run(duration=400, noise={"y1": 0.2}, seed=seed) for seed in (1, 1, 2))
    assert not first.measurements.any()
    assert first.readings.std() == pytest.approx(0.2, rel=0.05)
    np.testing.assert_array_equal(first.readings, again.readings)
    assert abs(np.corrcoef(first.readings.T, other.readings.T)[0, 1]) < 0.06


def test_quantisation_rounds_readings_and_commands(tmp_path):
    trace = run(*BY_HAND, duration=60, quantisation={"y1": 0.25, "u1": 0.3})
    assert trace.measurements[-1] == pytest.approx(2 * 0.9)
    np.testing.assert_array_equal(trace.readings, np.round(4 * trace.measurements) / 4)
    save_traces([trace], tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().startswith("time,y1,u1,y1.setpoint,y1.reading\n")


def test_a_sticking_valve_ignores_small_moves_and_makes_an_integrator_hunt():
    assert not run(*BY_HAND, stiction={"u1": 1.01}).measurements.any()
    assert run(*BY_HAND, duration=60, stiction={"u1": 0.99}).measurements[-1] == pytest.approx(2)
    step, options = {"at": 0, "step": {"y1": 1}}, {"gains": (0.5, 0.3), "duration": 200}
    judge(run(step, **options, expect={"settling_time": 20})).assert_passed()
    hunting = judge(run(step, **options, expect={"settling_time": 20}, stiction={"u1": 0.2}))
    assert hunting.failures[0].measured > 150


def test_a_quick_scan_is_dead_time_and_a_slow_one_holds_the_readings():
    quick = run(*BY_HAND, scan_time=0.04)
    np.testing.assert_allclose(quick.readings[:, 0], 2 * response(quick.time, 1.42, 3), atol=1e-9)
    slow = run(*BY_HAND, scan_time=0.4)  # the command waits for the scan at 1.2
    scans = 0.4 * np.floor(slow.time / 0.4 + 1e-9)
    np.testing.assert_allclose(slow.readings[:, 0], 2 * response(scans, 1.68, 3), atol=1e-9)


def test_a_stuck_valve_and_a_frozen_sensor_last_for_their_duration():
    stuck = run(*BY_HAND, {"at": 0, "stuck": "u1", "duration": 5})
    np.testing.assert_allclose(
        stuck.measurements[:, 0], 2 * response(stuck.time, 5.38, 3), atol=1e-9
    )
    frozen = run(*BY_HAND, {"at": 3, "frozen": "y1", "duration": 2})
    held = (frozen.time > 3.01) & (frozen.time < 5.01)
    np.testing.assert_array_equal(frozen.readings[held], frozen.measurements[30, 0])
    np.testing.assert_array_equal(frozen.readings[~held], frozen.measurements[~held])


@pytest.mark.parametrize("fault", [{"bad": "y1"}, {"link": "lost"}], ids=str)
def test_four_bad_cycles_are_ridden_out_and_five_trip(fault):
    def verdict(duration, **expect):
        events = {"at": 0, "step": {"y1": 1}}, {"at": 2, "duration": duration} | fault
        return judge(run(*events, gains=(1, 0.4), expect=expect, actuator={"safe": 0.0}))

    verdict(0.4, trips=False, settling_time=10).assert_passed()
    verdict(0.5, trips_within=0.4).assert_passed()
    assert [c.what for c in verdict(0.5, trips_within=0.3).failures] == ["time to trip"]
    assert [c.texts[0] for c in verdict(0.4, trips_within=5).failures] == ["never"]
    assert verdict(0.5, travel=99).broke_down


def test_a_trip_is_reset_and_auto_resumes_but_not_without_the_reset():
    fault, step = {"at": 1, "bad": "y1", "duration": 1}, {"at": 0, "step": {"y1": 1}}
    options = {"gains": (1, 0.4), "duration": 40, "expect": {"trips": True, "steady_error": 0.01}}
    judge(
        run(step, fault, {"at": 3, "mode": "reset"}, {"at": 4, "mode": "auto"}, **options)
    ).assert_passed()
    with pytest.raises(
        AssertionError, match="the event at 4 failed: auto: is refused in mode tripped"
    ):
        judge(run(step, fault, {"at": 4, "mode": "auto"}, **options)).assert_passed()


@pytest.mark.parametrize("expect", [{"trips": True}, {"trips_within": 1}], ids=str)
def test_a_trip_ahead_of_the_fault_is_not_the_expected_one(expect):
    loop = make_loop(
        lags([[1.0]]),
        measurements=[{"valid": [-1, 1]}],
        scenarios=scenario(20, {"at": 0, "load": {"y1": 5}}, {"at": 9, "bad": "y1"}, **expect),
    )
    (failure,) = judge(simulate(loop, make_controller(loop))).failures
    assert failure.what == "does not trip before the fault"


STEP = {"at": 5, "step": {"y1": 5}}
RESTART = [
    {"at": 1, "bad": "y1", "duration": 1},
    {"at": 3, "mode": "reset"},
    {"at": 4, "mode": "auto"},
]


@pytest.mark.parametrize(
    ("events", "expect"),
    [
        ([*RESTART, STEP], {"trips": True}),
        ([STEP, {"at": 98, "load": {"u1": 0.01}}], {"trips": False}),
        ([STEP, {"at": 95, "bad": "y1"}], {"trips_within": 1}),
        ([STEP, {"at": 50, "mode": "manual"}], {"trips": False}),
        ([{"at": 5, "load": {"u1": 1}}], {"within": {"y1": [-99, 99]}}),
    ],
    ids=["after a trip", "before a late load", "before a trip", "before manual", "after a load"],
)
def test_no_other_event_hides_a_limit_cycle(events, expect):
    def verdict(kp):
        flaws = {"valve_lag": {"u1": 1}, "noise": {"y1": 0.01}, "actuator": {"min": -6, "max": 6}}
        return judge(run(*events, gains=(kp, kp / 3), duration=100, expect=expect, **flaws))

    verdict(0.5).assert_passed()
    assert "lasting swing of y1" in [check.what for check in verdict(8).failures]


def test_noise_alone_is_no_lasting_swing():
    options = {"gains": (2, 1), "duration": 200, "expect": {"trips": False}}
    judge(run({"at": 5, "load": {"u1": 0.1}}, **options, noise={"y1": 0.3})).assert_passed()


def test_a_ramp_that_is_cut_short_cannot_be_judged():
    events = {"at": 1, "ramp": {"y1": 1}, "duration": 9}, {"at": 5, "load": {"u1": 1}}
    with pytest.raises(InputError, match="the event at 5 cuts into a ramp"):
        run(*events, expect={"overshoot": 0.2})
