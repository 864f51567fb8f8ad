"""The linear loop's response to set-point steps, from its exact frequency response.

For a stable sampled system G, with θ = ω h,

    y[k] = (1/π) ∫₀^π Re G(θ) · sin((k + ½) θ) / sin(θ/2) dθ.

Between the points of the loop's own grid, Re G · θ / sin(θ/2) is taken as straight, and the rest is
integrated exactly. So the work does not grow with the number of samples, and a measured response
serves as well as a model. The actuators' limits play no part: `mimoloop.sim` shows those.
"""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.tables.scenarios import DEFAULT_BAND
from mimoloop.control.controller import Controller
from mimoloop.control.response import setpoint_response
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import OpenLoop

_PARTS = 3  # into which each interval of the grid is split


@dataclass(frozen=True, eq=False)
class StepResponses:
    """Scaled signals, with shape (times, responding signal, stepped set point)."""

    time: Array
    measurements: Array
    actuators: Array
    final: Array  # where the measurements come to rest

    @property
    def settling_time(self) -> float:
        """From when every measurement stays within the band; infinite if that is not in sight."""
        distance = np.abs(self.measurements - self.final).max(axis=(1, 2))
        last = np.flatnonzero(distance > DEFAULT_BAND).max(initial=-1)
        return float(self.time[last + 1]) if last + 1 < len(self.time) else np.inf

    @property
    def own_settling_times(self) -> Array:
        """The same for each stepped measurement by itself, which is what a scenario judges."""
        outside = (
            np.abs(np.diagonal(self.measurements - self.final, axis1=1, axis2=2)) > DEFAULT_BAND
        )
        lasts = [np.flatnonzero(each).max(initial=-1) for each in outside.T]
        return np.asarray(np.append(self.time, np.inf)[np.add(lasts, 1)])

    @property
    def overshoot(self) -> float:
        """How far a stepped measurement passes its rest, at most."""
        return float(np.diagonal(self.measurements - self.final, axis1=1, axis2=2).max(initial=0.0))

    @property
    def interaction(self) -> float:
        """The largest move of a measurement that was not stepped."""
        return float(np.abs(self.measurements * (1 - np.eye(len(self.final)))).max())

    @property
    def largest_move(self) -> float:
        """The largest move of an actuator."""
        return float(np.abs(self.actuators).max())


class StepResponseSolver:
    """Unit steps in each set point of one stable, sampled case."""

    def __init__(self, case: OpenLoop, controller: Controller) -> None:
        closed, self._h = ClosedLoop(case, controller), case.loop.sample_time
        self.swept, grid = closed.swept, closed.swept.frequencies
        at = np.interp(np.arange(_PARTS * (len(grid) - 1) + 1) / _PARTS, np.arange(len(grid)), grid)
        response = closed.at(at)
        forward = setpoint_response(controller, closed.laplace(at)) / case.loop.gain_scales
        both = [response.matrix("R") @ forward, response.input_sensitivity @ forward]
        self._real, self._angles = np.hstack(both).real, at * self._h
        self._count = len(controller.measurements)
        self._longest = 1e4 * case.slowest_time

    def duration(self) -> float:
        """About how long the measurements take to settle, with some to spare."""
        rough = self._at(np.geomspace(self._h, self._longest, 150))
        distance = np.abs(rough.measurements - rough.final).max(axis=(1, 2))
        return 1.5 * float(rough.time[distance > DEFAULT_BAND / 2].max(initial=10 * self._h))

    def responses(self, duration: float) -> StepResponses:
        """At up to 600 samples, which lie closer at first."""
        return self._at(
            np.append(np.linspace(0, duration, 400), np.geomspace(self._h, duration, 200))
        )

    def _at(self, times: Array) -> StepResponses:
        samples = np.unique(np.round(times / self._h))
        values = np.tensordot(step_weights(self._angles, samples), self._real, 1)
        measurements, actuators = np.split(values, [self._count], axis=1)
        return StepResponses(
            samples * self._h, measurements, actuators, self._real[0, : self._count]
        )


def step_weights(angles: Array, samples: Array) -> Array:
    """The matrix that turns Re G at these angles, from 0 to π, into y at these samples."""
    from scipy.special import sici  # slow to import, and `tune` can often do without

    rate = samples[:, None] + 0.5
    turn = rate * angles
    sine_integral = sici(turn)[0]
    # By parts: the antiderivative of Si(κθ) is θ Si(κθ) + (cos κθ − 1) / κ.
    twice = angles * sine_integral - 2 * np.sin(turn / 2) ** 2 / rate
    means = np.diff(twice, axis=1) / np.diff(angles)
    weights = np.diff(means, axis=1, prepend=0.0, append=sine_integral[:, -1:])
    return np.asarray(2 * weights / np.pi / np.sinc(angles / (2 * np.pi)))
