"""The convex restriction (6) of the problem, around the present gains.

Each limit at each frequency is a quadratic matrix inequality Z*Z ⪰ Y*Y (3), with Z = I + P C and

    Y = I / s_max,    Y = P C / t_max,    or    Y = C / q_max.

For R = S P it is Z = (I + P C)* and Y = P* / r_max. The integrated error is one more limit, named
"I", with Z = P(0) Ki and Y = I / its limit. The restriction (5) of any of them at the present Z̃,
multiplied by Z̃⁻¹ on both sides so that every constraint is of size one, reads

    W + W* − I ⪰ V*V,    where W = Z Z̃⁻¹ and V = Y Z̃⁻¹.

The limits that are `elastic` are multiplied by √g, which puts V*V / g on the right, and g is
minimised. In the basic problem only "I" is elastic. With "Q" it gives the least effort, and with
all the others it finds a feasible start.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.tuner.analysis.steady_gain import IntegralAction
from mimoloop.tuner.methods.lmi.gain_structure import GainStructure
from mimoloop.tuner.methods.lmi.problem import Objective

WorkingSet: TypeAlias = Mapping[str, Indices]  # for each limit: the points that are enforced


@dataclass(frozen=True, eq=False)
class Step:
    """A solution."""

    gains: Array
    g: float


@dataclass(frozen=True, eq=False)
class Restriction:
    """The data of one step. The first three run over points: one frequency in one case."""

    plant: ComplexArray
    terms: ComplexArray
    limits: Mapping[str, Array]
    action: IntegralAction
    structure: GainStructure
    objective: Objective
    gains: Array

    @cached_property
    def sensitivity(self) -> ComplexArray:
        """Z̃⁻¹ at each point."""
        identity = np.eye(self.plant.shape[1])
        return np.linalg.inv(identity + self.plant @ self.feedback(self.gains)).astype(complex)

    def feedback(self, gains: Array) -> ComplexArray:
        """C at each point."""
        return np.tensordot(self.terms, gains, 1)

    def violations(self, step: Step) -> dict[str, Array]:
        """For each limit at each point: the largest eigenvalue of V*V − (W + W* − I)."""
        feedback, sensitivity = self.feedback(step.gains), self.sensitivity
        effort = feedback @ sensitivity
        tracking = self.plant @ effort
        pairs = {
            name: (sensitivity + tracking, v)
            for name, v in {"S": sensitivity, "T": tracking, "Q": effort}.items()
        }
        if "R" in self.limits:
            load = sensitivity @ self.plant
            pairs["R"] = (sensitivity + load @ feedback, load.conj().mT)
        violations = {}
        for name, (w, v) in pairs.items():
            square = self.limits[name] ** 2 * (step.g if name in self.objective.elastic else 1.0)
            room = w + w.conj().mT - np.eye(w.shape[1])
            excess = v.conj().mT @ v / square[:, None, None] - room
            violations[name] = np.linalg.eigvalsh(excess)[:, -1]
        return violations


Solver: TypeAlias = Callable[[Restriction, WorkingSet], Step | None]  # None: no solution found
