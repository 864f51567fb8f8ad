"""The loop file's [[disturbances]] tables: the DVs, which are read and never written."""

from typing import Self

from pydantic import field_validator, model_validator

from mimoloop.config.schema import Flag
from mimoloop.config.tables.signals import Sensor
from mimoloop.errors import SchemaError

_ABSURD = 1e9  # times its usual size; beyond that, rounding would eat the law's integral


class Disturbance(Sensor):
    """A measured disturbance. The loop always carries on without one that has failed."""

    critical: Flag = False

    @field_validator("critical")
    @classmethod
    def _never_critical(cls, critical: bool) -> bool:
        if critical:
            problem = "cannot be true: a disturbance that fails is held, and never trips the loop"
            raise SchemaError(problem, "Remove it.")
        return critical

    @model_validator(mode="after")
    def _valid_at_rest(self) -> Self:
        if not self.admits(self.nominal):
            remedy = "Give its usual value, or widen `valid`."
            raise SchemaError(f"{self.nominal:g} is outside the valid range", remedy, "nominal")
        return self

    @property
    def possible(self) -> tuple[float, float]:
        """Even without a valid range, it cannot be just anything."""
        most = _ABSURD * max(self.scale, abs(self.nominal))
        return self.valid or (-most, most)
