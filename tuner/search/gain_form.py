"""A controller's matrices as one array of scaled gains, for a search to vary."""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Mask
from mimoloop.config.loop import Loop, has_priorities
from mimoloop.control.controller import GAINS, Controller
from mimoloop.control.holds import holds
from mimoloop.control.response import term_responses


@dataclass(frozen=True, eq=False)
class TunedTerms:
    """Which matrices a method tunes. Its gains are scaled, and stacked in the order of `names`."""

    loop: Loop
    names: tuple[str, ...] = ("kp", "ki")
    filter_time: float = 0.0
    roll_off: bool = False

    @property
    def free(self) -> Mask:
        """The gains that may be other than zero. A derivative would kick at each new result."""
        quick = np.broadcast_to(holds(self.loop) == 1, self.loop.gain_scales.shape)
        return np.array([quick | (name != "kd") for name in self.names])

    def stack(self, **matrices: Array) -> Array:
        """Gains from matrices by name. One not given is zero, and one not tuned is dropped."""
        zeros = np.zeros(self.loop.gain_scales.shape)
        return np.where(self.free, [matrices.get(name, zeros) for name in self.names], 0.0)

    def controller(self, gains: Array) -> Controller:
        """The gains in engineering units."""
        loop = self.loop
        given = dict(
            zip(self.names, np.where(self.free, gains, 0.0) * loop.gain_scales, strict=True)
        )
        kp, ki, kd, kp_feedback = (given.get(name, np.zeros(gains.shape[1:])) for name in GAINS)
        return Controller(
            measurements=tuple(signal.name for signal in loop.measurements),
            actuators=tuple(signal.name for signal in loop.actuators),
            time_unit=loop.time_unit,
            sample_time=loop.sample_time,
            kp=kp,
            ki=ki,
            kd=kd,
            kp_feedback=kp_feedback,
            filter_time=self.filter_time,
            roll_off=self.roll_off,
            ranked=has_priorities(loop),
            units={signal.name: signal.unit for signal in loop.signals},
        )

    def terms(self, frequencies: Array, continuous: bool) -> ComplexArray:
        """What multiplies each matrix in the feedback, with shape (frequencies, matrices)."""
        return self.terms_at(1j * frequencies, continuous)

    def terms_at(self, s: ComplexArray, continuous: bool) -> ComplexArray:
        """The same, anywhere in the plane."""
        terms = term_responses(self.controller(self.stack()), s, continuous)
        return terms[:, [GAINS.index(name) for name in self.names]]
