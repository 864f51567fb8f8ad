import math
from dataclasses import replace

import numpy as np
import pytest

from mimoloop import InputError, build_loop
from mimoloop.sim import NonlinearPlant, accept, column_a, judge, simulate
from mimoloop.tuner import tune
from support.loops import example, make_controller, make_loop, scenario

TANK = NonlinearPlant(
    derivative=lambda x, u, d: [u[0] + d[0] - 0.5 * np.sqrt(x[0])],
    measure=lambda x: x,
    state=[3.0],
    measurements=["level"],
    actuators={"inflow": 1.0},
    loads={"rain": 0.0},
)


def tank_loop(scenarios, **level):
    signals = {"measurements": [{"name": "level", "nominal": 4} | level]}
    signals["actuators"] = [{"name": "inflow", "nominal": 1, "min": 0, "max": 2}]
    return build_loop(TANK.linearised(), sample_time=0.2, scenarios=scenarios, **signals)


def test_column_a_has_its_published_steady_state_gains_and_time_constants():
    profile = column_a().steady_state()[:41:10]
    assert profile == pytest.approx([0.010000, 0.151544, 0.498725, 0.846866, 0.990000], abs=5e-7)
    plant = build_loop(column_a().linearised(), sample_time=1).plant
    np.testing.assert_allclose(plant.steady_gain, [[0.8754, -0.8618], [1.0846, -1.0982]], atol=5e-5)
    assert np.sort(-1 / plant.poles.real)[-2:] == pytest.approx([12.05, 194.0], rel=2e-4)


@pytest.mark.parametrize(
    ("load", "products"),
    [({"feed_rate": 0.01}, [0.99249, 0.01716]), ({"reflux": 0.0270629}, [0.99582, 0.05509])],
)
def test_column_a_comes_to_its_published_rest_after_a_small_change(load, products):
    changes = {"sample_time": 50, "scenarios": scenario(3500, {"at": 0, "load": load})}
    loop = example("column-a", **changes)
    trace = simulate(loop, make_controller(loop))
    assert trace.measurements[-1] == pytest.approx(products, abs=6e-6)


def test_the_examples_linear_model_is_the_columns_linearisation():
    s = 1j * np.append(0, np.geomspace(1e-3, 3, 50))
    full = build_loop(column_a().linearised(), sample_time=1).plant.response(s)
    error = np.linalg.solve(full, example("column-a").plant.response(s) - full)
    assert np.linalg.norm(error, 2, axis=(1, 2))[np.abs(s) < 1].max() < 0.1


@pytest.mark.long
def test_a_design_on_the_linearisation_rejects_a_fifth_more_feed_on_the_column():
    loop = example("column-a")
    controller = tune(loop).controller
    accept(loop, controller).assert_passed()
    trace = simulate(loop, controller, "20 % more feed")
    assert trace.measurements[-1] == pytest.approx([0.99, 0.01], abs=1e-4)
    # The same purities from a fifth more feed take a fifth more of every flow.
    assert trace.actuators[-1] == pytest.approx(1.2 * trace.first_commands, rel=0.005)
    assert simulate(loop, make_controller(loop), "20 % more feed").measurements[-1, 1] > 0.1


def test_a_tank_of_ones_own_drains_by_torricellis_law():
    loop = replace(tank_loop(scenario(7, {"at": 0, "load": {"rain": -1}})), computing_delay=0)
    trace = simulate(loop, make_controller(loop), model=TANK)
    np.testing.assert_allclose(trace.measurements[:, 0], (2 - trace.time / 4) ** 2, atol=1e-5)


def test_a_plant_of_ones_own_starts_at_the_set_points_and_goes_to_other_processes():
    loop = tank_loop(scenario(60, {"at": 1, "load": {"rain": 0.5}}, steady_error=0.01), setpoint=9)
    controller = tune(loop, "lq-pid").controller
    trace = simulate(loop, controller, model=TANK)
    assert (trace.measurements[0, 0], *trace.actuators[[0, -1], 0]) == pytest.approx(
        [9, 1.5, 1.0], abs=1e-4
    )
    accept(loop, controller, model=TANK).assert_passed()


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_equations_that_break_down_fail_the_run(root):
    model = replace(TANK, derivative=lambda x, u, d: [u[0] + d[0] - 0.5 * root(x[0])])
    loop = tank_loop(scenario(30, {"at": 0, "load": {"rain": -3}}, iae=1e9))
    verdict = judge(simulate(loop, make_controller(loop), model=model))
    assert verdict.broke_down
    assert verdict.checks[0].measured == np.inf


def test_signals_are_matched_by_name():
    swapped = NonlinearPlant(
        derivative=lambda x, u, d: u * [1, 10, 100] - x,
        measure=lambda x: x,
        state=np.zeros(3),
        measurements=["y3", "y1", "y2"],
        actuators={"u3": 0, "u1": 0, "u2": 0},
    )
    loop = make_loop(shape=(3, 3), scenarios=scenario(20, {"at": 0, "load": {"u1": 1, "u2": 2}}))
    assert simulate(loop, make_controller(loop), model=swapped).measurements[-1] == pytest.approx(
        [10, 200, 0], abs=1e-4
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"measurements": ["height"]}, r"has \['height'\], but the loop has \['level'\]"),
        ({"time_unit": "min"}, "time_unit"),
        ({"measure": lambda x: 1.0}, "measure: gives 1.0"),
        ({"derivative": lambda x, u, d: 1 + x**2}, "no steady state"),
        ({"input_delay": {"outflow": 1}}, "input_delay"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(changes, words):
    loop = tank_loop(scenario(5))
    with pytest.raises(InputError, match=words):
        simulate(loop, make_controller(loop), model=replace(TANK, **changes))


def test_equations_may_change_their_arguments_and_use_their_result_again():
    result = np.zeros(1)

    def derivative(x, u, d):
        result[:] = u**2 - (x - 273)
        return result

    def measure(x):
        x -= 273
        return x

    keys = {"state": [276.0], "measurements": ["y1"], "actuators": {"u1": 2.0}}
    matrices = NonlinearPlant(derivative=derivative, measure=measure, **keys).linearised()
    assert [matrices[key].item() for key in "abc"] == pytest.approx([-1, 4, 1])


def test_a_complex_root_is_out_of_range():
    keys = {"measure": lambda x: x, "state": [1.0], "measurements": ["y1"], "actuators": {"u1": 0}}
    plant = NonlinearPlant(derivative=lambda x, u, d: [float(x[0]) ** 0.5], **keys)
    assert np.isnan(plant.slopes(np.array([-1.0]), np.zeros(1), np.zeros(0))).all()
