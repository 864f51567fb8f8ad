"""A step test keeps to the measurements' limits, and `identify` takes its data."""

import numpy as np
import pytest

from mimoloop import InputError, load_loop
from mimoloop.runtime.steptest.plan import plan_step_test
from mimoloop.runtime.steptest.setpoint_steps import SetpointSteps
from mimoloop.sim import simulate_step_test
from support.commands import mimoloop
from support.limited import OVERRIDE, PRESSURE, SPLIT_RANGE, files_of, gains_for, loop_of

TIGHT = OVERRIDE.replace("high = 10", "high = 8.2")


def test_the_steps_go_halfway_to_a_limit():
    loop = loop_of(TIGHT)
    for gains in (None, gains_for(TIGHT)):
        test = simulate_step_test(loop, controller=gains)
        assert test.ended_early == ""
        assert test.measurements[:, 1].max() == pytest.approx(8.1, abs=0.01)
    assert np.isnan(test.setpoints[:, 1]).all()


def test_in_open_loop_a_limit_ends_the_test_even_with_a_wider_range():
    loop = loop_of(TIGHT, steptest={"size": {"valve": 10}, "within": {PRESSURE: [0, 20]}})
    test = simulate_step_test(loop)
    assert "outside its range of 0 to 8.2" in test.ended_early
    assert test.measurements[:, 1].max() < 8.3
    moved = {f"{PRESSURE}.high": 8.05}
    assert "0 to 8.05" in plan_step_test(loop).out_of_range({PRESSURE: 8.1}, moved)


def test_in_closed_loop_the_law_keeps_the_limit_or_the_test_ends():
    settings = {"setpoint_size": {"flow": 10}, "hold": 20}
    test = simulate_step_test(loop_of(TIGHT, steptest=settings), controller=gains_for(TIGHT))
    assert (test.ended_early, test.measurements[:, 1].max()) == ("", pytest.approx(8.2, abs=0.02))
    text = OVERRIDE.replace("high = 10", "high = 7").replace("min = 0", "min = 45")
    test = simulate_step_test(loop_of(text, steptest=settings), controller=gains_for(text))
    assert test.ended_early == f"auto cannot keep {PRESSURE} within its limits"


def test_a_step_is_cut_short_at_the_limit_in_force():
    plan = plan_step_test(loop_of(OVERRIDE, steptest={"setpoint_size": {"flow": 10}}), True)
    steps = SetpointSteps(plan, [50, None], {})
    given = [next(steps.due(stage.end, {"flow.high": 53})).value for stage in plan.stages[:3]]
    assert given == [53, 40, 50]


def test_what_set_points_cannot_test_is_refused():
    with pytest.raises(InputError, match="outnumber the set points"):
        plan_step_test(loop_of(SPLIT_RANGE), closed_loop=True)
    with pytest.raises(InputError, match="has no set point"):
        plan_step_test(loop_of(OVERRIDE, steptest={"setpoint_size": {PRESSURE: 1}}), True)


@pytest.mark.parametrize("closed", [False, True])
def test_identify_renews_the_model_and_keeps_the_limits(tmp_path, closed):
    loop, *gains = files_of(OVERRIDE, tmp_path)
    loop.write_text(f'{OVERRIDE}[simulation]\nnoise = {{ flow = 0.02, "{PRESSURE}" = 0.002 }}')
    data, options = tmp_path / "test.csv", ["--closed-loop", *gains] * closed
    result = mimoloop("steptest", loop, "-o", data, "--simulate", "--size", 3, *options)
    assert result.returncode == 0, result.stderr
    result = mimoloop("identify", data, "-o", loop, "--report", tmp_path / "fit.html")
    assert result.returncode == 0, result.stderr
    assert "no usable value" not in result.stdout
    renewed = load_loop(loop)
    assert renewed.measurements == loop_of(OVERRIDE).measurements
    np.testing.assert_allclose(renewed.plant.steady_gain, [[1], [0.1]], rtol=0.02)
