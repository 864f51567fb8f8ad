"""The loop file's [[actuators]] tables: the MVs, their limits and their read-backs."""

import math
from typing import Annotated, Literal, Self

from pydantic import model_validator

from mimoloop.config.schema import (
    Flag,
    NotNegative,
    Number,
    Period,
    Positive,
    Range,
    either,
)
from mimoloop.config.tables.cascade import Cascade
from mimoloop.config.tables.signals import Signal
from mimoloop.config.tables.tags import Tag
from mimoloop.errors import SchemaError
from mimoloop.magnitudes import LARGEST
from mimoloop.roles import Suffix

_READBACK_TOLERANCE = 0.02  # of the actuator's range, or else of its scale
_READBACK_MARGIN = 0.05  # of that range: a transmitter that has failed at 21 mA is 6 % beyond it

_Target = Annotated[Number | Literal["min", "max"], either('Give a finite number, "min" or "max".')]


class Actuator(Signal):
    """A manipulated variable."""

    min: Number | None = None
    max: Number | None = None
    rate: Positive | None = None
    safe: Annotated[Number | Literal["hold"], either('Give a finite number, or "hold".')] | None = (
        None
    )
    target: _Target | None = None
    target_limits: Range | None = None
    target_tag: Tag | None = None
    write_only: Flag = False
    tag_lag: Period | None = None
    tag_tolerance: Positive | None = None
    readback: Tag | None = None
    readback_tolerance: NotNegative | None = None
    readback_valid: Range | None = None
    cascade: Cascade | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min is not None and self.max is not None and not self.min < self.max:
            problem = f"{self.max:g} is not above min, {self.min:g}"
            raise SchemaError(problem, "Correct one of the two.", "max")
        for key in ("nominal", "safe"):
            value = getattr(self, key)
            if key in self.model_fields_set and isinstance(value, float) and not self.admits(value):
                remedy = "Move it between min and max, or widen those."
                raise SchemaError(f"{value:g} is outside the actuator's limits", remedy, key)
        for key in ("readback_tolerance", "readback_valid"):
            if getattr(self, key) is not None and self.readback is None:
                raise SchemaError("is missing", f"Give the tag that {key} is about.", "readback")
        for key in ("tag_lag", "tag_tolerance"):
            if getattr(self, key) is not None and self.write_only:
                raise SchemaError("has no effect, as the tag is never read", "Remove it.", key)
        cascade = self.cascade
        if self.write_only and cascade and cascade.in_cascade and not cascade.working_setpoint:
            remedy = "Give it: nothing else tells where a write-only actuator is after local."
            raise SchemaError("is missing", remedy, "cascade", "working_setpoint")
        if self.alarms and self.write_only and self.shown_by == self.name:
            raise SchemaError("have no reading to go by", "Give it a `readback`.", "alarms")
        return self

    @model_validator(mode="after")
    def _target_fits(self) -> Self:
        for key in ("target_limits", "target_tag"):
            if getattr(self, key) is not None and self.target is None:
                raise SchemaError("is missing", f"Give the target that {key} is about.", "target")
        if isinstance(self.target, str) and self.initial_target is None:
            raise SchemaError("is missing", "Give it, since it is the target.", self.target)
        if self.target_limits and not all(map(self.admits, self.target_limits)):
            remedy = "Narrow them, or widen min and max."
            raise SchemaError("go outside the actuator's limits", remedy, "target_limits")
        (lowest, highest), target = self.allowed_targets, self.initial_target
        if target is not None and not lowest <= target <= highest:
            problem = f"{target:g} is outside {lowest:g} to {highest:g}"
            raise SchemaError(problem, "Move it, or widen those limits.", "target")
        return self

    @property
    def shown_by(self) -> str:
        """Its read-back, or else its tag.

        A slave whose mode cannot be read has its working set point for a read-back.
        """
        if self.readback:
            return self.name + Suffix.READBACK
        blind = self.cascade and self.cascade.working_setpoint and not self.cascade.in_cascade
        return self.name + Suffix.WORKING if blind else self.name

    @property
    def initial_target(self) -> float | None:
        """`target`, as a number."""
        return getattr(self, self.target) if isinstance(self.target, str) else self.target

    @property
    def allowed_targets(self) -> tuple[float, float]:
        """The lowest and the highest."""
        return self.target_limits or (max(self.limits[0], -LARGEST), min(self.limits[1], LARGEST))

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

    @property
    def typical_move(self) -> float:
        """`scale`; or without that, a tenth of its range if it has one."""
        return self.scale if "scale" in self.model_fields_set or not self.span else self.span / 10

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
