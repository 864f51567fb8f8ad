"""The integrated absolute error of the sampled loop, from its frequency response.

The running integral of an error is a step response, and so a weighted sum over the frequencies.
The IAE is the sum of that integral's absolute changes from one time to the next. That is exact
where the error keeps its sign, so a few hundred times cover seconds and days alike.
"""

from collections.abc import Sequence

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.control.controller import Controller
from mimoloop.control.response import feedback_response, setpoint_response
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response
from mimoloop.tuner.analysis.step_response import step_weights
from mimoloop.tuner.search.descent.linearised import Linearised, load_error, step_error
from mimoloop.tuner.search.plant_scales import main_paths, response_times

UPSETS = (step_error, load_error)

_DELAY_STEP, _DELAY_TURN = 0.4, 16.0  # radians: a dead time is followed in these steps, this far
_TIMES_PER_DECADE = 30


class ErrorIntegrals:
    """Errors at `frequencies`, as integrals over the `intervals` of time that follow a step.

    `weights` count each measurement's error against its own response time.
    """

    def __init__(self, cases: Sequence[OpenLoop]) -> None:
        loop, h = cases[0].loop, cases[0].loop.sample_time
        slowest = max(*(case.dynamics.slowest_time for case in cases), *main_paths(loop).lags, h)
        weights = np.array(loop.tune.iae.error_weights) / response_times(loop)
        self.weights, self.frequencies = weights[:, None], _frequencies(cases, slowest)

        longest = 30 * slowest / h
        near = np.geomspace(1, longest, round(_TIMES_PER_DECADE * np.log10(longest)))
        samples = np.unique(np.round(np.append(near, longest * np.geomspace(1.5, 300, 12))))
        self.intervals = h * np.diff(samples, prepend=0, append=np.inf)
        running = step_weights(h * np.append(0, self.frequencies[1:]), samples - 1)
        at_rest = np.eye(1, len(self.frequencies))
        self._matrix = np.diff(running, axis=0, prepend=0, append=at_rest)

    def parts(self, errors: ComplexArray) -> Array:
        """With shape (cases, intervals, measurements, upsets), from one case after another."""
        real = np.ascontiguousarray(errors.real).reshape(-1, len(self.frequencies), errors[0].size)
        return np.reshape(self._matrix @ real, (len(real), -1, *errors.shape[1:]))

    def gradient(self, errors: Linearised, slope: Array) -> Array:
        """That of Σ slope · parts, for as many cases as `slope` has."""
        back = self._matrix.T @ slope.reshape(*slope.shape[:2], -1)
        back = back.reshape(-1, *slope.shape[2:])
        return errors.gradient(back, slice(len(back)))

    def total(self, errors: ComplexArray) -> float:
        """One case's weighted IAE, over all measurements and upsets."""
        return float(np.abs(self.weights * self.parts(errors)).sum())


def worst_errors(cases: Sequence[OpenLoop], controller: Controller) -> tuple[float, float]:
    """For any stable controller without offset: that after set-point steps, and after loads."""
    integrals, scales, totals = ErrorIntegrals(cases), cases[0].loop.gain_scales, []
    s = 1j * integrals.frequencies
    feedback = feedback_response(controller, s) / scales
    inner = feedback - setpoint_response(controller, s) / scales
    step = controller.sample_time / -np.expm1(-s * controller.sample_time)[:, None, None]
    for case in cases:
        closed = Response(integrals.frequencies, case.response(s), feedback)
        errors = closed.sensitivity + (load := closed.matrix("R")) @ inner, load
        totals.append([integrals.total(step * each) for each in errors])
    steps, loads = np.max(totals, axis=0).tolist()
    return steps, loads


def _frequencies(cases: Sequence[OpenLoop], slowest: float) -> Array:
    """From next to zero up: logarithmic, and closer at a resonance or where a dead time turns."""
    lowest = 0.02 / slowest
    grid = np.unique(np.concatenate([case.frequencies(lowest, 0.0) for case in cases]))[::-3][::-1]
    delays = np.unique([case.dynamics.delays for case in cases])
    followed = np.where(np.outer(grid[:-1], delays) < _DELAY_TURN, delays, 0.0).max(axis=1)
    parts = np.maximum(np.ceil(np.diff(grid) * followed / _DELAY_STEP), 1).astype(int)
    grid = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), grid)
    return np.concatenate([lowest * np.append(1e-4, np.geomspace(0.003, 0.7, 14)), grid])
