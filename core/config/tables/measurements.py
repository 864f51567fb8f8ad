"""The loop file's [[measurements]] tables: the PVs, their set points and their alarms."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mimoloop.config.schema import NotNegative, Number, Positive, Range, Table
from mimoloop.config.tables.signals import Sensor
from mimoloop.config.tables.tags import Tag
from mimoloop.errors import SchemaError
from mimoloop.magnitudes import LARGEST

AlarmPriority = Literal["low", "high"]


class AlarmSettings(Table):
    """An alarm comes on beyond its limit, and goes off `dead_band` within it."""

    high: Number | None = None
    low: Number | None = None
    deviation: Positive | None = None
    dead_band: NotNegative = 0.0
    priority: AlarmPriority = "low"

    @model_validator(mode="after")
    def _can_clear(self) -> Self:
        span = math.inf if self.high is None or self.low is None else self.high - self.low
        if not span > 0:
            raise SchemaError("is not above low", "Correct one of the two.", "high")
        if self.dead_band >= min(span, self.deviation or math.inf):
            remedy = "Keep it below `deviation`, and below high − low."
            raise SchemaError("is so wide that an alarm would not clear", remedy, "dead_band")
        return self


class Measurement(Sensor):
    """A controlled variable."""

    setpoint: Number | None = None
    setpoint_limits: Range | None = None
    setpoint_rate: Positive | None = None
    setpoint_tag: Tag | None = None
    priority: Annotated[Number, Field(ge=1e-3, le=1e3)] = 1.0
    alarms: AlarmSettings | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.setpoint_limits and not all(map(self.admits, self.setpoint_limits)):
            remedy = "Narrow them, or widen `valid`."
            raise SchemaError("go outside the valid range", remedy, "setpoint_limits")
        stated = self.setpoint is not None or "nominal" in self.model_fields_set
        if stated and (problem := self.refuses_setpoint(self.initial_setpoint)):
            raise SchemaError(problem, "Move the set point, or widen that range.", "setpoint")
        for key in ("high", "low"):
            if (limit := getattr(self.alarms, key, None)) is not None and not self.admits(limit):
                remedy = (
                    "Move it within `valid`: a reading beyond that is bad, and raises no alarm."
                )
                raise SchemaError("can never be reached", remedy, "alarms", key)
        return self

    @property
    def initial_setpoint(self) -> float:
        """`setpoint`, which defaults to the operating point."""
        return self.nominal if self.setpoint is None else self.setpoint

    @property
    def allowed_setpoints(self) -> tuple[float, float]:
        """The lowest and the highest."""
        return self.setpoint_limits or self.valid or (-LARGEST, LARGEST)

    def refuses_setpoint(self, value: float) -> str:
        """Why this cannot be the set point; empty if it can."""
        lowest, highest = self.allowed_setpoints
        if lowest <= value <= highest:
            return ""
        which = "set-point limits" if self.setpoint_limits else "valid range"
        return f"{value:g} is outside the {which}, {lowest:g} to {highest:g}"
