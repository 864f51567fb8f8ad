"""What the control law does at its limits.

Clipping each actuator turns the command's direction, and an ill-conditioned plant then runs the
wrong way. So the shortfall u − v is measured in the outputs, as G (u − v) with G the plant's
steady gain. Here each output is multiplied by its priority / scale. The law

    applies the u that minimises   (u − v)ᵀ Gᵀ A⁻¹ G (u − v),
    and integrates the error       e + A⁻¹ G (u − v).

A is the loop's immediate gain from its set points, G (Kp + h Ki), made symmetric and positive
definite. Where it is so already, this is Hanus's conditioning; but no Kp is ever inverted, and
the tracking gain is bounded. At rest G (v − u) = A e, so A cancels: with a set point out of
reach, the loop settles at the least Σ (priority · e / scale)² that the limits allow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mimoloop.arrays import Array, Mask, rank
from mimoloop.control.controller import Controller
from mimoloop.control.loop_data import LoopData


@dataclass(frozen=True, eq=False)
class Limits:
    """Each actuator's range, and its largest move in one sample."""

    lowest: Array
    highest: Array
    move: Array

    @classmethod
    def of(cls, loop: LoopData) -> Self:
        """The limits in a loop file."""
        rates = np.array([actuator.rate or np.inf for actuator in loop.actuators])
        return cls(*loop.actuator_limits, rates * loop.sample_time)

    def clip(self, output: Array) -> Array:
        """Each value brought into its range."""
        return np.clip(output, self.lowest, self.highest)

    def allow(self, command: Array, last: Array) -> bool:
        """Whether a command is finite and within every limit. Plain floats are quicker here."""
        for value, before, (lowest, highest, move) in zip(
            command.tolist(), last.tolist(), self._each, strict=True
        ):
            if not (lowest <= value <= highest and before - move <= value <= before + move):
                return False
        return True

    @cached_property
    def _each(self) -> list[list[float]]:
        return np.nan_to_num(np.column_stack([self.lowest, self.highest, self.move])).tolist()  # type: ignore[no-any-return]

    @cached_property
    def _without_rates(self) -> bool:
        return bool(np.isinf(self.move).all())

    def reachable_from(self, output: Array) -> tuple[Array, Array]:
        """The bounds on the next command, after one that was within range."""
        if self._without_rates:
            return self.lowest, self.highest
        return (
            np.maximum(self.lowest, output - self.move),
            np.minimum(self.highest, output + self.move),
        )


def anti_windup(loop: LoopData, gains: Controller) -> tuple[Array, Array]:
    """The metric H for `nearest_feasible` and the tracking gain T, in engineering units."""
    weights = np.array([signal.priority / signal.scale for signal in loop.measurements])
    kp, step = gains.kp / weights, gains.sample_time * gains.ki / weights

    steady = gains.steady_gain
    if steady is None and loop.plant is not None:
        steady = loop.plant.steady_gain
    effect = None if steady is None else weights[:, None] * steady  # G
    if effect is None or (loop_gain := _loop_gain(effect @ (kp + step), effect @ step)) is None:
        # A working Ki is close to an inverse of the plant, so its inverse can stand in for G.
        # G h Ki is then a projection, and with A ≥ I the tracking cannot diverge.
        effect = np.linalg.pinv(step / loop.actuator_scales[:, None]) / loop.actuator_scales
        loop_gain = np.diag(np.maximum(np.diag(effect @ (kp + step)), 1.0))

    correction = np.linalg.solve(loop_gain, effect)
    return without_ties(effect.T @ correction), step @ correction


def realigned(metric: Array, excess: Array, held: Mask) -> Array:
    """What to add to v, so that its excess over u again projects on u in another metric.

    The actuators that were `held` at a limit keep their excess.
    """
    change, free = np.zeros(len(excess)), ~held
    pull = metric[np.ix_(free, held)] @ excess[held]
    change[free] = -np.linalg.solve(metric[np.ix_(free, free)], pull) - excess[free]
    return change


def without_ties(metric: Array) -> Array:
    """A trace of plain distance makes the answer unique when actuators are redundant or idle."""
    trace = np.where(np.diag(metric) > 0, 1e-10 * np.diag(metric), 1.0)
    return np.asarray(metric + np.diag(trace))


def _loop_gain(immediate: Array, integral: Array) -> Array | None:
    """A, large enough for the tracking to converge without overshoot; None if none is found."""
    if rank(integral) < len(integral):
        return None
    # The polar factor, with the integral's step as a floor; failing that, each loop on its own.
    directions, sizes, _ = np.linalg.svd(np.hstack([immediate, integral]), full_matrices=False)
    own = np.maximum(np.abs(np.diag(immediate)), np.abs(np.diag(integral)))
    for candidate in (directions * sizes @ directions.T, np.diag(own)):
        if rank(candidate) == len(candidate):
            # With every actuator at a limit, the integral's modes are 1 − λ for these λ.
            rates = np.linalg.eigvals(np.linalg.solve(candidate, integral))
            if rates.real.min() > 0:
                return np.asarray(candidate * max(1.0, np.max(np.abs(rates) ** 2 / rates.real)))
    return None


def projection_at_limit(metric: Array, actuator: int) -> Array:
    """Π such that u = Π v + constant, while this actuator alone is at a limit."""
    column = np.linalg.inv(metric)[:, actuator]
    projection = np.eye(len(metric))
    projection[:, actuator] -= column / column[actuator]
    return projection
