import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from mimoloop.sim import Status, accept, judge, simulate
from mimoloop.tuner import tune
from support.loops import lags, make_controller, make_loop, scenario, stored

STEP = {"at": 0, "step": {"y1": 1}}


def small(**expect):
    uncertainty = {"actuator_gain": 0.3, "extra_delay": 0.5}
    changes = {"simulation": {"noise": {"y1": 0.01}}, "scenarios": scenario(30, STEP, **expect)}
    loop = make_loop(lags([[1.0]], 2.0, 0.5), uncertainty=uncertainty, **changes)
    return loop, make_controller(loop, kp=[[1.0]], ki=[[0.5]])


def test_the_published_column_design_fails_in_its_opposed_corners_alone():
    loop = stored("column")
    result = accept(loop, tune(loop).controller)
    failed = [
        (r.verdict.scenario, r.corner) for r in result.runs if r.verdict.status is Status.FAILED
    ]
    assert failed == [(name, corner) for name in ("top step", "bottom step") for corner in (2, 3)]
    with pytest.raises(AssertionError, match=r"reflux -20%, boilup \+20%.*settling time of top"):
        result.assert_passed()


def test_draws_fill_the_corners_box_and_each_can_be_replayed():
    loop, controller = small(overshoot=0.5)
    cases = [loop.drawn_case(draw) for draw in range(1, 201)]
    spread = np.array([(*case.gain_errors, case.extra_delay) for case in cases])
    assert (*spread.min(axis=0), *spread.max(axis=0)) == pytest.approx(
        (-0.3, 0, 0.3, 0.5), abs=0.02
    )
    result = accept(loop, controller, corners=False, draws=6)
    assert len({run.verdict.checks[1].measured for run in result.runs[1:]}) == 6
    assert "the nominal plant alone" in result.notes[0]
    *played, linear = (verdict := result.worst.verdict).checks
    assert linear.what == "the linear loop is stable"
    replayed = judge(simulate(loop, controller, draw=result.worst.draw))
    assert replayed == replace(verdict, checks=tuple(played))


@pytest.mark.parametrize(
    "executor",
    [ThreadPoolExecutor, lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_any_executor_gives_the_same_verdicts(executor):
    loop, controller = small(settling_time=9, iae=3)
    with executor() as pool:
        given = accept(loop, controller, draws=2, executor=pool)
    usual = accept(loop, controller, draws=2)
    assert [run.verdict for run in given.runs] == [run.verdict for run in usual.runs]


@pytest.mark.long
def test_too_many_corners_are_sampled_and_that_is_said():
    loop = make_loop(
        lags(np.eye(9), 0.0),
        uncertainty={"actuator_gain": 0.1},
        scenarios=scenario(0.2, trips=False),
    )
    result = accept(loop, make_controller(loop))
    assert len({run.verdict.case for run in result.runs}) == 257
    assert result.notes == ("only 257 of 513 cases were run: a repeatable sample of the corners",)


def test_a_campaign_that_judges_nothing_does_not_pass():
    result = accept(*small())
    assert (result.status, result.passed) == (Status.NOT_JUDGED, False)


def test_a_sketch_keeps_the_extremes():
    loop, controller = small(trips=False)
    sketch, trace = (
        accept(loop, controller, corners=False).runs[0].sketch,
        simulate(loop, controller),
    )
    assert sketch.signals.max(axis=0).tolist() == [trace.measurements.max(), trace.actuators.max()]
