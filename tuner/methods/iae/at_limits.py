"""The plants that the gains see while one actuator stays at a limit.

The anti-windup then has the others make up for it, by their steady gains. But they act at their
own speed, so gains that suit a quick valve can set a slow one swinging. They make up for all of it
where actuators are redundant, and for nearly all in the measurements of a higher priority.
"""

from copy import copy

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import has_priorities
from mimoloop.control.saturation import without_ties
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.search.plant_scales import main_paths

_MOST_HELP = 10.0  # scales for each one that is lacking; such helpers soon reach their own limits


def at_limits(nominal: OpenLoop) -> list[OpenLoop]:
    """One for each actuator that has limits, and that the others stand in for."""
    gain, loop = nominal.steady_gain, nominal.loop
    if gain is None:
        return []
    weighted = np.array([[signal.priority] for signal in loop.measurements]) * gain
    metric, cases = without_ties(weighted.T @ weighted), []
    for index, actuator in enumerate(loop.actuators):
        sharing = _projection_at_limit(metric, index)
        if not (actuator.has_range or actuator.rate) or np.abs(sharing).max() >= _MOST_HELP:
            continue
        case, left = nominal.behind(sharing, f"{actuator.name} at a limit"), gain - gain @ sharing
        if np.abs(left).max() < 1e-4 * np.abs(gain).max():
            cases.append(case)
        elif has_priorities(loop) and not nominal.dynamics.unstable_poles:
            cases.append(_with_tracking(case, left))
    return cases


def _with_tracking(case: OpenLoop, left: Array) -> OpenLoop:
    """What is `left` undone reaches the integrators alone, and so acts as if behind a slow lag."""
    lag, tracked = max(*main_paths(case.loop).lags, case.loop.sample_time), copy(case)
    tracked.response = lambda s: case.response(s) + left / (1 + lag * s[:, None, None])
    return tracked


def _projection_at_limit(metric: Array, actuator: int) -> Array:
    """Π such that u = Π v + constant, while this actuator alone is at a limit."""
    column = np.linalg.inv(metric)[:, actuator]
    projection = np.eye(len(metric))
    projection[:, actuator] -= column / column[actuator]
    return projection
