"""States that no measurement sees, against closed forms."""

import numpy as np
import pytest

from mimoloop import InputError, build_loop
from mimoloop.sim import NonlinearPlant, simulate
from mimoloop.tuner import tune
from support.loops import make_controller, make_loop, scenario

S = 1j * np.geomspace(1e-2, 1e2, 9)


def plant_of(derivative, state, torque, measure=lambda x: x[:1]):
    return NonlinearPlant(
        derivative=lambda x, u, d: derivative(*x, *u),
        measure=measure,
        state=state,
        measurements=["y1"],
        actuators={"u1": torque},
    )


def linear(model):
    return build_loop(model.linearised(), sample_time=0.1).plant


@pytest.mark.parametrize("speed", [0, 8])
@pytest.mark.parametrize(
    "others",
    [
        lambda w, a, b: [w, 0],  # an angle
        lambda w, a, b: [w, a],  # and its integral
        lambda w, a, b: [w, a - b],  # and a lag behind it
        lambda w, a, b: [-w * b, w * a],  # its cosine and sine
        lambda w, a, b: [w, w * (20 - b) / a],  # a tank that fills, and its temperature
    ],
)
def test_unseen_states_block_neither_the_rest_nor_the_tuning(others, speed):
    model = plant_of(
        lambda w, a, b, u: [(u - w / 4) / 3, *others(w, a, b)], [1.0, 1.0, 0.5], speed / 4
    )
    assert model.steady_state()[0] == pytest.approx(speed, abs=1e-9)
    assert model.rest_at([12])[1] == pytest.approx([3])
    assert linear(model).steady_gain.item() == pytest.approx(4)
    assert linear(model).response(S)[:, 0, 0] == pytest.approx(4 / (12 * S + 1), rel=1e-6)


def test_a_turning_shaft_is_tuned_and_starts_at_its_set_point():
    model = plant_of(lambda w, _, u: [(u - w / 4) / 3, w], [1.0, 0.0], 2)
    loop = build_loop(
        model.linearised(),
        sample_time=0.5,
        measurements=[{"name": "y1", "nominal": 8, "setpoint": 10}],
        actuators=[{"name": "u1", "nominal": 2}],
        scenarios=scenario(100, {"at": 5, "step": {"y1": 2}}),
    )
    trace = simulate(loop, tune(loop, "lq-pid").controller, model=model)
    assert trace.measurements[[0, 9, -1], 0] == pytest.approx([10, 10, 12], abs=1e-3)


@pytest.mark.parametrize(("gear", "friction"), [(1, 0.5), (7 / 3, 0.5), (1, 0), (7 / 3, 0)])
def test_two_angles_of_which_only_the_difference_acts(gear, friction):
    def drive(load, motor, load_angle, motor_angle, torque):
        spring = 900 * (motor_angle / gear - load_angle) + 3 * (motor / gear - load)
        drag = friction * load if friction else 3
        return [(spring - drag) / 2, torque - spring / gear, load, motor]

    model = plant_of(drive, [5.0, 5.0 * gear, 0.3, 0.4], 3 / gear)
    (load, motor, load_angle, motor_angle), torque = model.rest_at([6])
    assert (load, motor, *torque) == pytest.approx([6, 6 * gear, 3 / gear])
    assert motor_angle / gear - load_angle == pytest.approx(3 / 900)

    shaft, outer = 900 / S + 3, 2 * S + friction
    expected = 1 / (gear * S * (outer + shaft) / shaft + outer / gear)
    assert linear(model).response(S)[:, 0, 0] == pytest.approx(expected, rel=1e-5)
    assert len(linear(model).poles) == 3
    assert linear(model).unstable_poles == (0 if friction else 1)
    assert linear(model).poles.real.max() <= 0


@pytest.mark.parametrize("friction", [0, 0.01])
def test_rounding_neither_moves_a_free_shafts_pole_nor_hides_a_slow_one(friction):
    sizes = 10 ** np.random.default_rng(1).uniform([1, -1, -2, 0, -1], [5, 2, 2, 2, 2], (25, 5))
    for stiffness, damping, inertia, speed, torque in sizes:

        def drive(load, motor, a, b, u, k=stiffness, d=damping, j=inertia, drag=torque):
            spring = k * (b / 3 - a) + d * (motor / 3 - load)
            return [(spring - drag - friction * load) / j, u - spring / 3, load, motor]

        plant = linear(plant_of(drive, [speed, 3 * speed, 0, 0], (torque + friction * speed) / 3))
        if friction:
            assert plant.steady_gain.item() == pytest.approx(3 / friction, rel=1e-3)
        else:
            assert np.sum(plant.poles == 0) == 1


def test_a_free_shaft_that_stands_still_can_be_simulated():
    """Its twist's speed is found to rest at 1e-19, and that is no measure of its size."""

    def drive(speed, twist, twisting, _, torque):
        spring = 1e4 * twist + 100 * twisting
        return [torque + spring, twisting, (10 - spring) / 2 - (torque + spring), speed]

    loop = make_loop(
        shape=(1, 1), sample_time=0.01, scenarios=scenario(2, {"at": 0, "load": {"u1": 3}})
    )
    trace = simulate(loop, make_controller(loop), model=plant_of(drive, [0.0] * 4, -10))
    assert trace.measurements[-1, 0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    "drag",
    [
        lambda angle, _: 0.1 * np.cos(angle) - 0.1,  # which is flat at the start
        lambda angle, _: 1e-9 * angle,
        lambda angle, _: max(angle - 5000, 0),  # an end stop
        lambda angle, w: max(w - 5, 0) * np.sin(angle) / 10,  # which acts only at speed
    ],
)
def test_an_angle_that_acts_on_the_speed_is_kept(drag):
    """No such shaft turns steadily."""
    model = plant_of(lambda w, a, u: [u - w / 4 - drag(a, w), w], [0.0, 0.0], 0)
    assert model.rest_at([8]) is None


def test_a_state_that_acts_only_through_another_is_kept():
    model = plant_of(lambda y, v, a, u: [v - y, a - v, u], [0.0, 0.0, 0.0], 0)
    assert linear(model).response(S)[:, 0, 0] == pytest.approx(1 / (S * (S + 1) ** 2), rel=1e-6)


def test_a_measured_angle_cannot_rest_while_it_turns():
    model = plant_of(lambda w, _, u: [u - w, w], [1.0, 0.0], 2, measure=lambda x: x[1:])
    with pytest.raises(InputError, match="no steady state"):
        model.steady_state()


@pytest.mark.parametrize("rate", [-2, 2])
def test_an_unseen_state_that_settles_or_runs_away_is_kept(rate):
    model = plant_of(lambda w, wall, _, u: [u - w, w + rate * wall, w], [1.0, 0.0, 0.0], 3)
    assert model.steady_state()[:2] == pytest.approx([3, -3 / rate])
    assert np.sort(linear(model).poles.real) == pytest.approx(sorted([-1, rate]))
