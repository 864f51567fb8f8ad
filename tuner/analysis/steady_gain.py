"""What the steady gain says: how hard a plant is to control, and what integral action does."""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The steady gain in engineering units, its relative gain array, and its scaled strength."""

    steady_gain: Array
    rga: Array
    singular_values: Array

    @property
    def condition_number(self) -> float:
        """The strongest direction's gain over the weakest's."""
        return float(self.singular_values[0] / self.singular_values[-1])


def conditioning(loop: Loop) -> Conditioning | None:
    """Describe the steady gain; None for a plant that has none. Refuses a singular one."""
    scaled = low_frequency_gain(loop)
    if (found := rank(scaled)) < min(scaled.shape):
        problem = (
            f"the steady gain is singular (rank {found} for {len(scaled)} measurements), "
            "so the actuators cannot hold the measurements independently"
        )
        remedy = "Correct the gains, drop a measurement, or add an actuator that acts differently."
        raise InputError(loop.source, "plant", problem, remedy)
    if (gain := loop.require_plant().steady_gain) is None:
        return None
    return Conditioning(gain, relative_gains(scaled), np.linalg.svd(scaled, compute_uv=False))


def low_frequency_gain(loop: Loop) -> Array:
    """The scaled P(0) or, where the plant integrates, P just above zero."""
    plant = loop.scaled(loop.require_plant())
    s = 1e-6 / max(plant.slowest_time, 100 * loop.sample_time) if integrates(loop) else 0.0
    return np.asarray(plant.response(np.array([s + 0j]))[0].real)


def integrates(loop: Loop) -> bool:
    """Whether the nominal plant has a pole at zero."""
    return bool(np.any(loop.require_plant().poles == 0))


def relative_gains(gain: Array) -> Array:
    """The relative gain array."""
    square = gain.shape[0] == gain.shape[1]  # pinv loses digits when the units differ widely
    return np.asarray(gain * (np.linalg.inv(gain) if square else np.linalg.pinv(gain)).T)


def badly_scaled(gain: Array) -> bool:
    """Whether the condition number is far above the sum of the RGA, which good scales come near."""
    if rank(gain) < min(gain.shape):
        return False
    return bool(np.linalg.cond(gain) > 20 * np.abs(relative_gains(gain)).sum())


def pairing(gain: Array, allowed: Array | None = None) -> Array:
    """Ones, with a row per actuator, on the pairs whose relative gains are positive and near 1."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    rga = relative_gains(gain).T
    cost = np.where(rga > 1e-9, np.abs(np.log(np.maximum(rga, 1e-9))), 1e3) + 1e6 * (gain.T == 0)
    pairs = np.zeros(rga.shape)
    pairs[linear_sum_assignment(cost if allowed is None else cost + 1e9 * (allowed == 0))] = 1.0
    return pairs


@dataclass(frozen=True, eq=False)
class IntegralAction:
    """The square matrix `left` Ki `right`. The norm of its inverse is an integrated error."""

    left: Array
    right: Array

    def matrix(self, ki: Array) -> Array:
        """P(0) Ki in the basic problem."""
        return self.left @ ki @ self.right

    def error(self, gains: Array) -> float:
        """The integrated error after a unit step, at worst."""
        return float(1 / np.linalg.svd(self.matrix(gains[1]), compute_uv=False)[-1])


def integral_action(gain: Array, of_disturbance: bool) -> IntegralAction:
    """At low frequency S ≈ s (P(0) Ki)⁻¹, and R ≈ s (P(0) Ki)⁻¹ P(0), which is s Ki⁻¹ if square.

    Where P(0) is not square, only the directions in which it acts count.
    """
    rows, columns = gain.shape
    outputs, _, inputs = np.linalg.svd(gain, full_matrices=False)
    right = outputs if rows > columns else np.eye(rows)
    return IntegralAction(inputs if of_disturbance else right.T @ gain, right)


def low_frequency_sensitivity(steady_gain: Array, ki: Array) -> float:
    """‖(P(0) Ki)⁻¹‖, in time units: the integrated error after a unit step, at worst.

    With more measurements than actuators, it is over the steps that the plant can follow.
    """
    product = integral_action(steady_gain, of_disturbance=False).matrix(ki)
    if rank(product) < len(product):
        return np.inf
    return float(1 / np.linalg.svd(product, compute_uv=False)[-1])
