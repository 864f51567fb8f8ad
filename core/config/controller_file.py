"""Reading and writing a controller file."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mimoloop.config.schema import (
    FORMAT,
    Flag,
    Format,
    Name,
    Period,
    Rows,
    Table,
    Text,
    Time,
    check_shape,
    check_unique,
    validate,
)
from mimoloop.control.controller import GAINS, Controller
from mimoloop.errors import InputError
from mimoloop.files import read_text, syntax_error, writing
from mimoloop.time_units import TimeUnit


class _ControllerFile(Table):
    format: Format
    method: Text | None = None
    time_unit: TimeUnit
    sample_time: Period
    measurements: Annotated[tuple[Name, ...], Field(min_length=1)]
    actuators: Annotated[tuple[Name, ...], Field(min_length=1)]
    kp: Rows
    ki: Rows
    kd: Rows | None = None
    kp_feedback: Rows | None = None
    filter_time: Time = 0.0
    roll_off: Flag = False
    derivative_on: Literal["measurement", "error"] = "measurement"
    units: dict[Name, Text] = Field(default_factory=dict)
    model_fingerprint: Text | None = None
    gains_fingerprint: Text | None = None
    verification: dict[str, object] | None = None

    @model_validator(mode="after")
    def _sizes(self) -> Self:
        check_unique(self.measurements, "measurements")
        check_unique(self.actuators, "actuators")
        rows, columns = (len(self.actuators), "actuator"), (len(self.measurements), "measurement")
        for key in GAINS:
            if (matrix := getattr(self, key)) is not None:
                check_shape(matrix, rows, columns, key)
        return self


def parse_controller(data: Mapping[str, object], source: str = "controller") -> Controller:
    """A controller from the keys of a controller file. Matrices may be numpy arrays.

    The record of verification is dropped if the gains are no longer those that were verified.
    """
    file = validate(_ControllerFile, data, source)
    zeros = np.zeros((len(file.actuators), len(file.measurements)))
    controller = Controller(
        measurements=file.measurements,
        actuators=file.actuators,
        time_unit=file.time_unit,
        sample_time=file.sample_time,
        kp=np.array(file.kp),
        ki=np.array(file.ki),
        kd=np.array(file.kd or zeros),
        kp_feedback=np.array(file.kp_feedback or zeros),
        filter_time=file.filter_time,
        roll_off=file.roll_off,
        derivative_on=file.derivative_on,
        method=file.method,
        units=file.units,
        model_fingerprint=file.model_fingerprint,
        source=source,
    )
    verified = file.gains_fingerprint == gains_fingerprint(controller)
    return replace(controller, verification=file.verification) if verified else controller


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Read and validate a controller file."""
    source, text = str(path), read_text(Path(path))

    def table(pairs: list[tuple[str, object]]) -> dict[str, object]:
        entries: dict[str, object] = {}
        for key, value in pairs:
            if key in entries:
                raise InputError(source, repr(key), "is given twice", "Keep one of the two.")
            entries[key] = value
        return entries

    try:
        data = json.loads(text, object_pairs_hook=table)
    except (ValueError, RecursionError) as error:
        rules = "Decimals take a point; there are no comments, and no comma before ] or }."
        raise syntax_error(source, text, "JSON", error, rules) from None
    return parse_controller(data, source)


def controller_document(controller: Controller) -> dict[str, object]:
    """The keys of the controller's file, validated."""
    keys = _ControllerFile.model_fields.keys() - {"format", "gains_fingerprint"}
    data = {"format": FORMAT} | {key: getattr(controller, key) for key in keys}
    file = validate(_ControllerFile, data, controller.source)
    if file.verification is not None:
        file = file.model_copy(update={"gains_fingerprint": gains_fingerprint(controller)})
    return file.model_dump(exclude_none=True)


def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write a controller file atomically, with each row of a matrix on one line."""
    text = json.dumps(controller_document(controller), indent=2, ensure_ascii=False)
    text = re.sub(r"\[\n[-+.\de,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text)
    with writing(Path(path)) as file:
        file.write(text + "\n")


def gains_fingerprint(controller: Controller) -> str:
    """A digest of everything in a controller that its stability depends on."""
    times = [float(controller.filter_time), float(controller.sample_time), controller.time_unit]
    gains = [np.asarray(getattr(controller, key), dtype=float).tolist() for key in GAINS]
    parts = [gains, times, controller.roll_off, controller.measurements, controller.actuators]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
