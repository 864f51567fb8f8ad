"""Analysers, whose tags hold each result for N samples.

Between two results the integral would ramp on the old error, and at the next the proportional
action would take some of that back. So the valve would saw, and travel half as far again. Instead,
the integral of such a measurement is read a little ahead or behind:

    i[k] += h Ki (a[k] ē[k] − a[k−1] ē[k−1])

ē is the error at the last result, and a is (N − 1)/2 less the samples since then.

The valve then moves once for each result, to the mean of that saw. So the gains mean what they
would without this.
"""

from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.loop_data import LoopData


def holds(loop: LoopData) -> Array:
    """N of each measurement, which is 1 unless it is an analyser."""
    periods = np.array([signal.update_every or loop.sample_time for signal in loop.measurements])
    return np.asarray(np.maximum(np.round(periods / loop.sample_time, 6), 1.0))


class Held(NamedTuple):
    """For each measurement."""

    ahead: Array  # a
    errors: Array  # ē
    stamps: Array  # what changes with each result

    @classmethod
    def unknown(cls, stamps: Array) -> Self:
        """Until its first result, each has a plain integral."""
        return cls(np.zeros(len(stamps)), np.zeros(len(stamps)), stamps)

    @property
    def lead(self) -> Array:
        """a ē."""
        return self.ahead * self.errors

    def after(self, holds: Array, errors: Array, stamps: Array) -> Self:
        """One sample later.

        A change within half a period is no result, and one is taken to have come after one and a
        half. So neither noise nor equal results take the law far from the one that was verified.
        """
        fresh = ((stamps != self.stamps) & (self.ahead <= 0)) | (self.ahead <= -holds)
        ahead = np.where(fresh | (holds == 1), (holds - 1) / 2, self.ahead - 1)
        return type(self)(ahead, np.where(fresh, errors, self.errors), stamps)
