"""The loop file's [simulation] table."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictInt, StrictStr, model_validator

from mimoloop.config.schema import (
    Flag,
    Name,
    NotNegative,
    Number,
    Period,
    Table,
    Time,
    check_names,
    either,
)
from mimoloop.errors import SchemaError

BUILT_IN = "column-a"


@dataclass(frozen=True)
class ModelFile:
    """An FMU, or a Python file with the `name` of its model. Reading a loop file never opens it."""

    path: Path
    name: str
    reading: str = field(default_factory=secrets.token_hex)  # each loads the model anew


def _file_and_name(model: str | None) -> tuple[str, str]:
    """An FMU has no name, and what is neither that nor FILE.py:NAME has no file."""
    if (model := model or "").lower().endswith(".fmu"):
        return model, ""
    file, _, name = model.rpartition(":")
    return (file, name) if file.lower().endswith(".py") and name.isidentifier() else ("", "")


def _model(text: str) -> str:
    if not (text.isprintable() and (text == BUILT_IN or _file_and_name(text)[0])):
        remedy = f'Write "FILE.py:NAME", "FILE.fmu" or "{BUILT_IN}".'
        raise SchemaError(f"{text!r:.60} is not a model", remedy)
    return text


_Model = Annotated[StrictStr, Field(max_length=1000), AfterValidator(_model)]
_Parameter = Annotated[
    Flag | StrictInt | Number | StrictStr, either("Give a number, true or false, or text.")
]


class SimulationSettings(Table):
    """What the simulated plant has that the linear model has not. Tables go by signal name."""

    model: _Model | None = None
    variables: dict[Name, Name] = Field(default_factory=dict)
    parameters: dict[Name, _Parameter] = Field(default_factory=dict)
    input_delay: dict[Name, Time] = Field(default_factory=dict)
    max_step: Period | None = None
    timeout_seconds: Annotated[Number, Field(ge=1, le=86_400)] = 20.0
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    scan_time: Time = 0.0
    noise: dict[Name, NotNegative] = Field(default_factory=dict)
    quantisation: dict[Name, NotNegative] = Field(default_factory=dict)
    sensor_lag: dict[Name, Time] = Field(default_factory=dict)
    valve_lag: dict[Name, Time] = Field(default_factory=dict)
    stiction: dict[Name, NotNegative] = Field(default_factory=dict)
    gain_error: dict[Name, Annotated[Number, Field(gt=-1, le=10)]] = Field(default_factory=dict)
    extra_delay: dict[Name, Time] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _model_takes_them(self) -> Self:
        file, name = _file_and_name(self.model)
        fmu = file and not name
        for key in ("variables", "input_delay", "max_step", "parameters"):
            if getattr(self, key) and not (file if key == "parameters" else fmu):
                what = "a model from a file" if key == "parameters" else "an FMU"
                raise SchemaError(f"is for {what}", "Remove it, or name one in `model`.", key)
        return self

    def model_file(self, folder: Path) -> ModelFile | None:
        """None unless `model` names one. Its path starts at this folder."""
        file, name = _file_and_name(self.model)
        return ModelFile((folder / file).absolute(), name) if file else None

    def check_names(self, sensors: Sequence[str], actuators: Sequence[str]) -> None:
        """Require each table to name the right kind of signal."""
        check_names(self.quantisation, [*sensors, *actuators], "a signal", "quantisation")
        for key in ("noise", "sensor_lag"):
            check_names(getattr(self, key), sensors, "a measurement or a disturbance", key)
        for key in ("valve_lag", "stiction", "gain_error", "extra_delay", "input_delay"):
            check_names(getattr(self, key), actuators, "an actuator", key)
