"""`quick_start`: auto takes over at another set point, and steps to the true one a sample later.

That is the measurement, so the error gets its proportional kick. But valves that are still where
auto left them have had theirs. They start from the set points that it followed then.
"""

from collections.abc import Collection

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.runtime.supervisor.actuator import Actuator


class QuickStart:
    """It is `due` for the first cycle in auto."""

    def __init__(self, loop: Loop, actuators: Collection[Actuator]) -> None:
        self._quick = np.array([signal.quick_start for signal in loop.measurements])
        self._actuators = actuators
        self._left: tuple[list[float], Array] | None = None
        self.due = False

    def leave(self, setpoints: Array) -> None:
        """Take note of how auto ends."""
        self._left = [each.command for each in self._actuators], setpoints

    def setpoints(self, working: Array, measured: Array) -> Array:
        """Those of that first cycle."""
        self.due, start = False, measured
        if self._left is not None:
            moves = zip(self._actuators, self._left[0], strict=True)
            if all(abs(each.command - left) <= each.tag.lead for each, left in moves):
                start = self._left[1]
        return np.where(self._quick, start, working)
