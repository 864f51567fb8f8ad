from dataclasses import replace

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from mimoloop.tuner import verify
from support import oracle
from support.loops import PAPER_GAINS, element, lags, make_controller, make_loop, stored


@pytest.mark.parametrize(
    ("den", "kp", "ki"), [([3, 1], 0.8, 0.3), ([3, 0], 0.5, 0.05), ([8, -1], 1.5, 0.05)]
)
def test_one_loop_has_python_controls_margins(den, kp, ki):
    loop = make_loop({"elements": [[element([2], den, 1.0)]]}, computing_delay=0)
    controller = make_controller(loop, kp=[[kp]], ki=[[ki]])
    margins = verify(loop, controller).cases[0].margins

    system = oracle.exact_plant(loop.plant, 0.1) * oracle.feedback_law(controller)
    at = np.geomspace(0.003, 4, 1500)
    response = ct.frd(system(np.exp(0.1j * at)), at, smooth=True)
    gains, (phase,), _, _, (crossover,), _ = ct.stability_margins(response, returnall=True)
    for each in margins.breaks:
        assert each.highest_gain == pytest.approx(gains[gains > 1].min(), rel=1e-3)
        assert each.lowest_gain == pytest.approx(gains[gains < 1].max(initial=0), abs=1e-3)
        assert each.phase_degrees == pytest.approx(phase, rel=1e-3)
        assert each.delay == pytest.approx(np.radians(phase) / crossover, rel=1e-3)
        assert each.disk == pytest.approx(ct.disk_margins(system, at)[0], rel=1e-3)
    assert (margins.disk, margins.delay) == pytest.approx((each.disk, each.delay))


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([(2, 2), (3, 3), (2, 3)]))
def test_each_margin_is_where_the_poles_cross(seed, shape):
    random = np.random.default_rng(seed)
    gain = random.normal(size=shape) + 1.5 * np.eye(*shape)
    loop = make_loop(lags(gain, random.uniform(1, 3, shape), random.uniform(0.2, 1, shape)))
    inverse = np.linalg.pinv(gain)
    controller = make_controller(loop, kp=0.6 * inverse, ki=0.3 * inverse)
    margins = verify(loop, controller).cases[0].margins
    assume(margins is not None and margins.delay < 8)

    def stable(plant):
        return oracle.largest_poles(replace(loop, plant=plant), controller)[0] < 1

    def changed(index, gain=1.0, delay=0.0):
        here = np.arange(sum(shape)) == index
        rows, columns = np.split(here, [shape[0]])
        blocks = (
            replace(b, delay=b.delay + delay * (rows[b.rows] | columns[b.columns]))
            for b in loop.plant.blocks
        )
        plant = replace(loop.plant, blocks=tuple(blocks))
        return plant.scaled(np.where(rows, gain, 1), np.where(columns, gain, 1))

    assert [stable(loop.plant.delayed(k * margins.delay)) for k in (0.98, 1.02)] == [True, False]
    index = random.integers(sum(shape))
    each = margins.breaks[index]
    if each.highest_gain < 100:
        found = [stable(changed(index, gain=k * each.highest_gain)) for k in (0.99, 1.01)]
        assert found == [True, False]
    if each.delay < 15:
        found = [stable(changed(index, delay=k * each.delay)) for k in (0.98, 1.02)]
        assert found == [True, False]
    assert margins.disk <= 1.001 * min(each.disk for each in margins.breaks)


def test_the_disk_margin_of_two_loops_is_the_best_diagonal_scaling():
    loop = stored("wood-berry", sample_time=0.5)
    controller = make_controller(loop, **PAPER_GAINS, filter_time=0.3)
    margins = verify(loop, controller).cases[0].margins
    z = np.exp(0.5j * np.geomspace(0.02, 6, 400))
    systems = oracle.exact_plant(loop.plant.delayed(0.25), 0.5), oracle.feedback_law(controller)
    plant, law = (system(z).transpose(2, 0, 1) for system in systems)

    def mu(matrix):
        return minimize_scalar(lambda x: np.linalg.norm(matrix * np.exp([[0, x], [-x, 0]]), 2)).fun

    for found, gain in (
        (margins.measurement_disk, plant @ law),
        (margins.actuator_disk, law @ plant),
    ):
        balanced = np.linalg.inv(np.eye(2) + gain) - np.eye(2) / 2
        assert found == pytest.approx(1 / max(map(mu, balanced)), rel=1e-3)


def test_a_loop_whose_gain_never_reaches_one_has_no_phase_margin_to_lose():
    loop = make_loop(lags([[1.0]], 1.0, 1.0))
    result = verify(loop, make_controller(loop, kp=[[0.001]]))
    each = result.cases[0].margins.breaks[0]
    assert (each.phase_degrees, each.delay, each.highest_gain) == (np.inf, np.inf, 100)
    assert result.as_dict()["cases"][0]["margins"]["delay"] is None
