"""The loop file's [schedule] table: gains that follow the operating point."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictStr, model_validator

from mimoloop.arrays import Array, significant
from mimoloop.config.schema import Number, Table
from mimoloop.config.tables.plant import PlantTable
from mimoloop.control.schedule import Place
from mimoloop.errors import SchemaError
from mimoloop.model.plant import Element, Plant

MAX_POINTS = 25

_PARTS = 4  # into which verification divides the way from one point to the next


class PointTable(PlantTable):
    """The plant at one point. Without `at`, the tables go in the order of the points."""

    at: Number | None = None


class ScheduleTable(Table):
    """[schedule]."""

    on: Annotated[StrictStr, Field(max_length=220)]
    at: Annotated[tuple[Number, ...], Field(min_length=2, max_length=MAX_POINTS)]
    plants: Annotated[tuple[PointTable, ...], Field(max_length=MAX_POINTS)] = ()

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if any(a >= b for a, b in pairwise(self.at)):
            remedy = "List each point once, from the lowest up. Decimals take a point, not a comma."
            raise SchemaError("does not rise", remedy, "at")
        return self

    @model_validator(mode="after")
    def _one_plant_at_each_point(self) -> Self:
        remedy = "Give one table for each entry of `at`, or none and a [simulation] model."
        if self.plants and len(self.plants) != len(self.at):
            raise SchemaError(f"has {len(self.plants)}, not {len(self.at)}", remedy, "plants")
        for index, (table, value) in enumerate(zip(self.plants, self._values, strict=False)):
            if value not in self.at or value in self._values[:index]:
                problem = f"{value:g} is not a point, or has a plant already"
                raise SchemaError(problem, remedy, "plants", index, "at")
            if table.frequency_response is not None:
                problem, remedy = "cannot be interpolated", "Give a model at each point."
                raise SchemaError(problem, remedy, "plants", index, "frequency_response")
            if len(table.a or ()) != len(self.plants[0].a or ()):
                problem = "cannot be interpolated with the first"
                remedy = "Give transfer functions at all points, or the same states at all."
                raise SchemaError(problem, remedy, "plants", index)
        return self

    @property
    def _values(self) -> list[float]:
        tables = zip(self.plants, self.at, strict=False)
        return [value if table.at is None else table.at for table, value in tables]

    def plant_at(self, value: float) -> Plant:
        """Every number of the given plants, which must fit the loop, is interpolated."""
        tables, place = (
            [self.plants[self._values.index(x)] for x in self.at],
            Place.among(self.at, value),
        )
        if tables[0].a is not None:
            matrices = [table.state_space for table in tables]
            return Plant.from_state_space(
                *(place.blend(each.__getitem__) for each in zip(*matrices, strict=True))
            )
        by_point = (table.transfer_functions or () for table in tables)
        rows = (zip(*row, strict=True) for row in zip(*by_point, strict=True))
        return Plant.from_elements([[_element_at(place, each) for each in row] for row in rows])


def with_values_between(points: Sequence[float]) -> list[float]:
    """Where a schedule is verified."""
    steps = ((a, (b - a) * n / _PARTS) for a, b in pairwise(points) for n in range(1, _PARTS))
    return sorted({*points, *(significant(a + step, 12) for a, step in steps)})


def _element_at(place: Place, elements: Sequence[Element]) -> Element:
    """Each denominator ends in 1, so that it is gains and time constants that run straight."""
    length = max(len(part) for each in elements for part in (each.num, each.den))

    def numbers(point: int) -> Array:
        num, den = (
            np.pad(p, (length - len(p), 0)) for p in (elements[point].num, elements[point].den)
        )
        return np.append(np.append(num, den) / den[np.flatnonzero(den)[-1]], elements[point].delay)

    found = place.blend(numbers).tolist()
    return Element(found[:length], found[length:-1], found[-1])
