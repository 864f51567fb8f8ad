"""Reading and writing a controller file."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, StrictStr, model_validator

from mimoloop.config.schema import (
    FORMAT,
    Flag,
    Name,
    Period,
    Rows,
    Table,
    Text,
    Time,
    check_names,
    check_shape,
    check_unique,
    validate,
)
from mimoloop.control.controller import GAINS, Controller
from mimoloop.control.feedforward import MAX_SAMPLES, MAX_TAPS, SETPOINT, Feedforward
from mimoloop.errors import InputError, SchemaError
from mimoloop.files import read_text, syntax_error, writing
from mimoloop.time_units import TimeUnit

# A file has the lowest format that holds it. An older release refuses one that it would half read.
FORMAT_WITH_SETS, FORMAT_WITH_FEEDFORWARD = 2, 3
MAX_SETS = 200


class _Path(Table):
    source: Annotated[StrictStr, Field(max_length=220)]
    samples: Annotated[tuple[Annotated[StrictInt, Field(le=MAX_SAMPLES)], ...], Field(min_length=1)]
    moves: Rows

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.samples[0] != 0 or any(a >= b for a, b in pairwise(self.samples)):
            raise SchemaError("do not rise from 0", "Write them as [0, 2, 10].", "samples")
        return self


class _Gains(Table):
    method: Text | None = None
    measurements: Annotated[tuple[Name, ...], Field(min_length=1)]
    actuators: Annotated[tuple[Name, ...], Field(min_length=1)]
    kp: Rows
    ki: Rows
    kd: Rows | None = None
    kp_feedback: Rows | None = None
    filter_time: Time = 0.0
    roll_off: Flag = False
    derivative_on: Literal["measurement", "error"] = "measurement"
    feedforward: tuple[_Path, ...] | None = None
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

    @model_validator(mode="after")
    def _feedforward_fits(self) -> Self:
        paths, rows = self.feedforward or (), (len(self.actuators), "actuator")
        check_unique([path.source for path in paths], "feedforward")
        for index, path in enumerate(paths):
            at = ("feedforward", index)
            check_shape(path.moves, rows, (len(path.samples), "entry of `samples`"), *at, "moves")
            if path.source.endswith(SETPOINT):
                known = [name + SETPOINT for name in self.measurements]
                check_names([path.source], known, "a set point", *at, "source")
        if max((p.samples[-1] + 1 for p in paths), default=0) * len(paths) * rows[0] > MAX_TAPS:
            problem = f"is over the limit of {MAX_TAPS:,} samples, for all sources and actuators"
            raise SchemaError(problem, "End the longest response sooner.", "feedforward")
        return self


class _Set(_Gains):
    without: Name


class _ControllerFile(_Gains):
    format: StrictInt
    time_unit: TimeUnit
    sample_time: Period
    units: dict[Name, Text] = Field(default_factory=dict)
    sets: Annotated[tuple[_Set, ...], Field(max_length=MAX_SETS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, data: object) -> object:
        """Ahead of the keys, since a later format has others."""
        number = data.get("format") if isinstance(data, Mapping) else None
        if type(number) is int and not FORMAT <= number <= FORMAT_WITH_FEEDFORWARD:
            remedy = f"This version reads up to {FORMAT_WITH_FEEDFORWARD}: get a newer mimoloop."
            raise SchemaError(f"format {number} is not known", remedy, "format")
        return data

    @model_validator(mode="after")
    def _sets_fit(self) -> Self:
        if self.format < (needed := _format_for(self)):
            what = "sets" if needed == FORMAT_WITH_SETS else "feedforward"
            raise SchemaError(f"is too early for {what}", f"Give {needed}.", "format")
        check_unique([each.without for each in self.sets or ()], "sets")
        for index, each in enumerate(self.sets or ()):
            signals = [*self.measurements, *self.actuators]
            check_names([each.without], signals, "a signal", "sets", index, "without")
            for key, known in (("measurements", self.measurements), ("actuators", self.actuators)):
                left = [name for name in known if name != each.without]
                check_names(getattr(each, key), left, f"one of the other {key}", "sets", index, key)
        return self


def _format_for(gains: _ControllerFile | Controller) -> int:
    if gains.feedforward or any(each.feedforward for each in gains.sets or ()):
        return FORMAT_WITH_FEEDFORWARD
    return FORMAT_WITH_SETS if gains.sets else FORMAT


# As they stand in a file.
_KEYS = (
    *("format", "without", "method", "time_unit", "sample_time", "measurements", "actuators"),
    *(*GAINS, "filter_time", "roll_off", "derivative_on", "feedforward", "units"),
    *("model_fingerprint", "gains_fingerprint", "verification", "sets"),
)


def parse_controller(data: Mapping[str, object], source: str = "controller") -> Controller:
    """A controller from the keys of a controller file. Matrices may be numpy arrays.

    The record of verification is dropped if the gains are no longer those that were verified.
    """
    file = validate(_ControllerFile, data, source)
    sets = tuple(_controller(file, each, source) for each in file.sets or ())
    return replace(_controller(file, file, source), sets=sets)


def _controller(file: _ControllerFile, gains: _Gains, source: str) -> Controller:
    zeros = np.zeros((len(gains.actuators), len(gains.measurements)))
    controller = Controller(
        measurements=gains.measurements,
        actuators=gains.actuators,
        time_unit=file.time_unit,
        sample_time=file.sample_time,
        kp=np.array(gains.kp),
        ki=np.array(gains.ki),
        kd=np.array(gains.kd or zeros),
        kp_feedback=np.array(gains.kp_feedback or zeros),
        filter_time=gains.filter_time,
        roll_off=gains.roll_off,
        derivative_on=gains.derivative_on,
        method=gains.method,
        units=file.units,
        model_fingerprint=gains.model_fingerprint,
        source=source,
        without=gains.without if isinstance(gains, _Set) else None,
        feedforward=tuple(
            Feedforward(path.source, np.array(path.samples), np.array(path.moves))
            for path in gains.feedforward or ()
        ),
    )
    verified = gains.gains_fingerprint == gains_fingerprint(controller)
    return replace(controller, verification=gains.verification) if verified else controller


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

    def table(gains: Controller, kind: type[_Gains]) -> dict[str, object]:
        keys = kind.model_fields.keys() - {"format", "gains_fingerprint", "sets"}
        signed = None if gains.verification is None else gains_fingerprint(gains)
        own = {"gains_fingerprint": signed, "feedforward": _paths(gains) or None}
        return {key: getattr(gains, key) for key in keys} | own

    def in_order(keys: dict[str, Any]) -> dict[str, object]:
        keys["sets"] = list(map(in_order, keys["sets"])) if "sets" in keys else None
        return {key: keys[key] for key in _KEYS if keys.get(key) is not None}

    data = table(controller, _ControllerFile) | {"format": _format_for(controller)}
    if controller.sets:
        data["sets"] = [table(each, _Set) for each in controller.sets]
    return in_order(
        validate(_ControllerFile, data, controller.source).model_dump(exclude_none=True)
    )


def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write a controller file atomically, with each row of a matrix on one line."""
    text = json.dumps(controller_document(controller), indent=2, ensure_ascii=False)
    text = re.sub(r"\[\n[-+.\de,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text)
    with writing(Path(path)) as file:
        file.write(text + "\n")


def gains_fingerprint(controller: Controller) -> str:
    """A digest of all that a controller's stability depends on, and of its feedforward."""
    times = [float(controller.filter_time), float(controller.sample_time), controller.time_unit]
    gains = [np.asarray(getattr(controller, key), dtype=float).tolist() for key in GAINS]
    parts = [gains, times, controller.roll_off, controller.measurements, controller.actuators]
    return hashlib.sha256(json.dumps(parts + _paths(controller)).encode()).hexdigest()[:16]


def _paths(controller: Controller) -> list[object]:
    return [
        {"source": path.source, "samples": path.samples.tolist(), "moves": path.moves.tolist()}
        for path in controller.feedforward
    ]
