"""The transfer matrices of a closed loop at some frequencies.

With P the plant and F the feedback, both between the scaled signals:

    S = (I + P F)⁻¹    from a disturbance of the measurements to the error
    T = I − S          from noise to the measurements
    Q = F S            from either to the actuators
    R = S P            from a disturbance of the actuators to the error
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices


@dataclass(frozen=True, eq=False)
class Response:
    """Every array runs over the frequencies along its first axis."""

    frequencies: Array
    plant: ComplexArray
    feedback: ComplexArray
    _gains: dict[str, Array] = field(default_factory=dict, init=False)

    @cached_property
    def sensitivity(self) -> ComplexArray:
        """S."""
        return _sensitivity(self.plant, self.feedback)

    @cached_property
    def input_sensitivity(self) -> ComplexArray:
        """(I + F P)⁻¹, which is S for the loop broken at the actuators."""
        return _sensitivity(self.feedback, self.plant)

    def matrix(self, name: str) -> ComplexArray:
        """S, T, Q or R."""
        if name == "T":
            return np.asarray(np.eye(self.plant.shape[1]) - self.sensitivity)
        if name == "Q":
            return self.feedback @ self.sensitivity
        return self.sensitivity @ self.plant if name == "R" else self.sensitivity

    def gain(self, name: str) -> Array:
        """The largest singular value of S, T, Q or R."""
        if name not in self._gains:
            self._gains[name] = largest_gain(self.matrix(name))
        return self._gains[name]


def _sensitivity(last: ComplexArray, first: ComplexArray) -> ComplexArray:
    """(I + last · first)⁻¹, by way of the smaller side: the larger loses I beside an integrator."""
    identity = np.eye(last.shape[1])
    if last.shape[1] > last.shape[2]:
        return np.asarray(identity - last @ _sensitivity(first, last) @ first)
    return np.asarray(np.linalg.inv(identity + last @ first), dtype=complex)


def largest_gain(matrices: ComplexArray, above: float = 0.0) -> Array:
    """The largest singular value of each matrix. To save time, one not `above` may come as 0."""
    grams, gains = matrices.conj().mT @ matrices, np.zeros(len(matrices))
    wanted = may_exceed(grams, above**2) if above else slice(None)
    gains[wanted] = np.sqrt(np.linalg.eigvalsh(grams[wanted])[:, -1])
    return gains


def may_exceed(grams: ComplexArray, level: float) -> Indices:
    """Which of these matrices MᴴM may have an eigenvalue over the level; far quicker than those.

    Gershgorin's bound is taken of the first, second and fourth power, each closer than the last.
    """
    left, powers = np.arange(len(grams)), grams / level
    for squared in (False, True, True):
        powers = powers @ powers if squared else powers
        over = ~(np.abs(powers).sum(axis=2).max(axis=1, initial=0.0) <= 1)  # or not a number
        left, powers = left[over], powers[over]
    return left
