"""The plants that a loop with redundant actuators sees while one of them stays at a limit.

The anti-windup then has the others make up for it, by their steady gains. But they act at their
own speed, so gains that suit a quick valve can set a slow one swinging.
"""

import numpy as np

from mimoloop.control.saturation import projection_at_limit, without_ties
from mimoloop.stability.open_loop import OpenLoop

_MOST_HELP = 10.0  # scales for each one that is lacking; such helpers soon reach their own limits


def at_limits(nominal: OpenLoop) -> list[OpenLoop]:
    """One for each actuator that has limits, and that the others can stand in for."""
    gain, actuators = nominal.steady_gain, nominal.loop.actuators
    if gain is None or len(gain) >= len(actuators):
        return []
    metric, cases = without_ties(gain.T @ gain), []
    for index, actuator in enumerate(actuators):
        sharing = projection_at_limit(metric, index)
        makes_up = np.abs(gain @ sharing - gain).max() < 1e-4 * np.abs(gain).max()
        if (
            (actuator.has_range or actuator.rate)
            and makes_up
            and np.abs(sharing).max() < _MOST_HELP
        ):
            cases.append(nominal.behind(sharing, f"{actuator.name} at a limit"))
    return cases
