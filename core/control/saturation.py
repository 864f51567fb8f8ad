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

Priorities far apart make that matrix lopsided, and making it symmetric then ties a lesser
output's error to the others, which swing. With `ranked` gains it is made symmetric without the
priorities, and each tie is then weakened by the ratio of the two. It stays positive definite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.control.controller import Controller
from mimoloop.control.loop_data import LoopData, MeasurementData, PlantData, SignalData
from mimoloop.control.projection import Floats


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

    def allow(self, command: Floats, last: Floats) -> bool:
        """Whether a command is within every limit. Plain floats are quicker here."""
        for n, (lowest, highest, move) in enumerate(self._each):
            if not (lowest <= command[n] <= highest and -move <= command[n] - last[n] <= move):
                return False
        return True

    def reachable_from(self, output: Floats) -> tuple[Floats, Floats]:
        """The bounds on the next command, after one that was within range."""
        lowest, highest = self.lowest.tolist(), self.highest.tolist()
        for n, move in self._rated:
            lowest[n] = max(lowest[n], output[n] - move)
            highest[n] = min(highest[n], output[n] + move)
        return lowest, highest

    @cached_property
    def _each(self) -> list[tuple[float, float, float]]:
        columns = self.lowest.tolist(), self.highest.tolist(), self.move.tolist()
        return list(zip(*columns, strict=True))

    @cached_property
    def _rated(self) -> list[tuple[int, float]]:
        return [(n, move) for n, move in enumerate(self.move.tolist()) if move < np.inf]


class AntiWindup(NamedTuple):
    """What the anti-windup is made of, with each output multiplied by its priority / scale."""

    effect: Array  # G
    weight: Array  # A⁻¹
    step: Array  # h Ki

    @classmethod
    def of(
        cls,
        measurements: Sequence[MeasurementData],
        actuators: Sequence[SignalData],
        plant: PlantData | None,
        gains: Controller,
    ) -> Self:
        """For gains between these signals."""
        weights = np.array([signal.priority / signal.scale for signal in measurements])
        kp, step = gains.kp / weights, gains.sample_time * gains.ki / weights
        steady = gains.steady_gain
        if steady is None and plant is not None:
            steady = plant.steady_gain
        effect = None if steady is None else weights[:, None] * steady
        ranks = np.array([signal.priority if gains.ranked else 1.0 for signal in measurements])
        gain = None if effect is None else _loop_gain(effect @ (kp + step), effect @ step, ranks)
        if effect is None or gain is None:
            # A working Ki is close to an inverse of the plant, so its inverse can stand in for G.
            # G h Ki is then a projection, and with A ≥ I the tracking cannot diverge.
            scales = np.array([signal.scale for signal in actuators])
            effect = np.linalg.pinv(step / scales[:, None]) / scales
            gain = np.diag(np.maximum(np.diag(effect @ (kp + step)), 1.0))
        return cls(effect, np.linalg.inv(gain), step)

    def metric_and_tracking(self, spare: Array | float = 0.0) -> tuple[Array, Array]:
        """H = Gᵀ A⁻¹ G for the projection, and T = h Ki A⁻¹ G, in engineering units."""
        correction = self.weight @ self.effect
        return without_ties(self.effect.T @ correction + spare), self.step @ correction


def without_ties(metric: Array) -> Array:
    """A trace of plain distance makes the answer unique when actuators are redundant or idle."""
    trace = np.where(np.diag(metric) > 0, 1e-10 * np.diag(metric), 1.0)
    return np.asarray(metric + np.diag(trace))


def _loop_gain(immediate: Array, integral: Array, ranks: Array) -> Array | None:
    """A, large enough for the tracking to converge without overshoot; None if none is found."""
    if rank(integral) < len(integral):
        return None
    # The polar factor, with the integral's step as a floor; failing that, each loop on its own.
    ratios = ranks[:, None] / ranks
    unranked = np.hstack([immediate / ratios, integral / ratios])
    directions, sizes, _ = np.linalg.svd(unranked, full_matrices=False)
    polar = directions * sizes @ directions.T * np.minimum(ratios, ratios.T)
    own = np.maximum(np.abs(np.diag(immediate)), np.abs(np.diag(integral)))
    for candidate in (polar, np.diag(own)):
        if rank(candidate) == len(candidate):
            # With every actuator at a limit, the integral's modes are 1 − λ for these λ.
            rates = np.linalg.eigvals(np.linalg.solve(candidate, integral))
            if rates.real.min() > 0:
                return np.asarray(candidate * max(1.0, np.max(np.abs(rates) ** 2 / rates.real)))
    return None
