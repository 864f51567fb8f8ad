"""A loop's gain schedule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from mimoloop.config.schema import check_names
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.schedule import ScheduleTable, with_values_between
from mimoloop.config.tables.signals import Sensor
from mimoloop.errors import SchemaError
from mimoloop.model.local_model import LocalModel
from mimoloop.roles import Suffix


@dataclass(frozen=True, eq=False)
class Schedule:
    """Gains are designed `at` these values of the signal `on`, whose operating point is `usual`.

    `models` are those at the points and between them, in rising order. Unless the loop file has
    `given` them there are none, until its nonlinear model is linearised.
    """

    on: str
    at: tuple[float, ...]
    usual: float
    unit: str
    models: Mapping[float, LocalModel] = field(default_factory=dict)
    given: bool = False

    @classmethod
    def of(
        cls,
        table: ScheduleTable,
        measurements: Sequence[Measurement],
        disturbances: Sequence[Sensor],
    ) -> Self:
        """From a table whose plants, if it has any, fit the loop."""
        signals = {signal.name: signal for signal in (*measurements, *disturbances)}
        signals |= {
            signal.name + Suffix.SETPOINT: signal for signal in measurements if signal.has_setpoint
        }
        check_names([table.on], list(signals), "a measurement, a disturbance or a set point", "on")
        signal = signals[table.on]
        for point in (point for point in table.at if not signal.admits(point)):
            problem = f"{point:g} is outside the valid range of {signal.name}"
            raise SchemaError(problem, "Leave it out, or widen `valid`.", "at")
        try:
            values = with_values_between(table.at) if table.plants else []
            models = {value: LocalModel(table.plant_at(value)) for value in values}
        except ValueError as error:
            remedy = "Give them in state space (a, b, c), with that pole in each once."
            raise SchemaError(f"between two points, {error}", remedy, "plants") from None
        return cls(table.on, table.at, signal.nominal, signal.unit, models, bool(models))

    @property
    def signal(self) -> str:
        """The measurement or the disturbance that `on` is, or is the set point of."""
        return self.on.removesuffix(Suffix.SETPOINT)

    @property
    def main(self) -> float:
        """The point that is nearest to the operating point."""
        return min(self.at, key=lambda point: abs(point - self.usual))

    def where(self, *values: float) -> str:
        """Places along it, in words."""
        return f"{self.on} = {', '.join(f'{value:g}' for value in values)} {self.unit}".strip()
