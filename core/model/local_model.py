"""A plant that is not linear, as it is near one operating point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from mimoloop.model.plant import Plant


@dataclass(frozen=True, eq=False)
class LocalModel:
    """`loads` is the effect of a nonlinear model's own loads, with a column for each name.

    One from such a model has the values at which that `rest`s, by name, and says `how` it was made.
    """

    plant: Plant
    loads: Plant | None = None
    load_names: tuple[str, ...] = ()
    rest: Mapping[str, float] = field(default_factory=dict)
    how: str = ""
    warnings: tuple[str, ...] = ()

    def effect_of(self, names: Sequence[str]) -> Plant | None:
        """With a column for each, which is zero if it is no load. None if none is one."""
        if self.loads is None or not set(names) & set(self.load_names):
            return None
        return self.loads.rearranged(self.load_names, names)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        """Between these measurements and actuators."""
        loads = self.loads and self.loads.part(rows, range(len(self.load_names)))
        return replace(self, plant=self.plant.part(rows, columns), loads=loads)
