"""An element's exact response to an input that is held between uneven times.

A step of size Δ at time t₀ excites the mode p by Δ exp(p (t − t₀)). Summed over the input's steps,
that is one recursion, and any dead time only shifts the times at which the sum is read.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from mimoloop.arrays import Array, Indices

Modal: TypeAlias = NDArray[Any]  # real, or complex for a mode that oscillates


class Form(Enum):
    """An element's transfer function, times its gain and exp(−delay·s)."""

    NONE = auto()
    FIRST = auto()  # 1 / (lag·s + 1)
    SECOND = auto()  # 1 / ((lag / 2ζ)² s² + lag·s + 1)
    SECOND_LEAD = auto()  # the same, times (lead·s + 1)
    INTEGRATING = auto()  # 1 / s
    INTEGRATING_LAG = auto()  # 1 / (s (lag·s + 1))
    INTEGRATING_LEAD = auto()  # the same, times (lead·s + 1)

    @property
    def integrates(self) -> bool:
        """Whether it has a pole at zero."""
        return self.name.startswith("INTEGRATING")

    @property
    def has_lead(self) -> bool:
        """Whether it has a zero."""
        return self.name.endswith("LEAD")

    @property
    def shape(self) -> tuple[str, ...]:
        """The parameters on which the response depends nonlinearly."""
        count = {"NONE": 0, "INTEGRATING": 1, "SECOND": 3, "SECOND_LEAD": 3}.get(self.name, 2)
        return ("delay", "lag", "damping")[:count]


class Dynamics(NamedTuple):
    """A form with its shape. For second order, `lag` is the sum of both time constants."""

    form: Form
    delay: float = 0.0
    lag: float = 1.0
    damping: float = 1.0

    @property
    def poles(self) -> list[Any]:
        """Those that decay. Two equal ones are moved slightly apart."""
        if "damping" not in self.form.shape:
            return [-1 / self.lag] if "lag" in self.form.shape else []
        spread = np.emath.sqrt(self.damping**2 - 1) if abs(self.damping - 1) > 1e-8 else 1e-4
        return [-2 * self.damping / self.lag * (self.damping + s * spread) for s in (-1, 1)]


@dataclass(frozen=True, eq=False)
class HeldInput:
    """Changes from the `first` value: `levels[k]` holds from `times[k]` on; `levels[0]` is 0."""

    times: Array
    levels: Array
    first: float

    @cached_property
    def from_zero(self) -> "HeldInput":
        """The same input, if it was zero until the record began."""
        times = np.append(self.times[0], self.times)
        return HeldInput(times, np.append(0.0, self.levels + self.first), 0.0)

    def before(self, end: float) -> "HeldInput":
        """Without its later steps."""
        return HeldInput(self.times[self.times < end], self.levels[self.times < end], self.first)

    def responses(self, dynamics: Dynamics, time: Array) -> list[Array]:
        """The response at unit gain; and with a zero, its slope, which the lead multiplies."""
        form, (step, age) = dynamics.form, self.latest(time - dynamics.delay)
        level, poles = self.levels[step], dynamics.poles
        modes = [self.excitation(pole)[step] * np.exp(pole * age) for pole in poles]
        if len(poles) == 2:
            (p, q), (slow, quick) = poles, modes
            value = level - ((q * slow - p * quick) / (q - p)).real
            return [value, (p * q * (quick - slow) / (q - p)).real][: 1 + form.has_lead]
        lagged = level - sum(modes)
        if not form.integrates:
            return [lagged]
        integral = self._integrals[step] + level * age - (dynamics.lag * lagged if poles else 0)
        return [integral, lagged][: 1 + form.has_lead]

    def at(self, time: Array) -> Array:
        """The level from each of these times on."""
        return self.levels[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    def latest(self, time: Array) -> tuple[Indices, Array]:
        """The last step before each time, and how long ago it was."""
        step = np.maximum(np.searchsorted(self.times, time) - 1, 0)
        return step, np.maximum(time - self.times[step], 0.0)

    def excitation(self, pole: Any) -> Modal:
        """z[k] = exp(pole · (t[k] − t[k−1])) z[k−1] + Δ[k], solved as a bidiagonal system."""
        bands = np.ones((2, len(self.times)), np.result_type(pole), order="F")
        bands[1, :-1] = -np.exp(pole * self._intervals)
        solve: Any = get_lapack_funcs("tbtrs", (bands,))
        return np.asarray(solve(bands, self._steps, uplo="L", diag="U")[0][:, 0])

    @cached_property
    def _steps(self) -> Array:
        return np.diff(self.levels, prepend=0.0)[:, None]

    @cached_property
    def _intervals(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def _integrals(self) -> Array:
        return np.append(0.0, np.cumsum(self.levels[:-1] * self._intervals))


def free_responses(dynamics: Dynamics, age: Array) -> list[Array]:
    """What is left of an unknown state, each mode for itself, `age` after it was there."""
    decays = [np.exp(pole * np.maximum(age, 0.0)) for pole in dynamics.poles]
    if len(decays) < 2:
        return decays
    (p, q), (slow, quick) = dynamics.poles, decays
    return [((q * slow - p * quick) / (q - p)).real, ((slow - quick) / (p - q)).real]
