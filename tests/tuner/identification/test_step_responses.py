"""A design model from step responses without noise."""

import numpy as np
import pytest

from mimoloop.tuner.identification.step_responses import fit_step_responses
from support.loops import make_loop


def test_a_dead_time_that_fills_most_of_the_record_is_found_whole():
    time = 0.1 * np.arange(1, 701)
    response = 4 * -np.expm1(-np.maximum(time - 60.05, 0))
    plant, fit = fit_step_responses(make_loop(shape=(1, 1)), ["u1"], [response[:, None]])
    assert (plant.steady_gain, plant.delays) == (
        pytest.approx(4, rel=1e-3),
        pytest.approx(60.05, abs=0.01),
    )
    assert fit > 99
