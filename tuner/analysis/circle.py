"""Between a sampled signal and its z-transform, by FFTs on a circle just outside the unit one.

There the signal fades by the end of the transform, so that its end does not wrap into its start.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import fft

from mimoloop.arrays import Array, ComplexArray

_WRAP = 1e-7  # how much of the end does reach the start


@dataclass(frozen=True)
class Circle:
    """For signals of this many `samples`. Time and frequency run along the first axis."""

    samples: int
    period: float
    size: int
    decay: float  # in one sample

    @classmethod
    def around(cls, samples: int, period: float, measured: bool = False) -> Self:
        """A `measured` response is known only on the unit circle, and is padded instead."""
        least = samples * (3 if measured else 1.2)
        size = min(odd * 2 ** math.ceil(math.log2(least / odd + 1)) for odd in (1, 3, 5, 9))
        return cls(samples, period, size, (1e-6 if measured else -math.log(_WRAP)) / size)

    @property
    def s(self) -> ComplexArray:
        """Its points, as z = exp(s · period)."""
        return np.asarray((self.decay + 2j * np.pi * fft.rfftfreq(self.size)) / self.period)

    def spectrum(self, signals: Array) -> ComplexArray:
        """Of signals that start from rest."""
        return np.asarray(fft.rfft(signals.T * self._fading[: len(signals)], self.size).T)

    def in_time(self, spectra: ComplexArray) -> Array:
        """The reverse."""
        faded = fft.irfft(np.ascontiguousarray(spectra.T), self.size)[..., : self.samples]
        return np.asarray((faded / self._fading).T)

    @property
    def _fading(self) -> Array:
        return np.asarray(np.exp(-self.decay * np.arange(self.samples)))
