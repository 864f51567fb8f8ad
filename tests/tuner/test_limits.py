"""Limits on measurements and targets for actuators, from the loop file to where the plant rests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from mimoloop import DesignError, InputError, load_controller, parse_loop, save_controller
from mimoloop.sim import accept, simulate
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner import check, rest, tune, verify
from mimoloop.tuner.limits.rest import rest_of, rests_in
from support.loops import element, example, keys_of, lags, make_loop, scenario

VALVE = {"min": 0, "max": 100, "nominal": 50, "scale": 10}
PV = {"nominal": 50, "scale": 10}
FLOW, FILLS, DRAINS = (
    element([1], [3, 1], 1),
    element([0.02], [1, 0], 5),
    element([-0.02], [1, 0], 2),
)


def free(**limits):
    return PV | {"setpoint": "none", "limits": limits}


def hard(name, /, **changes):
    return parse_loop(keys_of(f"../hard_loops/{name}") | changes)


@cache
def tuned(name, method=None):
    return tune(hard(name), method)


@pytest.mark.parametrize(
    ("corner", "name"), list(enumerate(["up", "down", "down", "mixed", "down"]))
)
def test_the_fractionator_recovers_as_much_heat_as_a_linear_program_allows(corner, name):
    loop = hard("fractionator")
    changes, case = (
        next(rests_in(next(s for s in loop.scenarios if s.name == name))),
        loop.cases()[corner],
    )
    gain = loop.plant_of(case).steady_gain
    loads = loop.disturbance_model.steady_gain @ [changes["middle_duty"], changes["upper_duty"]]
    best = linprog([0, 0, 1], -gain[2:], 0.5 + loads[2:], gain[:2], -loads[:2], (-0.5, 0.5)).x
    assert [*rest_of(loop, case, changes).values.values()][3:] == pytest.approx(best, abs=0.002)

    trace = simulate(loop, tuned("fractionator").controller, name, corner=corner)
    assert trace.actuators[-1, 2] == pytest.approx(best[2], abs=0.01)
    assert trace.late_error.max() < 0.005
    assert trace.measurements[:, 2].min() > -0.66
    assert trace.iae.sum() < 165


def test_a_column_near_flooding_gives_way_by_priority():
    loop, controller = hard("flooding"), tuned("flooding").controller
    accept(loop, controller).assert_passed()
    for name, most in (("a purity out of reach", 27), ("foaming", 37)):
        traces = [simulate(loop, controller, name, corner=n) for n in range(loop.case_count)]
        assert max(trace.iae @ [1, 0.3, 0] for trace in traces) < most

    gain, weights = loop.plant.steady_gain, np.diag([1, 0.3**2])
    system = np.block([[gain[:2].T @ weights @ gain[:2], gain[2:].T], [gain[2:], np.zeros((1, 1))]])
    best = np.linalg.solve(system, [*gain[:2].T @ weights @ [0, -1], 2.5])[:2]
    assert simulate(loop, controller).actuators[299] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("method", ["iae", "lmi", "lq-pid", "lqr-pi", "ltr-pi", "pi-p"])
def test_an_override_rests_on_its_limit_after_any_method(method):
    loop, controller = hard("override"), tuned("override", method).controller
    trace = simulate(loop, controller, "into the limit")
    assert trace.measurements[-1] == pytest.approx([70, 10], abs=2e-3)
    assert trace.measurements[:, 1].max() < 10.1


def test_spec_answers_for_the_limits_too():
    assert tuned("override", "spec").controller.limits
    tight = keys_of("../hard_loops/override")["scenarios"]
    tight[1]["expect"] = {"final": {"pressure": [11, 13]}}
    with pytest.raises(DesignError, match=r"at its limits.*\n.*lowest final pressure"):
        tune(hard("override", scenarios=tight), "spec")


def test_of_steam_and_water_only_one_stays_open():
    loop, controller = hard("split-range"), tuned("split-range").controller
    accept(loop, controller).assert_passed()
    ends = [simulate(loop, controller, each.name).actuators[-1] for each in loop.scenarios]
    np.testing.assert_allclose(ends, [[20 - 5 / 0.6, 0], [0, (25 - 12) / 0.4]], atol=0.02)


def test_the_example_passes_its_own_scenarios():
    loop = example("fractionator")
    accept(loop, tuned("fractionator").controller).assert_passed()


@pytest.mark.parametrize("state_space", [False, True])
def test_a_surge_tank_is_left_alone_between_two_limits(state_space):
    plant = {
        "a": [[-1 / 3, 0], [0, 0]],
        "b": [[1 / 3], [-0.02]],
        "c": np.eye(2),
        "input_delay": [1],
    }
    loop = make_loop(
        plant if state_space else {"elements": [[FLOW], [DRAINS]]},
        sample_time=0.5,
        measurements=[PV, free(low=30, high=70)],
        actuators=[VALVE],
        scenarios=scenario(1400, {"at": 1, "step": {"y1": 10}}, {"at": 700, "step": {"y1": -20}}),
    )
    trace = simulate(loop, tune(loop, "lq-pid").controller)
    assert trace.measurements[80, 0] == pytest.approx(60, abs=0.1)
    np.testing.assert_allclose(trace.measurements[[1400, -1]], [[50, 30], [50, 70]], atol=0.02)
    assert trace.beyond_limits.max() < 1.5


@pytest.mark.parametrize("controlled", ["the flow", "the level"])
def test_a_target_pushes_a_tank_to_its_limit(controlled):
    flow, level = [FLOW, element([0], [1])], [DRAINS, FILLS]
    loop = make_loop(
        {"elements": [flow, level] if controlled == "the flow" else [level, flow]},
        sample_time=0.5,
        measurements=[PV, free(high=70)],
        actuators=[VALVE, VALVE | {"target": "max"}],
        scenarios=scenario(3000),
    )
    trace, valve = (
        simulate(loop, tune(loop, "iae").controller),
        50 if controlled == "the flow" else 70,
    )
    assert [*trace.measurements[-1], *trace.actuators[-1]] == pytest.approx(
        [50, 70, valve, valve], abs=0.03
    )
    assert [*rest(loop).values.values()] == pytest.approx([50, 70, valve, valve], abs=0.1)
    assert trace.beyond_limits.max() < 1.5


@pytest.mark.parametrize("priority", [0.2, 1, 10])
def test_limits_that_cannot_both_be_held_give_way_by_priority_with_an_alarm(priority):
    loop = make_loop(
        lags([[1], [1], [2]], [[4], [6], [9]], 1),
        sample_time=0.5,
        measurements=[PV, free(high=45), free(low=55) | {"priority": priority}],
        actuators=[VALVE],
        scenarios=scenario(300, alarms={"y2" if priority >= 1 else "y3": "limit not held"}),
    )
    controller = tune(loop, "lq-pid").controller
    best = (-5 + 2 * 5 * priority**2) / (1 + 4 * priority**2)
    assert simulate(loop, controller).actuators[-1, 0] == pytest.approx(50 + best, abs=0.01)
    accept(loop, controller).assert_passed()


@pytest.mark.parametrize("seed", [2, 7, 9, 12, 15, 16, 18, 20, 26, 30])
def test_a_seeded_plant_comes_to_rest_where_check_says(seed):
    random = np.random.default_rng([9, seed])
    count = 1 + seed % 3
    actuators, limits = count + random.integers(0, 3), 1 + random.integers(0, 2)
    gain = (
        0.6 * random.normal(size=(count + limits, actuators))
        + 1.2 * np.eye(count + limits, actuators) * (np.arange(count + limits) < count)[:, None]
    )
    loop = make_loop(
        lags(gain, random.uniform(5, 40, gain.shape), random.uniform(0, 10, gain.shape)),
        sample_time=1,
        measurements=[{"setpoint": x} for x in random.normal(size=count)]
        + [{"setpoint": "none", "limits": {"low": -0.4, "high": 0.4}}] * limits,
        actuators=[
            {"min": -3, "max": 3} | ({"target": 1} if n >= count else {}) for n in range(actuators)
        ],
        scenarios=scenario(5000),
    )
    trace = simulate(loop, tune(loop, "iae").controller)
    ends = [*trace.measurements[-1], *trace.actuators[-1]]
    assert ends == pytest.approx([*rest(loop).values.values()], abs=0.02)


def test_check_cannot_tell_where_a_spare_actuator_rests_without_a_target():
    loop = make_loop(
        lags([[1, 1], [1, -1]]),
        measurements=[{"setpoint": 1}, {"setpoint": "none", "limits": {"high": -1}}],
    )
    found = rest(loop)
    assert (found.values["y1"], found.held_by) == (1, {})
    assert np.isnan([found.values[name] for name in ("y2", "u1", "u2")]).all()


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_verification_finds_the_gain_at_which_a_limits_loop_turns_unstable(share, tmp_path):
    """With one actuator that loop is a plain PI, whose gain margin is found here by itself."""
    loop, controller = hard("override"), tuned("override").controller
    (own,), h = controller.limits, loop.sample_time
    s = 1j * np.linspace(0.01, np.pi / h, 20_000)
    pi = (1 + h / own.reset_time / np.expm1(s * h)) / own.row[0] * 5
    gains = open_loops(loop)[0].response(s)[:, 1, 0] / 25 * pi
    edge = -1 / gains[np.unwrap(np.angle(gains)) < -np.pi][0].real
    edited = replace(controller, limits=(replace(own, gain=share * edge),))
    swing = np.ptp(simulate(loop, edited, "into the limit").actuators[-100:])
    assert verify(loop, edited).passed == (share < 1) == (swing < 1)
    assert accept(loop, edited).passed <= (share < 1)
    assert LoopAtLimits(open_loops(loop)[0], edited, []).unstable_poles == 0


def test_tune_says_how_far_an_upset_passes_the_limit():
    (said,) = (each.passing for each in tuned("flooding").verification.limits if each.passing)
    events = {"at": 0, "step": {"bottom": -3}}, {"at": 200, "load": {"foaming": 1}}
    loop = hard(
        "flooding",
        scenarios=scenario(260, *events),
        actuators=[{"name": name, "scale": 0.1} for name in ("reflux", "steam")],
    )
    traces = (simulate(loop, tuned("flooding").controller, corner=n) for n in range(5))
    assert said.upset == "foaming"
    assert said.by == pytest.approx(max(t.beyond_limits[400:].max() for t in traces), rel=0.05)


def test_a_limit_that_no_actuator_moves_is_refused():
    loop = make_loop(lags([[1], [0]]), measurements=[{}, free(high=60)])
    for command in (check, tune):
        with pytest.raises(InputError, match=r"measurements\[y2\].limits: cannot be kept"):
            command(loop)


# With the other features.


def flooding_with(*events, duration=300, tune_keys=(), **signals):
    keys = keys_of("../hard_loops/flooding")
    for signal in (*keys["measurements"], *keys["actuators"]):
        signal |= signals.get(signal["name"], {})
    keys["tune"] |= dict(tune_keys)
    return hard("flooding", **keys | {"scenarios": scenario(duration, *events)})


TOO_PURE, FOAM = {"at": 0, "step": {"bottom": -1}}, {"at": 100, "load": {"foaming": 0.3}}


@pytest.mark.parametrize("held", ["reflux", "steam"])
def test_the_limit_is_kept_while_one_actuator_is_in_manual(held):
    loop = flooding_with(TOO_PURE, {"at": 90, "manual": held}, FOAM, reflux={"min": -1})
    trace = simulate(loop, tuned("flooding").controller)
    assert (trace.refusals, np.ptp(trace.actuators[181:, int(held == "steam")])) == ((), 0)
    assert trace.measurements[-1, 2] == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize("lost", ["top", "reflux"])
def test_and_while_another_signal_is_lost(lost, tmp_path):
    fault = {"at": 90, "bad" if lost == "top" else "manual": lost}
    loop = flooding_with(TOO_PURE, fault, FOAM, **{lost: {"critical": False}})
    save_controller(tune(loop).controller, tmp_path / "c.json")
    controller = load_controller(tmp_path / "c.json")
    assert verify(loop, controller).passed
    trace = simulate(loop, controller)
    assert trace.trip_time is None
    assert trace.measurements[-1, 2] <= 2.505


def test_the_loss_of_a_limited_measurement_trips_unless_it_is_not_critical():
    events = [{"at": 200, "bad": "bottoms", "duration": 400}]
    keys = keys_of("../hard_loops/fractionator") | {"scenarios": scenario(1500, *events)}
    assert simulate(hard("fractionator", **keys), tuned("fractionator").controller).trip_time

    keys["measurements"][2]["critical"] = False
    trace = simulate(hard("fractionator", **keys), tuned("fractionator").controller)
    duty = trace.actuators[:, 2]
    assert (trace.trip_time, trace.alarms["bottoms", "unprotected"]) == (None, 200)
    assert duty[100] < -0.2
    assert abs(duty[300] - duty[100]) < 0.02 < duty[300] - duty[-1]
    assert np.abs(np.diff(duty[90:320])).max() < 0.005


def test_feedforward_acts_within_the_limit():
    model = {"gain": [[0], [3], [0]], "time_constant": [[10]] * 3, "delay": [[5]] * 3}
    keys = keys_of("../hard_loops/flooding") | {
        "disturbance_model": model,
        "tune": {"method": "iae"},
    }
    loop = hard(
        "flooding", **keys | {"scenarios": scenario(200, {"at": 1, "load": {"foaming": 0.1}})}
    )
    controller = tune(loop).controller
    assert (len(controller.feedforward), controller.unverified_for(loop)) == (1, "")
    large = hard(
        "flooding", **keys | {"scenarios": scenario(200, {"at": 1, "load": {"foaming": 1}})}
    )
    pressure = simulate(large, controller).measurements[:, 2]
    assert pressure.max() < 2.6
    assert pressure[-1] == pytest.approx(2.5, abs=0.005)


@pytest.mark.parametrize("on", ["y1", "y1.setpoint", "y2"])
def test_a_schedule_has_its_own_override_at_each_point(on, tmp_path):
    plants = [lags([[x], [x]], [[2], [5]], 0.5) | {"at": at} for at, x in ((0, 1), (4, 3))]
    loop = make_loop(
        None,
        shape=(2, 1),
        sample_time=0.25,
        measurements=[{}, {"setpoint": "none", "limits": {"high": 3}}],
        schedule={"on": on, "at": [0, 4], "plants": plants},
        simulation={"noise": {"y1": 0.005}},
        scenarios=scenario(200, {"at": 1, "step": {"y1": 4}}),
    )
    save_controller(tune(loop, "iae").controller, tmp_path / "c.json")
    controller = load_controller(tmp_path / "c.json")
    assert [each.limits[0].row[0] for each in controller.points] == [1, 3]
    assert verify(loop, controller).passed
    assert simulate(loop, controller).measurements[-100:, 1].mean() == pytest.approx(3, abs=0.005)


def test_a_scenario_moves_a_limit_and_a_target_and_judges_both():
    moves = {"at": 100, "limit": {"y2": {"high": 55}}}, {"at": 600, "target": {"u2": 45}}
    final = {"u2": [44.9, 45.1], "y2": [44.9, 45.1]}

    def loop(**expect):
        return make_loop(
            lags([[1, -1], [0, 1]], 4, 1),
            sample_time=0.5,
            measurements=[PV, free(high=60)],
            actuators=[VALVE, VALVE | {"target": "max"}],
            scenarios=scenario(1000, *moves, **expect),
        )

    controller = tune(loop(), "iae").controller
    trace = simulate(loop(), controller)
    assert trace.measurements[[199, 1199], 1] == pytest.approx([60, 55], abs=0.02)
    assert trace.goals["y2.high"][[199, 200]].tolist() == [60, 55]
    beyond = 0.5 * np.sum(trace.measurements[200:, 1] > 55.1)
    accept(loop(final=final, time_beyond_limits=beyond), controller).assert_passed()
    for expect in ({"final": {"u2": [50, 60]}}, {"time_beyond_limits": {"y2": beyond - 1}}):
        assert not accept(loop(**expect), controller).passed


def furnace(fuel=1.0, feed=1.0, most_feed=220):
    """The feed is pushed until the tubes are hot, and hardly moves the outlet. In any units."""
    return make_loop(
        {
            "gain": np.divide([[0.08, 0.4], [0.05, -0.02]], [fuel, feed]),
            "time_constant": [[4, 6], [8, 5]],
            "delay": [[0.5, 1], [1.5, 1]],
        },
        sample_time=0.5,
        measurements=[free(high=70), PV],
        actuators=[
            {"nominal": 2000 * fuel, "min": 500 * fuel, "max": 3500 * fuel},
            {"nominal": 150 * feed, "min": 80 * feed, "max": most_feed * feed, "target": "max"},
        ],
        scenarios=scenario(900),
    )


@pytest.mark.parametrize("keys", [{}, {"fuel": 1e-4}, {"feed": 1e3}, {"most_feed": 2200}], ids=str)
def test_a_target_that_a_limit_holds_back_costs_the_set_point_nothing(keys):
    loop = furnace(**keys)
    trace = simulate(loop, tune(loop, "iae").controller)
    assert trace.measurements[-1] == pytest.approx([70, 50], abs=0.02)
    feed = (150 + 20 / (0.4 + 0.08 * 0.02 / 0.05)) * keys.get("feed", 1)
    assert (trace.actuators[-1, 1], rest(loop).values["u2"]) == pytest.approx([feed] * 2, rel=1e-3)


def test_a_level_with_a_slow_valve_does_not_swing_about_its_limit():
    loop = make_loop(
        {"elements": [[element([2], [8, 1], 2)], [element([-0.004], [10, 1, 0], 6)]]},
        sample_time=2,
        measurements=[PV, free(low=30, high=70)],
        actuators=[VALVE | {"scale": 5, "rate": 0.02}],
        scenarios=scenario(8000, {"at": 100, "step": {"y1": -30}}),
    )
    level = simulate(loop, tune(loop, "iae").controller).measurements[:, 1]
    assert (np.diff(level[level.argmax() :]) < 0).all()
    assert 70 < level[-1] < 70.5
