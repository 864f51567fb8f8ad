"""Analysers: the design, and verification against the loop as it is really sampled."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import cont2discrete

from mimoloop import ControlLaw, DesignError, InputError
from mimoloop.cli.report import render_design
from mimoloop.sim import accept, simulate
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner import tune, verify
from mimoloop.tuner.analysis.margins import disk_range
from support.coupled import PERIOD, Coupled
from support.loops import element, lags, make_controller, make_loop, node, scenario

PLANT = {
    "gain": [[-0.1, 0.02], [-0.02, -0.1]],
    "time_constant": [[25, 20], [5, 4]],
    "delay": [[7, 7], [0.5, 0.5]],
}
PURER = {"at": 0, "step": {"y1": -0.5}}


def column(*events, y1=(), duration=400, method="iae", **expect):
    return make_loop(
        PLANT,
        time_unit="min",
        sample_time=0.5,
        measurements=[{"scale": 0.5, "update_every": 10} | dict(y1), {"scale": 0.5}],
        actuators=[{"scale": 5, "min": -50, "max": 50, "safe": "hold"}] * 2,
        tune={"method": method},
        scenarios=scenario(duration, *events, **expect),
    )


def test_it_beats_a_pi_with_half_the_period_as_dead_time():
    loop = column(PURER, steady_error=0.01, iae={"y1": 11.1}, travel={"u1": 9.7})
    controller = tune(loop).controller
    assert accept(loop, controller).status == "passed"
    assert np.abs(np.diff(simulate(loop, controller).actuators[3:, 0])).max() < 1.8


def test_the_quick_measurement_stays_quick():
    step = {"at": 0, "step": {"y2": 0.5}}
    held, plain = column(step), column(step, y1={"update_every": None})
    errors = [simulate(loop, tune(loop).controller).iae[1] for loop in (held, plain)]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize("method", ["iae", "lmi", "lq-pid", "lqr-pi", "ltr-pi", "pi-p", "spec"])
def test_no_method_gives_an_analyser_a_derivative(method):
    loop = column(PURER, method=method, steady_error=0.01)
    controller = tune(loop).controller
    assert not controller.kd[:, 0].any()
    assert accept(loop, controller).status == "passed"


def test_gains_from_before_the_hold_are_not_verified_for_it():
    controller = tune(column(y1={"update_every": None})).controller
    assert "has changed" in controller.unverified_for(column())


def growth(loop, controller, plant, lag, samples=4000, within=None):
    """Of a swing, with scipy's sampling of these first-order elements, and `lag` samples late."""
    gain, tau = np.array(plant["gain"], float), np.array(plant["time_constant"], float)
    pole = np.vectorize(lambda t: -cont2discrete(([1], [t, 1]), 1.0)[1][1])(tau)
    law, x, read = ControlLaw(loop, controller), np.zeros(gain.shape), np.zeros(len(gain))
    periods = np.array([signal.update_every or 1 for signal in loop.measurements])
    sent, sizes = [np.zeros(gain.shape[1])] * lag, []
    for k in range(samples):
        fresh = np.floor(k / periods + 1e-9) > np.floor((k - 1) / periods + 1e-9)
        read = np.where(fresh, x.sum(axis=1), read)
        sent.append(law.step(np.full(len(gain), 1.0), read, within))
        x = pole * x + (1 - pole) * gain * sent[-1 - lag]
        sizes.append(sent[-1])
    swings = np.ptp(np.reshape(sizes, (4, -1, gain.shape[1])), axis=1).max(axis=1)
    return swings[3] / (swings[2] + 1e-9)


def limit_of(unstable):
    low, high = 0.1, 30.0
    for _ in range(13):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if unstable(middle) else (middle, high)
    return low


def times(controller, factor):
    gains = {key: factor * getattr(controller, key) for key in ("kp", "ki", "kd")}
    return replace(controller, **gains)


@pytest.mark.parametrize(
    ("periods", "tau", "lag", "gains"),
    [
        ((20,), 40, 14, {"kp": [[1]], "ki": [[0.03]]}),
        ((20,), 2, 1, {"kp": [[0.3]], "ki": [[0.02]]}),  # far quicker than its analyser
        ((7.5,), 10, 3, {"kp": [[1]], "ki": [[0.08]], "kd": [[2]], "filter_time": 1}),
        ((12, None), 15, 4, {"kp": [[1, 0], [0.3, 0.8]], "ki": [[0.05, 0], [0, 0.05]]}),
        ((10, 15), 20, 2, {"kp": [[1, -0.2], [0, 1]], "ki": [[0.05, 0], [0, 0.04]]}),
    ],
    ids=str,
)
def test_verification_is_right_on_both_sides_of_the_stability_limit(periods, tau, lag, gains):
    plant = lags(np.array([[1, 0.5], [-0.4, 1]])[: len(periods), : len(periods)], tau, lag)
    measurements = [{"update_every": period} for period in periods]
    loop = make_loop(plant, sample_time=1, computing_delay=0, measurements=measurements)
    controller, case = make_controller(loop, **gains), open_loops(loop)[0]
    limit = limit_of(lambda factor: ClosedLoop(case, times(controller, factor)).unstable_poles)
    for factor, stable in ((0.99 * limit, True), (1.01 * limit, False)):
        assert verify(loop, times(controller, factor)).passed == stable
        assert (growth(loop, times(controller, factor), plant, lag) < 1) == stable


@pytest.mark.parametrize("at_limits", [(), ("u2",)])
def test_and_so_is_that_of_the_loop_at_a_limit(at_limits):
    plant = lags([[1, 0.5], [-0.4, 1]], 15, 4)
    measurements = [{"update_every": 12}, {}]
    loop = make_loop(plant, sample_time=1, computing_delay=0, measurements=measurements)
    controller = make_controller(loop, kp=[[1, 0], [0.3, 0.8]], ki=0.05 * np.eye(2))
    case, most = open_loops(loop)[0], np.array([np.inf, 0.0])
    limit = limit_of(lambda x: LoopAtLimits(case, times(controller, x), at_limits).unstable_poles)
    for factor, stable in ((0.99 * limit, True), (1.01 * limit, False)):
        within = (-most, most) if at_limits else None
        assert (growth(loop, times(controller, factor), plant, 4, within=within) < 1) == stable


@pytest.mark.parametrize(("tau", "lag"), [(1, 1), (1, 8), (4, 2), (10, 1), (100, 1)])
def test_a_gain_margin_that_is_given_is_there(tau, lag):
    plant = lags([[1.0]], tau, lag)
    loop = make_loop(plant, sample_time=1, computing_delay=0, measurements=[{"update_every": 10}])
    for kp, ki in ((0.45, 0.01), (0.1, 0.06)):
        controller = make_controller(loop, kp=[[kp * (1 + tau / 10)]], ki=[[ki]])
        (margins,) = (case.margins for case in verify(loop, controller).cases)
        for factor in (margins.breaks[0].highest_gain, disk_range(margins.disk)[0]):
            assert growth(loop, times(controller, 0.97 * factor), plant, lag, 1200) < 1


def test_no_margin_is_made_up_for_a_loop_that_is_stable_by_its_timing_alone():
    loop = make_loop(lags([[1.0]], 1, 8), sample_time=0.5, measurements=[{"update_every": 10}])
    controller = make_controller(loop, kp=[[1.05]], ki=[[0.2]])
    found = verify(loop, controller)
    assert (found.passed, found.disk_margin) == (True, 0)
    assert "no margin can be told" in found.warnings[0]
    assert "no margin can be told" in render_design(loop, controller, found)


def test_a_level_and_a_hold_of_many_samples():
    plant = {"elements": [[element([0.001], [1, 0], 60)]]}
    step = {"at": 0, "step": {"y1": 1}}
    loop = make_loop(
        plant, sample_time=1, measurements=[{"update_every": 600}], scenarios=scenario(30_000, step)
    )
    controller = make_controller(loop, kp=[[1.0]], ki=[[0.0002]])
    case = open_loops(loop)[0]
    limit = limit_of(lambda factor: ClosedLoop(case, times(controller, factor)).unstable_poles)
    for factor, stable in ((0.98 * limit, True), (1.02 * limit, False)):
        errors = np.abs(simulate(loop, times(controller, factor)).errors)
        assert (errors[-5000:].max() < errors[10_000:15_000].max()) == stable


def test_periods_that_never_come_into_step_are_refused():
    measurements = [{"update_every": 101}, {"update_every": 103}]
    loop = make_loop(lags(np.eye(2), 100), sample_time=1, measurements=measurements)
    with pytest.raises(DesignError, match="Round each `update_every`"):
        verify(loop, make_controller(loop, ki=0.001 * np.eye(2)))


@pytest.mark.parametrize("keys", [{}, {"new_value": node("new")}], ids=str)
def test_a_result_that_is_overdue_is_bad_and_the_valve_waits_for_it(keys):
    loop = column(PURER, {"at": 35, "frozen": "y1"}, y1=keys, duration=100)
    trace = simulate(loop, tune(loop).controller)
    assert trace.trip_time == 30 + 25 + 4 * 0.5
    assert "no new result for 25 min" in trace.trip_reason
    assert np.abs(np.diff(trace.actuators[60:90, 0])).max() < 0.01  # for a period and a half


@pytest.mark.parametrize(("keys", "trips"), [({}, True), ({"new_value": node("new")}, False)])
def test_equal_results_need_new_value(keys, trips):
    loop = column(y1=keys)
    loop = replace(
        loop, simulation=loop.simulation.model_copy(update={"quantisation": {"y1": 0.1}})
    )
    trace = simulate(loop, make_controller(loop, ki=-0.1 * np.eye(2)))
    assert ("give it new_value" in trace.trip_reason) == trips


@pytest.mark.parametrize("at", [20.5, 25, 29.5])
def test_a_step_never_moves_the_valve_the_wrong_way(at):
    loop = column({"at": at, "step": {"y1": -0.5}}, duration=40)
    assert simulate(loop, make_controller(loop, ki=-0.3 * np.eye(2))).actuators[:, 0].min() > -1e-3


def test_takeovers_between_the_results_cost_the_integral_only_their_own_samples():
    site = Coupled(
        y1={"update_every": 20 * PERIOD, "new_value": node("n")}, tags={"y1.new_value": 0}
    )
    site.faults, gains = {"y1": 49.9, "y2": 50.0}, site.supervisor.engine.regulator.sets.controller
    for sample in range(2, 402):
        site.tags["y1.new_value"] = sample // 20
        if sample % 8 == 3:
            site.supervisor.swap(gains)
        site.run(PERIOD)
    assert site.valves[0] - 40 == pytest.approx(0.1 + 0.5 * 0.1 * 80, rel=0.15)


def test_a_result_that_is_overdue_takes_nothing_back():
    load = {"at": 36, "load": {"y2": 0.5}}
    loop = column(PURER, {"at": 32, "frozen": "y1"}, load, y1={"critical": False}, duration=100)
    trace = simulate(loop, tune(loop).controller)
    assert trace.alarms["y1", "lost"] == 55
    assert np.abs(trace.errors[trace.time > 50, 1]).max() < 0.01


def grouped(*keys, **more):
    gain = [[1, 0.3, 0.2], [0.4, 1, 0.1], [0.2, 0.3, 1]]
    events = {"at": 5, "bad": "y2", "duration": 300}, {"at": 20, "load": {"y3": 1}}
    return make_loop(
        lags(gain, 10, 2),
        sample_time=1,
        measurements=[{"update_every": 5, "group": "GC"} | each for each in keys] + [more],
        scenarios=scenario(1000, *events, alarms={"y1": "lost"} if not any(keys) else {}),
    )


def test_a_group_is_lost_as_one():
    loop = grouped({}, {})
    design = tune(loop)
    assert [loss.controlled for loss in design.verification.losses] == [("y3",)] * 2
    trace = simulate(loop, design.controller)
    assert trace.trip_time is None
    assert {("y1", "lost"), ("y2", "lost")} <= trace.alarms.keys()
    assert abs(trace.errors[300, 2]) < 1e-3 < abs(trace.errors[300, 0])
    assert np.abs(trace.errors[-1]).max() < 1e-3


def test_a_group_may_be_critical_but_only_as_a_whole():
    assert all(signal.critical for signal in grouped({"critical": True}, {}).measurements)
    with pytest.raises(InputError, match=r"y2\]\.critical: differs within the group 'GC'"):
        grouped({"critical": True}, {"critical": False})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"update_every": "10 s"}, "update_every: is 0.333 samples"),
        ({"update_every": None, "new_value": node("new")}, "update_every: is missing"),
        ({"frozen_after": 10}, "frozen_after: would run out between two results"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(InputError, match=message):
        column(y1=keys)
