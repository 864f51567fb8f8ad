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
def test_a_gain_that_follows_the_output_gives_its_static_curve(on):
    """dy/du = 1 + y."""
    plant = plant_on(on, [lags([[1.0]], 2), lags([[5.0]], 2)])
    assert response(plant, 1.0, 2500)[-1] == pytest.approx([np.e - 1] * 2, rel=5e-3)


def test_unstable_plants_are_refused():
    with pytest.raises(InputError, match="cannot be blended"):
        plant_on("y1", [{"elements": [[element([1], [1, -x])]]} for x in (1, 2)])
