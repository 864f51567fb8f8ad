"""A loop file's tables for signals and uncertainty. Each checks what it can alone."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from mimoloop.arrays import Array
from mimoloop.plant_table import NamedPlantTable
from mimoloop.schema import (
    LARGEST,
    Flag,
    Mistake,
    Name,
    Number,
    Period,
    Positive,
    Range,
    Table,
    Text,
    Time,
    either,
)
from mimoloop.tag_tables import Tag

MAX_OTHER_PLANTS = 50

# Traces, recordings and samples use these names for their own columns and tags.
_RESERVED = ("time", "scenario", "utc", "run", "mode")
_RESERVED_STARTS = ("handover.", "cycle.")
_RESERVED_ENDS = (".setpoint", ".reading", ".quality", ".status", ".readback")

_READBACK_TOLERANCE = 0.02  # of the actuator's range, or else of its scale
_READBACK_MARGIN = 0.05  # of that range: a transmitter that has failed at 21 mA is 6 % beyond it


class Signal(Table):
    """What measurements and actuators have in common."""

    name: Name
    unit: Text = ""
    nominal: Number = 0.0
    scale: Positive = 1.0
    tag: Tag | None = None

    @field_validator("name")
    @classmethod
    def _not_reserved(cls, name: str) -> str:
        if name in _RESERVED or name.startswith(_RESERVED_STARTS) or name.endswith(_RESERVED_ENDS):
            raise Mistake(f"{name!r} is kept for a column of traces and recordings", "Rename it.")
        return name


def by_signal(table: Mapping[str, float], signals: Sequence[Signal]) -> Array:
    """A table's values in the signals' order, with zero for those that it leaves out."""
    return np.array([table.get(signal.name, 0.0) for signal in signals])


AlarmPriority = Literal["low", "high"]


class AlarmSettings(Table):
    """An alarm comes on beyond its limit, and goes off `dead_band` within it."""

    high: Number | None = None
    low: Number | None = None
    deviation: Positive | None = None
    dead_band: Annotated[Number, Field(ge=0)] = 0.0
    priority: AlarmPriority = "low"

    @model_validator(mode="after")
    def _can_clear(self) -> Self:
        span = math.inf if self.high is None or self.low is None else self.high - self.low
        if not span > 0:
            raise Mistake("is not above low", "Correct one of the two.", "high")
        if self.dead_band >= min(span, self.deviation or math.inf):
            remedy = "Keep it below `deviation`, and below high − low."
            raise Mistake("is so wide that an alarm would not clear", remedy, "dead_band")
        return self


class Measurement(Signal):
    """A controlled variable."""

    setpoint: Number | None = None
    setpoint_limits: Range | None = None
    setpoint_rate: Positive | None = None
    setpoint_tag: Tag | None = None
    priority: Annotated[Number, Field(ge=1e-3, le=1e3)] = 1.0
    valid: Range | None = None
    status: Tag | None = None
    status_good: Number | None = None
    frozen_after: Period | None = None
    alarms: AlarmSettings | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.setpoint_limits and not all(map(self.admits, self.setpoint_limits)):
            remedy = "Narrow them, or widen `valid`."
            raise Mistake("go outside the valid range", remedy, "setpoint_limits")
        if problem := self.refuses_setpoint(self.initial_setpoint):
            raise Mistake(problem, "Move the set point, or widen that range.", "setpoint")
        for key in ("high", "low"):
            if (limit := getattr(self.alarms, key, None)) is not None and not self.admits(limit):
                remedy = (
                    "Move it within `valid`: a reading beyond that is bad, and raises no alarm."
                )
                raise Mistake("can never be reached", remedy, "alarms", key)
        if self.status_good is not None and self.status is None:
            raise Mistake("is missing", "Give the tag that status_good is about.", "status")
        return self

    @property
    def initial_setpoint(self) -> float:
        """`setpoint`, which defaults to the operating point."""
        return self.nominal if self.setpoint is None else self.setpoint

    def admits(self, value: float) -> bool:
        """Whether the value lies in the valid range, if there is one."""
        return self.valid is None or self.valid[0] <= value <= self.valid[1]

    def refuses_setpoint(self, value: float) -> str:
        """Why this cannot be the set point; empty if it can."""
        lowest, highest = self.setpoint_limits or self.valid or (-LARGEST, LARGEST)
        if lowest <= value <= highest:
            return ""
        which = "set-point limits" if self.setpoint_limits else "valid range"
        return f"{value:g} is outside the {which}, {lowest:g} to {highest:g}"


class Actuator(Signal):
    """A manipulated variable."""

    min: Number | None = None
    max: Number | None = None
    rate: Positive | None = None
    safe: Annotated[Number | Literal["hold"], either('Give a finite number, or "hold".')] | None = (
        None
    )
    write_only: Flag = False
    tag_lag: Period | None = None
    tag_tolerance: Positive | None = None
    readback: Tag | None = None
    readback_tolerance: Annotated[Number, Field(ge=0)] | None = None
    readback_valid: Range | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min is not None and self.max is not None and not self.min < self.max:
            problem = f"{self.max:g} is not above min, {self.min:g}"
            raise Mistake(problem, "Correct one of the two.", "max")
        for key in ("nominal", "safe"):
            value = getattr(self, key)
            if key in self.model_fields_set and isinstance(value, float) and not self.admits(value):
                remedy = "Move it between min and max, or widen those."
                raise Mistake(f"{value:g} is outside the actuator's limits", remedy, key)
        for key in ("readback_tolerance", "readback_valid"):
            if getattr(self, key) is not None and self.readback is None:
                raise Mistake("is missing", f"Give the tag that {key} is about.", "readback")
        for key in ("tag_lag", "tag_tolerance"):
            if getattr(self, key) is not None and self.write_only:
                raise Mistake("has no effect, as the tag is never read", "Remove it.", key)
        return self

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value; infinite where there is none."""
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    @property
    def allowed_shortfall(self) -> float:
        """`readback_tolerance`, or its default."""
        if self.readback_tolerance is not None:
            return self.readback_tolerance
        return _READBACK_TOLERANCE * (self.span or self.scale)

    @property
    def travel(self) -> tuple[float, float]:
        """All that the file says the actuator can be: its limits, 0 to 100 %, its tag's `range`."""
        ends = [*self.limits, *((0.0, 100.0) if self.unit == "%" else ())]
        ends += self.tag.range if self.tag and self.tag.range else ()
        return min(ends), max(ends)

    @property
    def readback_range(self) -> tuple[float, float]:
        """`readback_valid`, or else its travel with a margin."""
        lowest, highest = self.travel
        margin = _READBACK_MARGIN * (highest - lowest)
        return self.readback_valid or (lowest - margin, highest + margin)

    @property
    def span(self) -> float | None:
        """From `min` to `max`; None unless it is limited on both sides."""
        span = self.limits[1] - self.limits[0]
        return span if span < LARGEST else None

    def readback_gap(self, held: float, applied: float) -> str:
        """How the read-back disagrees with the actuator's tag; empty if it does not."""
        if abs(applied - held) > self.allowed_shortfall:
            return f"{self.name} is told {held:g}, but reads back {applied:g}"
        return ""

    @property
    def has_range(self) -> bool:
        """Whether there is a magnitude limit on either side."""
        return self.min is not None or self.max is not None

    def admits(self, value: float) -> bool:
        """Whether the value lies within the magnitude limits."""
        return self.limits[0] <= value <= self.limits[1]


class Uncertainty(Table):
    """How far the real plant may be from the model."""

    actuator_gain: Annotated[
        Number, Field(ge=0, lt=1), either("Give a fraction: 0.2 is ±20 %.")
    ] = 0.0
    extra_delay: Time = 0.0
    plants: Annotated[tuple[NamedPlantTable, ...], Field(max_length=MAX_OTHER_PLANTS)] = ()
