"""Targets for actuators. The integral drifts towards them, as far as the set points leave freedom.

The columns of B span the moves that change no controlled measurement at rest. N = B Lᵀ takes a move
to its part among those, and what is left of it is a move that Ki can make. In each sample

    i += (h / time) B M Bᵀ Q (target − u) + ρ N (u − v)

Q picks the actuators that have a target, and M = (BᵀQB + δ I)⁻¹ gives each direction about that
`time`. The last term lets the integral follow what was applied, so the drift cannot wind up. With
a trace of L M⁻¹ Lᵀ in the projection's metric, the loop rests at the least
Σ ((u − target) / scale)² that the limits and the set points allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.control.loop_data import ActuatorData

_DAMPING = 0.02  # δ, so that a target that has next to no say does not hurry the others
# ρ · time / h. Slower would wind up further, and quicker would let noise ratchet off a limit.
_FOLLOWING = 8.0


@dataclass(frozen=True, eq=False)
class Targets:
    """The gains that take these actuators to their targets.

    `effect` has a row for each controlled measurement: its steady gains, or else its slopes.
    """

    actuators: tuple[str, ...]
    time: float
    effect: Array


class Drift(NamedTuple):
    """The tables, in engineering units."""

    push: Array  # what multiplies target − u
    free: Array  # N
    follow: Array  # ρ N
    metric: Array  # L M⁻¹ Lᵀ
    ease: Array  # B M Bᵀ, which is its inverse among the free moves

    @classmethod
    def of(
        cls, targets: Targets, actuators: Sequence[ActuatorData], ki: Array, sample_time: float
    ) -> Self:
        """For gains between these signals."""
        scales = np.array([signal.typical_move for signal in actuators])
        basis = free_moves(targets.effect * scales)
        others = ki / scales[:, None]
        others /= np.linalg.norm(others, axis=0) + 1e-300
        parts = np.linalg.pinv(np.hstack([basis, others]))[: basis.shape[1]]
        aimed = basis.T * [signal.name in targets.actuators for signal in actuators]
        curvature, pace = aimed @ basis + _DAMPING * np.eye(len(aimed)), sample_time / targets.time
        units = scales[:, None] / scales
        free = basis @ parts * units
        return cls(
            min(pace, 0.1) * basis @ np.linalg.solve(curvature, aimed) * units,
            free,
            min(_FOLLOWING * pace, 0.8) * free,
            parts.T @ curvature @ parts / np.outer(scales, scales),
            basis @ np.linalg.solve(curvature, basis.T) * np.outer(scales, scales),
        )


def free_moves(effect: Array) -> Array:
    """Orthonormal columns for the moves that have none of this effect."""
    sizes = np.linalg.norm(effect, axis=1, keepdims=True) + 1e-300
    return np.asarray(np.linalg.svd(effect / sizes)[2][rank(effect) :].T)
