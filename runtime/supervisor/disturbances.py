"""Which disturbances the feedforward may follow. One that fails is held, and trips nothing."""

import math
from collections.abc import Mapping

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.losses import time_to_take_back


class Disturbances:
    """`values` are for the law, with NaN for one that is held; None if the loop has none.

    Like a spare signal, one is lost at once, and taken back after it has been good for a while.
    """

    def __init__(self, loop: Loop, alarms: Alarms) -> None:
        self._names, self._alarms = [signal.name for signal in loop.disturbances], alarms
        self._wait = time_to_take_back(loop)
        self.held: dict[str, float] = {}  # since when each has been good again
        self.values: Array | None = None

    def update(self, readings: Mapping[str, Reading], time: float, bad_cycle: bool) -> None:
        """A link that fails for the whole loop says nothing about these transmitters."""
        for name in self._names:
            _, quality, cause, _ = readings[name]
            if quality is Quality.GOOD and name in self.held:
                self.held[name] = min(self.held[name], time)
                if time - self.held[name] >= self._wait:
                    self._alarms.switch_off(name, "lost")
                    del self.held[name]
            elif quality is not Quality.GOOD and not (bad_cycle and quality is Quality.NO_LINK):
                self.held[name] = math.inf
                self._alarms.switch_on(name, "lost", f"{cause}. Feedforward holds its last value")
        each = (math.nan if name in self.held else readings[name].value for name in self._names)
        self.values = np.fromiter(each, float)
