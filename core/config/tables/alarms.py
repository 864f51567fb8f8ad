"""A signal's `alarms` table."""

import math
from typing import Literal, Self

from pydantic import model_validator

from mimoloop.config.schema import NotNegative, Number, Positive, Table
from mimoloop.errors import SchemaError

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
