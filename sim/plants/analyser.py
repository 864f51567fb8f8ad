"""An analyser, whose tag holds each result until the next."""

import math

from mimoloop.config.tables.measurements import Measurement

_LAST_DIGIT = 1e-6  # as a share, which a float32 still shows


class SimulatedAnalyser:
    """`toggle` is its `new_value`. Without that, two results are equal only if `rounded`."""

    def __init__(self, signal: Measurement, steps_apart: float, rounded: bool) -> None:
        self._steps_apart, self._number, self.toggle = steps_apart, 0, 0.0
        size = max(signal.scale, abs(signal.nominal))
        self._jitter = 0.0 if signal.new_value or rounded else _LAST_DIGIT * size

    def shown(self, step: int, last: float, fresh: float) -> float:
        """What its tag has in this step, if that is the one or the other."""
        if (number := math.floor(step / self._steps_apart + 1e-9)) == self._number:
            return last
        self._number, self.toggle = number, 1 - self.toggle
        return fresh + self._jitter * self.toggle
