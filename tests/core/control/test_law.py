import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import lsq_linear

from mimoloop import ControlLaw
from mimoloop.control.law import Inputs, engage, step
from mimoloop.control.projection import nearest
from mimoloop.control.response import feedback_response
from mimoloop.control.row_projection import RowProjection
from mimoloop.control.tables import compile_law
from support import oracle
from support.loops import lags, make_controller, make_loop, scheduled

seeds = st.integers(0, 2**32)


def random_gains(random, shape):
    return {key: random.normal(size=shape) for key in ("kp", "ki", "kd", "kp_feedback")}


def test_the_shares_are_the_terms_of_the_equation():
    loop = make_loop(shape=(1, 1), actuators=[{"nominal": 30, "min": 0, "max": 100}])
    gains = {"kp": [[2]], "ki": [[5]], "kd": [[0.3]], "kp_feedback": [[0.5]], "filter_time": 0.2}
    law = ControlLaw(loop, make_controller(loop, **gains))
    law.step(np.array([4.0]), np.array([1.0]))
    expected = [2 * 3 - 0.5 * 1, 30 + 5 * 0.1 * 3, -0.3 * 1 / (0.2 + 0.1), 0]
    assert np.ravel(law.shares) == pytest.approx(expected)
    assert law.step(np.array([400.0]), np.array([1.0])) == 100
    assert sum(law.shares) == pytest.approx(100)
    assert law.shares.limited < 0


@pytest.mark.parametrize("derivative_on", ["measurement", "error"])
def test_the_law_is_python_controls_linear_system(derivative_on):
    random = np.random.default_rng(1)
    gains, y0, u0 = random_gains(random, (3, 2)), np.array([40.0, -3.0]), np.array([1.0, 2.0, 3.0])
    loop = make_loop(
        shape=(2, 3),
        measurements=[{"nominal": y} for y in y0],
        actuators=[{"nominal": u} for u in u0],
    )
    law = ControlLaw(
        loop, make_controller(loop, **gains, filter_time=0.4, derivative_on=derivative_on)
    )
    r, y = random.normal(size=(2, 200, 2))
    found = [
        law.step(y0 + setpoint, y0 + measured) for setpoint, measured in zip(r, y, strict=True)
    ]

    from_r = oracle.pid(
        gains["kp"], gains["ki"], gains["kd"] * (derivative_on == "error"), 0.4, 0.1
    )
    from_y = oracle.pid(gains["kp"] + gains["kp_feedback"], gains["ki"], gains["kd"], 0.4, 0.1)
    expected = ct.forced_response(from_r, U=r.T).outputs - ct.forced_response(from_y, U=y.T).outputs
    np.testing.assert_allclose(found, u0 + expected.T, atol=1e-10)


def test_the_roll_off_is_python_controls_second_order_filter():
    random, loop = np.random.default_rng(3), make_loop(shape=(2, 2))
    gains, (r, y) = random_gains(random, (2, 2)), random.normal(size=(2, 200, 2))
    law = ControlLaw(loop, make_controller(loop, **gains, filter_time=0.4, roll_off=True))
    found = [law.step(setpoint, measured) for setpoint, measured in zip(r, y, strict=True)]

    smooth = ct.append(*[ct.ss(ct.c2d(ct.tf([1], [0.08, 0.4, 1]), 0.1, "backward_diff"))] * 2)
    r, y = (ct.forced_response(smooth, U=signal.T).outputs.T for signal in (r, y))
    slopes = np.diff(y, axis=0, prepend=0) / 0.1
    expected = (r - y) @ gains["kp"].T + 0.1 * np.cumsum(r - y, axis=0) @ gains["ki"].T
    expected -= slopes @ gains["kd"].T + y @ gains["kp_feedback"].T
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("filter_time", "roll_off"), [(0.0, False), (0.25, False), (0.25, True)])
def test_the_frequency_response_is_the_z_transform_of_the_running_law(filter_time, roll_off):
    loop = make_loop(shape=(2, 2))
    gains = random_gains(np.random.default_rng(2), (2, 2))
    controller = make_controller(loop, **gains, filter_time=filter_time, roll_off=roll_off)
    s = 0.5 + 1j * np.linspace(0, np.pi / 0.1, 30)  # damped, so that the integral's sum converges
    for column, impulse in enumerate(np.eye(2)):
        law = ControlLaw(loop, controller)
        outputs = [law.step(np.zeros(2), -impulse * (k == 0)) for k in range(800)]
        transform = np.exp(-np.outer(s, 0.1 * np.arange(800))) @ outputs
        np.testing.assert_allclose(feedback_response(controller, s)[:, :, column], transform)


@given(seeds, st.booleans())
def test_engaging_gives_no_bump(seed, roll_off):
    random = np.random.default_rng(seed)
    loop, gains = make_loop(shape=(2, 2)), random_gains(random, (2, 2))
    law = ControlLaw(loop, make_controller(loop, **gains, filter_time=0.3, roll_off=roll_off))
    law.step(*random.normal(size=(2, 2)))
    r, y, u = 100 * random.normal(size=(3, 2))
    np.testing.assert_array_equal(law.engage(r, y, u), u)
    np.testing.assert_allclose(law.step(r, y), u + 0.1 * gains["ki"] @ (r - y))


@given(
    seed=seeds,
    shape=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    signals=arrays(float, (25, 2, 4), elements=st.floats(-5, 5) | st.floats()),
    zeroed=st.sets(st.sampled_from(["kp", "ki", "kd", "kp_feedback"])),
    with_model=st.booleans(),
)
def test_every_output_is_finite_and_within_its_limits(seed, shape, signals, zeroed, with_model):
    random, (rows, columns) = np.random.default_rng(seed), shape
    low, high, rate = 10 ** random.uniform(-2, 2, (3, columns))
    limits = [{"min": -a, "max": b, "rate": c} for a, b, c in zip(low, high, rate, strict=True)]
    plant = lags(random.normal(size=shape)) if with_model else None
    loop = make_loop(plant, shape=shape, actuators=limits)
    gains = {k: v * (k not in zeroed) for k, v in random_gains(random, (columns, rows)).items()}
    law, last = ControlLaw(loop, make_controller(loop, **gains)), np.zeros(columns)
    for r, y in signals[:, :, :rows]:
        try:
            output = law.step(r, y)
        except FloatingPointError:
            assert not np.abs(np.nan_to_num(signals, nan=np.inf)).max() < 1e100
            continue
        assert np.all((-low <= output) & (output <= high))
        assert np.all(np.abs(output - last) <= rate * 0.1 * (1 + 1e-9))
        last = output


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_bad_number_does_not_stick(bad):
    loop = make_loop(shape=(1, 1))
    controller = make_controller(loop, kp=[[20]], ki=[[1]], kd=[[1]], filter_time=1)
    law, twin, one = ControlLaw(loop, controller), ControlLaw(loop, controller), np.ones(1)
    with pytest.raises(FloatingPointError):
        law.step(one, one * bad)
    with pytest.raises(FloatingPointError):
        law.engage(one, one * bad, one)
    assert law.step(one, one / 2) == twin.step(one, one / 2)


@given(seeds, st.integers(1, 20))
def test_the_nearest_command_is_scipys_from_any_guess(seed, size):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(size, size)) * 10 ** random.uniform(-1, 1, size)
    wanted, ones = 3 * random.normal(size=size), np.ones(size)
    expected = lsq_linear(factor, factor @ wanted, (-ones, ones), "bvls", tol=1e-14, max_iter=500).x
    given = (factor.T @ factor, wanted, -ones, ones, random.integers(-1, 2, size))
    np.testing.assert_allclose(nearest(*(x.tolist() for x in given))[0], expected, atol=1e-6)


def test_a_guess_at_a_limit_that_is_gone_does_no_harm():
    command, sides = nearest([[2, 1], [1, 2]], [5, 0], [-np.inf] * 2, [1, np.inf], [-1, 1])
    assert (command, sides) == ([1, 2], [1, 0])


@given(seeds)
def test_a_limit_on_a_row_gives_the_nearest_point_of_that_half_space(seed):
    random = np.random.default_rng(seed)
    factor, row, v = random.normal(size=(5, 3)), random.normal(size=3), random.normal(size=3)
    metric, free = factor.T @ factor, [np.inf] * 3
    way = np.linalg.solve(metric, row)
    projection = RowProjection.of(metric, row[None], np.array([1e8 / (row @ way)]))
    found, _ = projection.nearest(v.tolist(), [-np.inf] * 4, [*free, 0.0], [0] * 4)
    np.testing.assert_allclose(found[:3], v - way * max(row @ v, 0) / (row @ way), atol=1e-5)


def test_rows_that_cannot_all_be_held_give_way_by_their_weights_and_the_box_does_not():
    projection = RowProjection.of(np.eye(1), np.ones((2, 1)), np.array([1e9, 3e9]))
    for highest, expected in ((9, 4), (2, 2)):  # u ≤ 1 against u ≥ 5
        found, _ = projection.nearest([0], [-9, -np.inf, 5], [highest, 1, np.inf], [0] * 3)
        assert found[0] == pytest.approx(expected)


def test_a_step_is_pure_and_needs_no_linear_algebra(monkeypatch):
    limits = [{"min": -1, "max": 1, "rate": 5}] * 2
    schedule, dv = {"on": "d", "at": [0, 10]}, [{"name": "d"}]
    loop = make_loop(shape=(2, 2), actuators=limits, disturbances=dv, schedule=schedule)
    random, path = np.random.default_rng(0), {"source": "d", "samples": [0, 4]}
    points = [
        random_gains(random, (2, 2)) | {"feedforward": [path | {"moves": np.eye(2)}]} for _ in "ab"
    ]
    tables = compile_law(loop, [scheduled(loop, *points, roll_off=True, filter_time=0.3)])
    monkeypatch.setattr(np, "linalg", None)
    state = engage(tables, Inputs(np.zeros(2), np.zeros(2), np.zeros(1)), [0, 0])
    for r, y, (at, gap) in random.uniform(0, 4, (50, 3, 2)):
        inputs = Inputs(r, y, np.array([at]), at, samples=1 + int(gap))
        before, after = pickle.dumps((tables.sets, state, inputs)), step(tables, state, inputs)
        assert pickle.dumps((tables.sets, state, inputs)) == before
        assert step(tables, state, inputs).u == after.u
        state = after
    assert any(state.sides)


@pytest.mark.parametrize("ranked", [False, True])
@given(seeds, st.sampled_from([(1, 1), (2, 2), (3, 3), (2, 3)]), st.sampled_from([0, 1e-3, 1]))
def test_tracking_never_diverges_whatever_the_gains(ranked, seed, shape, proportional):
    random = np.random.default_rng(seed)
    plant, (kp, ki) = lags(random.normal(size=shape)), random.normal(size=(2, *shape[::-1]))
    priorities = 10 ** random.uniform(-3 * ranked, 0, shape[0])
    loop = make_loop(plant, measurements=[{"priority": each} for each in priorities])
    gains = make_controller(loop, format=5, ranked=ranked, kp=kp * proportional, ki=80 * ki)
    *_, metric, tracking = compile_law(loop, [gains]).sets[0].gains[0]
    assert np.abs(1 - np.linalg.eigvals(tracking)).max() <= 1 + 1e-9
    assert np.linalg.eigvalsh(metric).min() > 0
