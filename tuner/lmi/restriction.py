"""The convex restriction (6) of the problem, around the present gains.

Each limit at each frequency is a quadratic matrix inequality Z*Z ⪰ Y*Y (3), with Z = I + P C and

    Y = I / s_max,    Y = P C / t_max,    or    Y = C / q_max.

Its restriction (5) at the present Z̃, multiplied by Z̃⁻¹ on both sides so that every constraint is
of size one, reads

    W + W* − I ⪰ V*V,    where W = Z Z̃⁻¹ and V = Y Z̃⁻¹.

The objective takes the same form with Z = P(0) Ki and Y*Y = w I, and w is maximised.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices

WorkingSet: TypeAlias = Mapping[str, Indices]  # for S, T and Q: the frequencies that are enforced


@dataclass(frozen=True, eq=False)
class Restriction:
    """The data of one step. `plant` and `terms` run over the frequencies along their first axis."""

    plant: ComplexArray
    terms: ComplexArray
    steady_gain: Array
    limits: Mapping[str, float]
    gains: Array

    @cached_property
    def sensitivity(self) -> ComplexArray:
        """Z̃⁻¹ at each frequency."""
        identity = np.eye(len(self.steady_gain))
        return np.linalg.inv(identity + self.plant @ self.feedback(self.gains)).astype(complex)

    def feedback(self, gains: Array) -> ComplexArray:
        """C at each frequency."""
        return np.tensordot(self.terms, gains, 1)

    def violations(self, gains: Array) -> dict[str, Array]:
        """For S, T and Q at each frequency: the largest eigenvalue of V*V − (W + W* − I)."""
        effort = self.feedback(gains) @ self.sensitivity
        tracking = self.plant @ effort
        w = self.sensitivity + tracking
        room = w + w.conj().mT - np.eye(len(self.steady_gain))
        return {
            name: np.linalg.eigvalsh(y.conj().mT @ y / self.limits[name] ** 2 - room)[:, -1]
            for name, y in {"S": self.sensitivity, "T": tracking, "Q": effort}.items()
        }


Solver: TypeAlias = Callable[[Restriction, WorkingSet], Array | None]  # None: no solution found
