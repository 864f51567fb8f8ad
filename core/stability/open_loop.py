"""The plant as a controller sees it."""

from collections.abc import Callable
from copy import copy
from functools import cache, lru_cache, partial
from typing import Self

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.config.loop import Case, Loop
from mimoloop.control.holds import holds
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.model.sampling import sample

_POINTS_PER_DECADE = 50
_REMEMBERED, _A_GRID = 4, range(150, 2000)  # frequencies: fewer are a close look, more fill memory


class OpenLoop:
    """One case between the scaled signals: sampled and late, or in continuous time.

    `dynamics` has its poles and dead times. Its gains are those of `response` and `steady_gain`.
    Of an analyser, `response` has the hold as dead time, and `unheld` what it samples.
    """

    def __init__(
        self, loop: Loop, case: Case, continuous: bool = False, extra_delays: Array | None = None
    ) -> None:
        self.loop, self.name, self.continuous = loop, case.name, continuous
        late = 0.0 if continuous else loop.computing_delay
        plant = loop.scaled(loop.plant_of(case)).delayed(late)
        if extra_delays is not None:
            plant = loop.require_equations(plant).delayed(extra_delays)
        self.dynamics, self.steady_gain = plant, plant.steady_gain
        self.holds = holds(loop)
        held = float(self.holds.max() - 1) * loop.sample_time
        self.longest_delay = float(plant.delays.max()) + held
        self.slowest_time = max(plant.slowest_time + held, 100 * loop.sample_time)
        self.response: Callable[[ComplexArray], ComplexArray] = plant.response
        self.measured_at: Array = np.zeros(0)  # for a measured response, its frequencies
        if isinstance(plant, MeasuredPlant):
            self.measured_at = plant.frequencies
            if not continuous:
                self.response = partial(plant.sampled_response, period=loop.sample_time)
        elif not continuous:
            self.response = sample(plant, loop.sample_time).response
        self.unheld = self.response
        self.response = _remembering(self._late if held else self.response)

    def behind(self, matrix: Array, name: str) -> Self:
        """Another case, in which the commands first pass through this matrix."""
        case = copy(self)
        case.name, case.response = name, lambda s: self.response(s) @ matrix
        case.unheld = lambda s: self.unheld(s) @ matrix
        case.steady_gain = None if self.steady_gain is None else self.steady_gain @ matrix
        return case

    def without_analysers(self) -> Self:
        """The same case between two results, when they read nothing new."""
        case, quick = copy(self), (self.holds == 1)[:, None]
        case.response = lambda s: self.unheld(s) * quick
        return case

    def frequencies(self, lowest: float, filter_time: float) -> Array:
        """A logarithmic grid up to where the response ends, closer around each resonance."""
        poles, nyquist = self.dynamics.poles, np.pi / self.loop.sample_time
        highest = nyquist
        if self.continuous:
            highest = 10 * np.abs(poles).max(initial=max(nyquist, 10 / (filter_time or np.inf)))
        count = int(_POINTS_PER_DECADE * np.log10(highest / lowest)) + 2
        ringing = poles[poles.imag > 5 * np.abs(poles.real)]
        offsets = (
            np.sinh(np.linspace(-5, 5, 41)) * np.maximum(np.abs(ringing.real), lowest)[:, None]
        )
        near = np.append(ringing.imag[:, None] + offsets, self.measured_at)
        if not self.continuous:
            near = np.abs((near + nyquist) % (2 * nyquist) - nyquist)  # where sampling folds them
        near = near[(near > lowest) & (near < highest)]
        return np.union1d(np.geomspace(lowest, highest, count), near)

    def _late(self, s: ComplexArray) -> ComplexArray:
        return np.asarray(self.unheld(s) * holds_as_delays(self.loop, s)[:, :, None])


def holds_as_delays(loop: Loop, s: ComplexArray) -> ComplexArray:
    """For each measurement, the mean age of its result as dead time, between two whole samples.

    The mean over the hold would be closer at low frequencies. But it fades where the aliases add
    up, and so promises too much of a plant that is quicker than its analyser.
    """
    step, (whole, part) = -s[:, None] * loop.sample_time, np.divmod((holds(loop) - 1) / 2, 1)
    return np.asarray(np.exp(step * whole) * (1 + part * np.expm1(step)))


def open_loops(
    loop: Loop, continuous: bool = False, extra_delays: Array | None = None
) -> list[OpenLoop]:
    """Every case, with the nominal plant first. The corners of a plant share its response."""

    @cache
    def plant(base: str, delay: float) -> OpenLoop:
        case = Case(base, base, (0.0,) * len(loop.actuators), delay)
        return OpenLoop(loop, case, continuous, extra_delays)

    return [
        plant(case.base, case.extra_delay).behind(np.diag(np.add(1, case.gain_errors)), case.name)
        for case in loop.cases()
    ]


def _remembering(
    response: Callable[[ComplexArray], ComplexArray],
) -> Callable[[ComplexArray], ComplexArray]:
    """One corner after another asks for the same few grids. Nobody may change what it returns."""
    remembered = lru_cache(_REMEMBERED)(lambda s: response(np.frombuffer(s, complex)))
    return lambda s: remembered(s.astype(complex).tobytes()) if len(s) in _A_GRID else response(s)
