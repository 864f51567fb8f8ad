"""The loop file's [simulation] table."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, StrictInt

from mimoloop.config.schema import Name, NotNegative, Number, Table, Time, check_names


class SimulationSettings(Table):
    """What the simulated plant has that the linear model has not. Tables go by signal name."""

    model: Literal["column-a"] | None = None
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    scan_time: Time = 0.0
    noise: dict[Name, NotNegative] = Field(default_factory=dict)
    quantisation: dict[Name, NotNegative] = Field(default_factory=dict)
    sensor_lag: dict[Name, Time] = Field(default_factory=dict)
    valve_lag: dict[Name, Time] = Field(default_factory=dict)
    stiction: dict[Name, NotNegative] = Field(default_factory=dict)
    gain_error: dict[Name, Annotated[Number, Field(gt=-1, le=10)]] = Field(default_factory=dict)
    extra_delay: dict[Name, Time] = Field(default_factory=dict)

    def check_names(self, sensors: Sequence[str], actuators: Sequence[str]) -> None:
        """Require each table to name the right kind of signal."""
        check_names(self.quantisation, [*sensors, *actuators], "a signal", "quantisation")
        for key in ("noise", "sensor_lag"):
            check_names(getattr(self, key), sensors, "a measurement or a disturbance", key)
        for key in ("valve_lag", "stiction", "gain_error", "extra_delay"):
            check_names(getattr(self, key), actuators, "an actuator", key)
