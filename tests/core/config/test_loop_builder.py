import control as ct
import numpy as np
import pytest

from mimoloop import InputError, build_loop
from support import oracle
from support.loops import keys_of

KEYS = keys_of("wood-berry")["plant"]
AT = np.geomspace(1e-3, 3, 60)
RATIONAL = ct.tf(
    [[[gain] for gain in row] for row in KEYS["gain"]],
    [[[lag, 1] for lag in row] for row in KEYS["time_constant"]],
)


@pytest.mark.parametrize(
    ("plant", "delay"),
    [
        ({key: np.array(value) for key, value in KEYS.items()}, None),
        ({"frequency_response": (AT, oracle.plant_response(KEYS, AT))}, None),
        (RATIONAL, KEYS["delay"]),
        (ct.frd(RATIONAL, AT), KEYS["delay"]),
    ],
    ids=["arrays", "measured", "transfer function", "frequency response data"],
)
def test_every_form_gives_the_same_plant(plant, delay):
    loop = build_loop(plant, delay=delay, sample_time="6 s", time_unit="min", actuators=["L", "V"])
    np.testing.assert_allclose(loop.plant.response(1j * AT), oracle.plant_response(KEYS, AT))
    assert [signal.name for signal in loop.signals] == ["y1", "y2", "L", "V"]
    assert loop.sample_time == pytest.approx(0.1)


def test_a_state_space_system_takes_a_delay_per_actuator_and_any_other_key():
    system = ct.ss([[-1, 0], [1, -2]], [[1, 0, 2], [0, 1, 0]], [[0, 1]], [[0, 0, 0.5]])
    loop = build_loop(
        system,
        delay=[0.1, 0.2, 0.3],
        sample_time=0.1,
        measurements=[{"name": "level", "scale": 5}],
        tune={"lq-pid": {"effort_weights": np.ones(3)}, "lmi": {"structure": np.ones((3, 1), int)}},
    )
    expected = system(2j) * np.exp(-2j * np.array([0.1, 0.2, 0.3]))
    np.testing.assert_allclose(loop.plant.response(np.array([2j]))[0], expected)
    assert (loop.measurement_scales, loop.tune.lq_pid.effort_weights) == ([5], (1, 1, 1))


@pytest.mark.parametrize(
    ("plant", "keys", "words"),
    [
        (ct.tf([1], [1, 0.5], 0.1), {}, "discrete-time"),
        (ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), {"delay": np.ones((2, 2))}, "does not fit"),
        (ct.tf(RATIONAL, outputs=["y2", "y1"]), {}, "system's order"),
        (np.eye(2), {}, "cannot be a ndarray"),
        (KEYS, {"delay": 1}, "python-control"),
        (KEYS, {"measurements": ["only one"]}, "has 2 row"),
        (KEYS, {"uncertanty": {}}, "Did you mean 'uncertainty'"),
        ({"gain": 2.0, "time_constant": 1.0}, {}, "list of rows"),
        ({"frequency_response": (AT, AT)}, {}, "shape"),
    ],
)
def test_a_mistake_is_explained(plant, keys, words):
    with pytest.raises(InputError, match=words):
        build_loop(plant, sample_time=0.1, **keys)
