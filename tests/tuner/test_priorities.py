"""Unequal priorities at a limit: the Shell fractionator, with its duty as a lesser measurement."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mimoloop import InputError, parse_controller
from mimoloop.config.controller_file import controller_document
from mimoloop.sim import simulate
from mimoloop.tuner import tune, verify
from support.loops import keys_of, make_loop, steps

SHELL = keys_of("shell")["plant"]
DUTY = {"gain": [0, 0, 1], "time_constant": [2, 2, 2], "delay": [0, 0, 0]}
PLANT = {key: [*SHELL[key][:2], DUTY[key]] for key in SHELL}
# The first takes the top draw to its limit, and the second the side draw.
WANTED = {"top": [-0.3, -0.6, -0.5], "side": [0.0, 0.0, -0.3]}


def fractionator(priority, wanted="top", side=0.5):
    valve = {"scale": 0.5, "min": -0.5, "max": 0.5, "rate": 0.05}
    return make_loop(
        PLANT,
        sample_time=2,
        measurements=[{"scale": 0.5}, {"scale": 0.5}, {"scale": 0.5, "priority": priority}],
        actuators=[valve, valve | {"min": -side}, valve],
        scenarios=steps(4000, (0, dict(zip(("y1", "y2", "y3"), WANTED[wanted], strict=True)))),
    )


@cache
def design(priority, method="iae"):
    return tune(fractionator(priority), method)


def swing(trace):
    return np.ptp(trace.actuators[-200:], axis=0).max()


@pytest.mark.parametrize(("wanted", "side", "at_limit"), [("top", 0.5, 0), ("side", 0.03, 1)])
@pytest.mark.parametrize("priority", [0.001, 0.05])
def test_it_settles_at_the_least_weighted_error_that_the_limits_allow(
    priority, wanted, side, at_limit
):
    assert design(priority).verification.unstable_at_limit == ()
    loop, weights = fractionator(priority, wanted, side), np.array([1, 1, priority])
    trace = simulate(loop, design(priority).controller)
    weighted = weights[:, None] * PLANT["gain"], weights * WANTED[wanted]
    best = lsq_linear(*weighted, loop.actuator_limits, "bvls", tol=1e-14)
    assert best.active_mask[at_limit]
    assert swing(trace) < 1e-3
    assert trace.actuators[-1] == pytest.approx(best.x, abs=2e-3)


def test_gains_without_the_key_keep_the_law_that_swings_and_are_warned_of():
    loop, ranked = fractionator(0.001), design(0.001, "lq-pid").controller
    assert swing(simulate(loop, ranked)) < 1e-3
    assert swing(simulate(loop, plain := replace(ranked, ranked=False))) > 0.02
    assert "at a limit" in verify(loop, plain).reservations[0]


def test_only_unequal_priorities_need_the_format_that_older_releases_refuse():
    assert controller_document(design(1, "lq-pid").controller)["format"] == 1
    keys = controller_document(design(0.001, "lq-pid").controller)
    assert (keys["format"], parse_controller(keys).ranked) == (5, True)
    assert parse_controller(keys).verification
    assert parse_controller(keys | {"ranked": False}).verification is None
    with pytest.raises(InputError, match="too early for ranked"):
        parse_controller(keys | {"format": 4})
