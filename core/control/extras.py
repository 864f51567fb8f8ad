"""What limits on measurements and targets for actuators add to the law's tables.

The projection has one cost, in which the order of limits, set points and targets is one of sizes.
Each is sized by how far a row c gives under a unit force, c H⁻¹ cᵀ, so no unit has a say in it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.controller import Controller
from mimoloop.control.drift import Drift
from mimoloop.control.loop_data import ActuatorData, MeasurementData
from mimoloop.control.overrides import Rows
from mimoloop.control.saturation import AntiWindup

# A row or an actuator gives this much further by the moves that cost the set points nothing, than
# by the others: the least that is wanted, and the most that rounding allows.
_EASIER, _EASIEST = 1e5, 1e7


class Extras(NamedTuple):
    """In engineering units."""

    spare: Array  # what H has for the moves that cost the set points nothing
    follow: Array  # what T has for those
    push: Array | None  # towards the targets
    rows: Rows | None

    def among(self, u: Array) -> Self:
        """For the whole loop. `u` takes the actuators of these gains to the loop's."""
        (spare, follow, push, rows), new = self, type(self)
        rows = rows and rows._replace(rows=rows.rows @ u.T, ties=u @ rows.ties @ u.T)
        return new(
            u @ spare @ u.T, u @ follow @ u.T, None if push is None else u @ push @ u.T, rows
        )


def extras_of(
    measurements: Sequence[MeasurementData],
    actuators: Sequence[ActuatorData],
    gains: Controller,
    own: AntiWindup,
) -> tuple[AntiWindup, Extras]:
    """For fixed gains with these actuators; and the anti-windup that goes with them."""
    nothing = np.zeros((len(actuators), len(actuators)))
    if not (gains.limits or gains.targets):
        return own, Extras(nothing, nothing, None, None)
    drift = gains.targets and Drift.of(gains.targets, actuators, gains.ki, gains.sample_time)
    if drift:  # which only matters where Ki stands in for the model
        own = own._replace(effect=own.effect - own.effect @ drift.free)
    metric, count = own.effect.T @ own.weight @ own.effect, len(gains.limits)
    bounded = np.vstack([*(each.row for each in gains.limits), np.eye(len(actuators))])
    gives = _giving(bounded, _by_the_integral(metric, own.step))
    if drift:
        ties, eased = nothing, _giving(bounded, drift.ease)
        share = _share(eased, gives, np.diag(drift.ease) * np.diag(metric))
        extras, eased = Extras(share * drift.metric, drift.follow, drift.push, None), eased / share
    else:  # In the proportions of the projection's own ties, so that a row sets in smoothly.
        felt, idle = np.diag(metric), _idle_costs(bounded[:count], gives[:count], actuators)
        ties, costs = np.diag(felt / _EASIEST), np.where(felt > 0, felt, idle) / _EASIEST
        extras = Extras(np.diag(costs * (felt <= 0)), nothing, None, None)
        eased = _giving(bounded, np.diag(1 / costs))
    if not count:
        return own, extras
    by_name = {signal.name: signal for signal in measurements}
    signals = [by_name[each.measurement] for each in gains.limits]
    gives = np.maximum(gives, eased / _EASIEST)[:count] + 1e-100
    rows = Rows.of(gains.limits, signals, gains.sample_time, gives)
    return own, extras._replace(rows=rows._replace(ties=ties))


def _by_the_integral(metric: Array, step: Array) -> Array:
    """H⁻¹ among the moves that Ki makes."""
    moves = step / (np.sqrt(np.abs(np.diag(step.T @ metric @ step))) + 1e-100)
    return np.asarray(moves @ np.linalg.pinv(moves.T @ metric @ moves, 1e-12) @ moves.T)


def _giving(rows: Array, inverse: Array) -> Array:
    return np.asarray(np.abs(np.sum(rows @ inverse * rows, axis=1)))


def _share(eased: Array, gives: Array, lopsided: Array) -> float:
    """Of the free moves' own metric. `lopsided` / share is what each pivot of H cancels."""
    both = (gives > 0) & (eased > 1e-12 * gives)
    wanted = np.min(eased[both] / gives[both], initial=_EASIER) / _EASIER
    return float(max(wanted, lopsided.max() / _EASIEST))


def _idle_costs(rows: Array, gives: Array, actuators: Sequence[ActuatorData]) -> Array:
    """For an actuator that no set point feels: what its effect on the rows would cost those."""
    costs = np.sum(rows[gives > 0] ** 2 / gives[gives > 0, None], axis=0)
    return np.where(costs > 0, costs, [signal.typical_move**-2 for signal in actuators])
