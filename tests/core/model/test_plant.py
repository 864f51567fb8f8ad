import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.model.plant import Plant
from mimoloop.model.sampling import sample
from support.loops import element, keys_of, lags, make_loop, stored

S = 1j * np.geomspace(1e-4, 10, 40)


def test_the_three_forms_of_one_plant_agree():
    forms = [
        lags([[2.0, -3.0]], [[5.0, 4.0]], [[0.7, 0.0]]),
        {"elements": [[element([2], [5, 1], 0.7), element([0, -6], [8, 2])]]},
        {
            "a": [[-0.2, 0], [0, -0.25]],
            "b": np.eye(2),
            "c": [[0.4, -0.75]],
            "input_delay": [0.7, 0],
        },
    ]
    expected = np.stack([2 * np.exp(-0.7 * S) / (5 * S + 1), -3 / (4 * S + 1)], axis=1)
    loops = [make_loop(form) for form in forms]
    for loop in loops:
        np.testing.assert_allclose(loop.plant.response(S)[:, 0], expected, rtol=1e-12)
    assert len({loop.model_fingerprint for loop in loops}) == 1
    changed = make_loop(lags([[2.0, -3.0]], [[5.0, 4.0]], [[0.701, 0.0]]))
    assert changed.model_fingerprint != loops[0].model_fingerprint


@given(
    poles=st.lists(st.floats(0.1, 10), max_size=6),
    zeros=st.lists(st.floats(-10, 10).map(lambda x: round(x, 2)), max_size=6),
    rate=st.sampled_from([1e-4, 1, 1e3]),
)
def test_an_element_is_its_polynomials_on_any_time_scale(poles, zeros, rate):
    num = np.atleast_1d(np.poly(np.array(zeros[: len(poles)]) * rate))
    den = np.atleast_1d(np.poly(-np.array(poles) * rate))
    plant, s = make_loop({"elements": [[element(num, den)]]}).plant, S * rate
    expected = np.polyval(num, s) / np.polyval(den, s)
    np.testing.assert_allclose(plant.response(s)[:, 0, 0], expected, rtol=1e-7, atol=1e-9)


def test_the_sampled_response_is_python_controls():
    keys = keys_of("wind-tunnel")["plant"]
    z = np.exp(S * 0.05)
    undelayed = ct.c2d(ct.ss(keys["a"], keys["b"], keys["c"], 0), 0.05)(z).transpose(2, 0, 1)
    expected = undelayed * z[:, None, None] ** np.array([-16, -40])
    found = sample(stored("wind-tunnel").plant, 0.05).response(S)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_fractional_delay_gives_the_modified_z_transform():
    h, lag, part = 0.5, 2.0, 0.3  # the delay is two samples and 0.3 s
    z, pole, late = np.exp(S * h), np.exp(-h / lag), np.exp(-(h - part) / lag)
    expected = 3 * ((1 - late) + (late - pole) / z) / (z - pole) / z**2
    found = sample(make_loop(lags([[3.0]], lag, 1.3)).plant, h).response(S)
    np.testing.assert_allclose(found[:, 0, 0], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("elements", "count"),
    [
        ([[element([1], [1, 0]), element([2], [3, 1, 0], 1)]], 1),  # two valves, one tank
        ([[element([1], [1, 0]), element([2], [3, 1, 0])]] * 2, 1),
        (
            [
                [element([1], [1, 0]), element([6], [5, 3, 0])],
                [element([1], [4, 2, 0]), element([1], [1, 0])],
            ],
            1,
        ),
        (
            [
                [element([1], [1, 0]), element([1], [1, 0])],
                [element([1], [1, 0]), element([2], [1, 0])],
            ],
            2,
        ),
        (
            [
                [element([1], [1, -1]), element([0], [1])],
                [element([0], [1]), element([1], [1, -1])],
            ],
            2,
        ),
        ([[element([1], [1, 0, 0])]], 2),
        ([[element([1, 0], [1, 1, 0])]], 0),
    ],
)
def test_unstable_poles_are_counted_once(elements, count):
    assert make_loop({"elements": elements}).plant.unstable_poles == count


def test_an_unstable_pole_shared_by_two_elements_asks_for_state_space():
    with pytest.raises(InputError, match="state space"):
        make_loop({"elements": [[element([1], [1, -1]), element([2], [1, -1])]]})


def test_corners_scale_each_actuator_and_add_the_delay():
    loop = stored("column")
    _, *corners = loop.cases()
    assert corners[1].name == "reflux -20%, boilup +20%, delay +1 min"
    assert len(corners) == 4
    expected = loop.plant.response(S) * [0.8, 1.2] * np.exp(-S)[:, None, None]
    np.testing.assert_allclose(loop.plant_of(corners[1]).response(S), expected)


@pytest.mark.long
def test_too_many_corners_are_sampled_the_same_way_each_time():
    loop = make_loop(lags(np.ones((1, 12))), uncertainty={"actuator_gain": 0.1})
    names = [case.name for case in loop.cases()]
    assert len(set(names)) == 257
    assert names == [case.name for case in loop.cases()]


def test_a_part_of_a_single_loop_in_state_space_keeps_its_integrator():
    a, b, c = np.array([[0.0, 1], [0, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    part = Plant.from_state_space(a, b, c, np.zeros((1, 1)), np.zeros(1)).part([0], [0])
    assert (part.unstable_poles, part.steady_gain) == (1, None)
