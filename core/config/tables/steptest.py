"""The loop file's [steptest] table."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, StrictInt

from mimoloop.config.schema import Name, Number, Period, Positive, Range, Table, check_names

Pattern = Literal["steps", "prbs"]


class StepTestSettings(Table):
    """What is left out is derived from the limits, and from the model if there is one."""

    pattern: Pattern = "steps"
    hold: Period | None = None
    size: dict[Name, Positive] = Field(default_factory=dict)
    setpoint_size: dict[Name, Positive] = Field(default_factory=dict)
    together: dict[Name, Number] = Field(default_factory=dict)
    repeats: Annotated[StrictInt, Field(ge=1, le=100)] = 1
    within: dict[Name, Range] = Field(default_factory=dict)

    def check_names(
        self, measurements: Sequence[str], actuators: Sequence[str], disturbances: Sequence[str]
    ) -> None:
        """Require each table to name the right kind of signal."""
        check_names(self.within, [*measurements, *actuators, *disturbances], "a signal", "within")
        check_names(self.setpoint_size, measurements, "a measurement", "setpoint_size")
        for key in ("size", "together"):
            check_names(getattr(self, key), actuators, "an actuator", key)
