"""The measurement that each actuator acts on: that in the same place, unless it hardly does."""

import numpy as np

from mimoloop.arrays import Array, filled
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Plant, just_above_zero
from mimoloop.tuner.identification import Record

_WEAK = 0.2  # of an actuator's largest effect


class Pairs:
    """An effect counts against the spread of all parts so far, since a quiet part would mislead.

    `outputs` are without those that are `free` of a set point.
    """

    def __init__(
        self, inputs: list[str], outputs: list[str], free: list[str], loop: Loop | None
    ) -> None:
        rows = [n for n, name in enumerate(outputs) if name not in free or free == outputs]
        self.outputs, self._gains = [outputs[n] for n in rows], np.eye(len(rows), len(inputs))
        self._has_plant, self._moments = False, list[list[tuple[int, float, float]]]()
        if loop is not None and isinstance(plant := loop.plant, Plant):
            quick = just_above_zero(loop.sample_time, plant) * 1e9j  # where the slowest mode turns
            self._has_plant, self._gains = True, np.abs(plant.response(quick)[0][rows])

    def add(self, part: Record) -> None:
        """The next."""
        readings = (filled(part.outputs[name]) for name in self.outputs)
        self._moments.append([(len(each), each.mean(), each.var()) for each in readings])

    def sources(self) -> list[str]:
        """For each actuator."""
        effects = self._gains / self._spreads()[:, None] if self._has_plant else self._gains
        found = []
        for column, own in enumerate(effects.T):
            in_place = column < len(own) and own[column] >= _WEAK * own.max()
            found.append(self.outputs[column if in_place else own.argmax()])
        return found

    def _spreads(self) -> Array:
        counts, means, variances = np.ma.masked_invalid(self._moments).T
        middle = np.ma.average(means, 1, counts, keepdims=True)
        variance = np.ma.average(variances + (means - middle) ** 2, 1, counts)
        return np.asarray(np.sqrt(np.ma.filled(variance, 0.0)) + 1e-300)
