"""The loop file's [[measurements]] tables: the PVs, their set points, limits and alarms."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mimoloop.config.schema import NotNegative, Number, Positive, Range, Table, either
from mimoloop.config.tables.signals import Sensor
from mimoloop.config.tables.tags import Tag
from mimoloop.errors import SchemaError
from mimoloop.magnitudes import LARGEST

AlarmPriority = Literal["low", "high"]
_Setpoint = Annotated[Number | Literal["none"], either('Give a finite number, or "none".')]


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


class LimitSettings(Table):
    """What the law keeps a measurement within. Either may be moved, anywhere in `range`."""

    low: Number | None = None
    high: Number | None = None
    range: Range | None = None
    low_tag: Tag | None = None
    high_tag: Tag | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low is None and self.high is None:
            raise SchemaError("has no limit", "Give low, high or both.")
        if self.low is not None and self.high is not None and not self.low < self.high:
            raise SchemaError("is not above low", "Correct one of the two.", "high")
        for side, value in (("low", self.low), ("high", self.high)):
            if value is None and getattr(self, f"{side}_tag"):
                raise SchemaError("is missing", "Give it, for until the tag has been read.", side)
            if value is not None and self.range and not self.range[0] <= value <= self.range[1]:
                raise SchemaError("is outside `range`", "Move it, or widen that.", side)
        return self


class Measurement(Sensor):
    """A controlled variable."""

    setpoint: _Setpoint | None = None
    setpoint_limits: Range | None = None
    setpoint_rate: Positive | None = None
    setpoint_tag: Tag | None = None
    limits: LimitSettings | None = None
    priority: Annotated[Number, Field(ge=1e-3, le=1e3)] = 1.0
    alarms: AlarmSettings | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.setpoint_limits and not all(map(self.admits, self.setpoint_limits)):
            remedy = "Narrow them, or widen `valid`."
            raise SchemaError("go outside the valid range", remedy, "setpoint_limits")
        stated = self.setpoint is not None or "nominal" in self.model_fields_set
        if (
            stated
            and self.has_setpoint
            and (problem := self.refuses_setpoint(self.initial_setpoint))
        ):
            raise SchemaError(problem, "Move the set point, or widen that range.", "setpoint")
        for key in ("high", "low"):
            if (limit := getattr(self.alarms, key, None)) is not None and not self.admits(limit):
                remedy = (
                    "Move it within `valid`: a reading beyond that is bad, and raises no alarm."
                )
                raise SchemaError("can never be reached", remedy, "alarms", key)
        return self

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        lowest, highest = self.possible
        for side in ("low", "high"):
            limit = getattr(self.limits, side, None)
            if limit is not None and not lowest < limit < highest:
                remedy = "Move it well within `valid`: a reading beyond that is bad."
                raise SchemaError("cannot be held", remedy, "limits", side)
        if self.limits and self.limits.range and not all(map(self.admits, self.limits.range)):
            remedy = "Narrow it, or widen `valid`."
            raise SchemaError("goes outside the valid range", remedy, "limits", "range")
        if self.has_setpoint:
            return self
        if self.limits is None:
            raise SchemaError("is missing", 'A PV with setpoint = "none" needs them.', "limits")
        for key in ("setpoint_limits", "setpoint_rate", "setpoint_tag"):
            if getattr(self, key) is not None:
                raise SchemaError("has no set point to go with", "Remove it.", key)
        if self.alarms and self.alarms.deviation:
            raise SchemaError("has no set point to go with", "Remove it.", "alarms", "deviation")
        return self

    @property
    def has_setpoint(self) -> bool:
        """Without one, it is left alone between its limits."""
        return self.setpoint != "none"

    @property
    def has_limits(self) -> bool:
        """Whether the law keeps it within any."""
        return self.limits is not None

    @property
    def allowed_limits(self) -> tuple[float, float]:
        """Where a limit may be moved to. Without a `range`, it may only be made tighter."""
        (lowest, highest), limits = self.valid or (-LARGEST, LARGEST), self.limits
        if limits is None:
            return lowest, highest
        low, high = limits.low, limits.high
        return limits.range or (lowest if low is None else low, highest if high is None else high)

    @property
    def initial_setpoint(self) -> float:
        """`setpoint`, which defaults to the operating point; NaN if it has none."""
        if isinstance(self.setpoint, str):
            return math.nan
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
