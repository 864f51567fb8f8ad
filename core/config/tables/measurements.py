"""The loop file's [[measurements]] tables: the PVs, their set points and limits."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mimoloop.config.schema import Flag, Name, Number, Period, Positive, Range, Table, either
from mimoloop.config.tables.signals import Sensor
from mimoloop.config.tables.tags import Tag
from mimoloop.errors import SchemaError
from mimoloop.magnitudes import LARGEST

# Periods of an analyser, so that one result may be skipped, or be equal to the last.
_OVERDUE = 2.5
_OF_THE_SETPOINT = (
    *("setpoint_limits", "setpoint_rate", "setpoint_tag"),
    *("setpoint_tracking", "quick_start"),
)

_Setpoint = Annotated[Number | Literal["none"], either('Give a finite number, or "none".')]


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
    setpoint_tracking: Flag = False
    quick_start: Flag = False
    limits: LimitSettings | None = None
    priority: Annotated[Number, Field(ge=1e-3, le=1e3)] = 1.0
    update_every: Period | None = None
    new_value: Tag | None = None
    group: Name | None = None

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
        if self.setpoint_tracking and self.setpoint_tag:
            remedy = "Remove it, and let the PLC's own set point track."
            raise SchemaError("cannot move a set point from a tag", remedy, "setpoint_tracking")
        if self.quick_start and self.setpoint_rate:
            remedy = "Remove it: with `setpoint_rate`, each start is a ramp from the measurement."
            raise SchemaError("has no effect", remedy, "quick_start")
        return self

    @model_validator(mode="after")
    def _results_can_come(self) -> Self:
        if self.new_value and not self.update_every:
            raise SchemaError("is missing", "Say how often new_value changes.", "update_every")
        for key in ("frozen_after", "stale_after"):
            if (getattr(self, key) or math.inf) <= (self.update_every or 0.0):
                remedy = "Give longer than `update_every`, or remove it."
                raise SchemaError("would run out between two results", remedy, key)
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
        for key in _OF_THE_SETPOINT:
            if getattr(self, key):
                raise SchemaError("has no set point to go with", "Remove it.", key)
        return self

    @property
    def has_setpoint(self) -> bool:
        """Without one, it is left alone between its limits."""
        return self.setpoint != "none"

    @property
    def overdue_after(self) -> float | None:
        """For an analyser. Without `new_value`, a `frozen_after` takes its place."""
        if self.update_every is None or (self.frozen_after and not self.new_value):
            return None
        return _OVERDUE * self.update_every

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
