"""The plant as a controller sees it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.config.loop import Case, Loop
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.model.sampling import sample

_POINTS_PER_DECADE = 50


class OpenLoop:
    """One case between the scaled signals: sampled and late, or in continuous time."""

    def __init__(
        self, loop: Loop, case: Case, continuous: bool = False, extra_delays: Array | None = None
    ) -> None:
        self.loop, self.name, self.continuous = loop, case.name, continuous
        late = 0.0 if continuous else loop.computing_delay
        self.plant = loop.scaled(loop.plant_of(case)).delayed(late)
        if extra_delays is not None:
            self.plant = loop.require_equations(self.plant).delayed(extra_delays)
        self.longest_delay = float(self.plant.delays.max())
        self.slowest_time = max(self.plant.slowest_time, 100 * loop.sample_time)
        self.response: Callable[[ComplexArray], ComplexArray] = self.plant.response
        self.measured_at: Array = np.zeros(0)  # for a measured response, its frequencies
        if isinstance(self.plant, MeasuredPlant):
            self.measured_at = self.plant.frequencies
            if not continuous:
                self.response = partial(self.plant.sampled_response, period=loop.sample_time)
        elif not continuous:
            self.response = sample(self.plant, loop.sample_time).response

    def frequencies(self, lowest: float, filter_time: float) -> Array:
        """A logarithmic grid up to where the response ends, closer around each resonance."""
        poles, nyquist = self.plant.poles, np.pi / self.loop.sample_time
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


def open_loops(loop: Loop, continuous: bool = False) -> list[OpenLoop]:
    """Every case, with the nominal plant first."""
    return [OpenLoop(loop, case, continuous) for case in loop.cases()]
