"""What the steady gain says about how hard a plant is to control."""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.errors import InputError
from mimoloop.loop import Loop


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
    plant = loop.require_plant()
    gain, scaled = plant.steady_gain, loop.scaled(plant).steady_gain
    if gain is None or scaled is None:
        return None
    if (found := rank(gain)) < min(gain.shape):
        problem = (
            f"the steady gain is singular (rank {found} for {len(gain)} measurements), "
            "so the actuators cannot hold the measurements independently"
        )
        remedy = "Correct the gains, drop a measurement, or add an actuator that acts differently."
        raise InputError(loop.source, "plant", problem, remedy)
    square = gain.shape[0] == gain.shape[1]  # pinv loses digits when the units differ widely
    rga = scaled * (np.linalg.inv(scaled) if square else np.linalg.pinv(scaled)).T
    return Conditioning(gain, rga, np.linalg.svd(scaled, compute_uv=False))


def low_frequency_sensitivity(steady_gain: Array, ki: Array) -> float:
    """‖(P(0) Ki)⁻¹‖, in time units: the integrated error after a unit step, at worst."""
    product = steady_gain @ ki
    if rank(product) < len(product):
        return np.inf
    return float(1 / np.linalg.svd(product, compute_uv=False)[-1])
