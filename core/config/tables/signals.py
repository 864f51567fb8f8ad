"""The keys that [[measurements]], [[actuators]] and [[disturbances]] have in common."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from mimoloop.arrays import Array
from mimoloop.config.schema import Flag, Name, Number, Period, Positive, Range, Table, Text
from mimoloop.config.tables.alarms import AlarmSettings
from mimoloop.config.tables.tags import ModbusTag, Tag
from mimoloop.errors import SchemaError
from mimoloop.roles import Suffix

# Traces, recordings and samples use these names for their own columns and tags.
_RESERVED = ("time", "scenario", "utc", "run", "mode")
_RESERVED_STARTS = ("handover.", "cycle.")
_RESERVED_ENDS = (Suffix.SETPOINT, Suffix.READING, Suffix.QUALITY, Suffix.STATUS, Suffix.READBACK)


class Signal(Table):
    """What every signal has."""

    name: Name
    unit: Text = ""
    nominal: Number = 0.0
    scale: Positive = 1.0
    tag: Tag | None = None
    critical: Flag = True
    alarms: AlarmSettings | None = None

    @field_validator("name")
    @classmethod
    def _not_reserved(cls, name: str) -> str:
        if name in _RESERVED or name.startswith(_RESERVED_STARTS) or name.endswith(_RESERVED_ENDS):
            raise SchemaError(
                f"{name!r} is kept for a column of traces and recordings", "Rename it."
            )
        return name

    @model_validator(mode="after")
    def _can_deviate(self) -> Self:
        if self.alarms and self.alarms.deviation and not self.has_setpoint:
            raise SchemaError("has no set point to go with", "Remove it.", "alarms", "deviation")
        return self

    @property
    def has_setpoint(self) -> bool:
        """Only a measurement can have one."""
        return False

    @property
    def shown_by(self) -> str:
        """The reading that its alarms, and a step test's guard, go by."""
        return self.name


class Sensor(Signal):
    """A signal that is only read, with the checks of its quality."""

    valid: Range | None = None
    status: Tag | None = None
    status_good: Number | None = None
    frozen_after: Period | None = None
    stale_after: Period | None = None

    @model_validator(mode="after")
    def _can_be_checked(self) -> Self:
        if self.status_good is not None and self.status is None:
            raise SchemaError("is missing", "Give the tag that status_good is about.", "status")
        if self.stale_after is not None and isinstance(self.tag, ModbusTag):
            remedy = "Use frozen_after, or plc_heartbeat in [handover]."
            raise SchemaError("needs a time stamp, and Modbus has none", remedy, "stale_after")
        for key in ("high", "low"):
            if (limit := getattr(self.alarms, key, None)) is not None and not self.admits(limit):
                remedy = (
                    "Move it within `valid`: a reading beyond that is bad, and raises no alarm."
                )
                raise SchemaError("can never be reached", remedy, "alarms", key)
        return self

    @property
    def overdue_after(self) -> float | None:
        """Only an analyser's result can be."""
        return None

    @property
    def possible(self) -> tuple[float, float]:
        """The lowest and the highest reading that is believed."""
        return self.valid or (-math.inf, math.inf)

    def admits(self, value: float) -> bool:
        """Whether the value lies within those."""
        return self.possible[0] <= value <= self.possible[1]


def by_signal(table: Mapping[str, float], signals: Sequence[Signal]) -> Array:
    """A table's values in the signals' order, with zero for those that it leaves out."""
    return np.array([table.get(signal.name, 0.0) for signal in signals])
