"""The simulated plant of a schedule that has linear plants, and no model."""

import numpy as np
import pytest

from mimoloop import InputError
from mimoloop.sim.plants.device import SimulatedPlant
from support.loops import element, lags, make_loop


def plant_on(on, plants, **keys):
    schedule = {"on": on, "at": [0, 4], "plants": plants}
    loop = make_loop(shape=(1, 1), schedule=schedule, computing_delay=0, **keys)
    return SimulatedPlant(loop, loop.cases()[0], 0.01)


def response(plant, command, steps):
    plant.command({"u1": command})
    rows = []
    for _ in range(steps):
        plant.advance()
        rows.append([*plant.truth, plant.sample().readings["y1"].value])
    return np.array(rows)


def test_at_one_place_it_is_the_plant_of_that_place():
    keys = {"disturbances": [{"name": "d", "nominal": 1}], "simulation": {"sensor_lag": {"y1": 1}}}
    plant = plant_on("d", [lags([[1.0]], 1, 0), lags([[5.0]], 5, 2)], **keys)
    t = np.maximum(0.01 * np.arange(1, 601) - 0.5, 0)
    true, sensed = response(plant, 1.0, 600).T
    assert true == pytest.approx(2 * (1 - np.exp(-t / 2)), abs=1e-9)
    assert sensed == pytest.approx(2 * (1 - 2 * np.exp(-t / 2) + np.exp(-t)), abs=1e-4)


@pytest.mark.parametrize("on", ["y1", "y1.setpoint"])
def test_a_gain_that_follows_the_output_gives_its_static_curve_by_any_way(on):
    """dy/du = 1 + y, whatever the lags are."""
    plants = [lags([[1.0]], 0.2, 0.1), lags([[5.0]], 0.6, 0.3)]
    plant = plant_on(on, plants, measurements=[{"setpoint": np.e - 1}])
    assert plant.commands == pytest.approx([1], rel=1e-4)
    for command in (1, 0.1, 1.5, 0.1, 1.5, 0):
        assert response(plant, command, 800)[-1] == pytest.approx([np.expm1(command)] * 2, abs=2e-3)


def test_a_disturbance_changes_the_gain_on_all_of_the_actuators_move():
    plants = [lags([[1.0]], 0.2), lags([[5.0]], 0.6)]
    plant = plant_on(
        "d", plants, disturbances=[{"name": "d", "nominal": 1}], disturbance_model=lags([[0.0]])
    )
    for load, command in ((0, 1), (2, 1), (2, 0), (0, 0)):
        plant.loads["d"] = load
        assert response(plant, command, 800)[-1, 0] == pytest.approx((2 + load) * command, abs=1e-4)


def test_an_integrator_whose_slope_follows_the_level_keeps_its_volume():
    """dy/dt = (1 + y) u."""
    plant = plant_on("y1", [{"elements": [[element([x], [1, 0])]]} for x in (1, 5)])
    for command, volume in ((0.5, 1.0), (-0.25, 0.5), (-0.25, 0.0)):
        response(plant, command, 200)
        assert response(plant, 0, 20)[-1, 0] == pytest.approx(np.expm1(volume), abs=2e-3)


def test_unstable_plants_are_refused():
    with pytest.raises(InputError, match="cannot be blended"):
        plant_on("y1", [{"elements": [[element([1], [1, -x])]]} for x in (1, 2)])
