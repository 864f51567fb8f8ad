"""The loop file's [[disturbances]] tables: the DVs, which are read and never written."""

from pydantic import field_validator

from mimoloop.config.schema import Flag
from mimoloop.config.tables.signals import Sensor
from mimoloop.errors import SchemaError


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
