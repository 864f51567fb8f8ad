"""Reading and writing a controller file."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, StrictStr, model_validator

from mimoloop.config.loop import digest
from mimoloop.config.schema import (
    FORMAT,
    Flag,
    Name,
    Number,
    Period,
    Positive,
    Rows,
    Table,
    Text,
    Time,
    check_names,
    check_one_or_each,
    check_shape,
    check_unique,
    validate,
)
from mimoloop.control.controller import GAINS, Controller, every_set
from mimoloop.control.drift import Targets
from mimoloop.control.feedforward import MAX_SAMPLES, MAX_TAPS, Feedforward
from mimoloop.control.overrides import Override
from mimoloop.errors import InputError, SchemaError
from mimoloop.files import read_text, syntax_error, writing
from mimoloop.roles import Suffix
from mimoloop.time_units import TimeUnit

# A file has the lowest format that holds it. An older release refuses one that it would half read.
_FORMATS = {"sets": 2, "feedforward": 3, "scheduled_on": 4, "steady_gain": 4}
_FORMATS |= dict.fromkeys(("ranked", "limits", "targets"), 5)
LATEST_FORMAT = max(_FORMATS.values())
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


class _Override(Table):
    measurement: Name
    row: tuple[Number, ...]
    gain: Positive
    reset_time: Period


class _Targets(Table):
    actuators: Annotated[tuple[Name, ...], Field(min_length=1)]
    time: Period
    effect: Rows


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
    limits: tuple[_Override, ...] | None = None
    targets: _Targets | None = None
    at: Number | None = None
    steady_gain: Rows | None = None
    ranked: Flag | None = None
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
        if self.steady_gain is not None:
            check_shape(self.steady_gain, columns, rows, "steady_gain")
        return self

    @model_validator(mode="after")
    def _goals_fit(self) -> Self:
        actuators = len(self.actuators), "actuator"
        check_unique(self.limited, "limits")
        for index, each in enumerate(self.limits or ()):
            check_one_or_each(each.row, actuators, "limits", index, "row")
            if not any(each.row):
                raise SchemaError("is all zeros", "Tune again.", "limits", index, "row")
        if self.targets is not None:
            measurements = len(self.measurements), "measurement"
            check_names(
                self.targets.actuators, self.actuators, "an actuator", "targets", "actuators"
            )
            check_shape(self.targets.effect, measurements, actuators, "targets", "effect")
        return self

    @property
    def limited(self) -> tuple[str, ...]:
        """The measurements that it keeps within limits."""
        return tuple(each.measurement for each in self.limits or ())

    @property
    def targeted(self) -> tuple[str, ...]:
        """The actuators that it takes to targets."""
        return self.targets.actuators if self.targets else ()

    @model_validator(mode="after")
    def _feedforward_fits(self) -> Self:
        paths, rows = self.feedforward or (), (len(self.actuators), "actuator")
        check_unique([path.source for path in paths], "feedforward")
        for index, path in enumerate(paths):
            at = ("feedforward", index)
            check_shape(path.moves, rows, (len(path.samples), "entry of `samples`"), *at, "moves")
            if path.source.endswith(Suffix.SETPOINT):
                known = [name + Suffix.SETPOINT for name in self.measurements]
                check_names([path.source], known, "a set point", *at, "source")
        return self


class _Set(_Gains):
    without: Name | None = None


class _ControllerFile(_Gains):
    format: StrictInt
    time_unit: TimeUnit
    sample_time: Period
    units: dict[Name, Text] = Field(default_factory=dict)
    scheduled_on: Annotated[StrictStr, Field(max_length=220)] | None = None
    sets: Annotated[tuple[_Set, ...], Field(max_length=MAX_SETS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, data: object) -> object:
        """Ahead of the keys, since a later format has others."""
        number = data.get("format") if isinstance(data, Mapping) else None
        if type(number) is int and not FORMAT <= number <= LATEST_FORMAT:
            remedy = f"This version reads up to {LATEST_FORMAT}: get a newer mimoloop."
            raise SchemaError(f"format {number} is not known", remedy, "format")
        return data

    @model_validator(mode="after")
    def _sets_fit(self) -> Self:
        needed, what = _format_for([self, *(self.sets or ())])
        if self.format < needed:
            raise SchemaError(f"is too early for {what}", f"Give {needed}.", "format")
        for index, each in enumerate(self.sets or ()):
            if each.without is None:
                continue
            signals = [*self.measurements, *self.actuators]
            check_names([each.without], signals, "a signal", "sets", index, "without")
            for key, known in (("measurements", self.measurements), ("actuators", self.actuators)):
                left = [name for name in known if name != each.without]
                check_names(getattr(each, key), left, f"one of the other {key}", "sets", index, key)
        return self

    @model_validator(mode="after")
    def _says_when(self) -> Self:
        """Each set is for a loss, for a point of the schedule, or for both."""
        scheduled = self.scheduled_on is not None
        every: list[_Gains] = [self, *(self.sets or ())]
        for index, each in enumerate(every):
            at = ("sets", index - 1) if index else ()
            if (each.at is not None) != scheduled:
                remedy = "With `scheduled_on`, every set of gains has it. Without, none has."
                raise SchemaError(
                    "is missing" if scheduled else "has no schedule", remedy, *at, "at"
                )
            if isinstance(each, _Set) and not (scheduled or each.without):
                raise SchemaError("is missing", "Add it.", *at, "without")
        for without, points in self.by_loss.items():
            if scheduled:
                _check_points(points, self.by_loss[None], without)
            else:
                check_unique([str(without)] * len(points), "sets")
            _check_length(points)
        return self

    @property
    def by_loss(self) -> dict[str | None, list[_Gains]]:
        """The gains for all signals and for each loss: one set, or one for each point."""
        groups: dict[str | None, list[_Gains]] = {None: [self]}
        for each in self.sets or ():
            groups.setdefault(each.without, []).append(each)
        return groups


def _check_points(points: Sequence[_Gains], main: Sequence[_Gains], without: str | None) -> None:
    which = "the gains" + f" without {without}" * (without is not None)
    values = {each.at for each in points}
    if len(points) != len(values) or len(values) < 2 or values != {each.at for each in main}:
        remedy = "Give one set for each point of the schedule, and at least two points."
        raise SchemaError(f"{which} lack a point, or have one twice", remedy, "sets")
    alike = {
        key: key for key in ("measurements", "actuators", "roll_off", "derivative_on", "ranked")
    }
    for key, part in (alike | {"limits": "limited", "targets": "targeted"}).items():
        if len({getattr(each, part) for each in points}) > 1:
            problem = f"{which} differ in `{key}` from point to point"
            raise SchemaError(problem, "Make them alike.", "sets")


def _check_length(points: Sequence[_Gains]) -> None:
    paths = [path for each in points for path in each.feedforward or ()]
    width = len({path.source for path in paths}) * len(points[0].actuators) * len(points)
    if max((path.samples[-1] + 1 for path in paths), default=0) * width > MAX_TAPS:
        problem = f"is over the limit of {MAX_TAPS:,} samples, for all sources and actuators"
        raise SchemaError(problem, "End the longest response sooner.", "feedforward")


def _format_for(sets: Sequence[_Gains | Controller]) -> tuple[int, str]:
    """The lowest that holds them, and the key that needs it."""
    values = ((key, getattr(each, key, None)) for key in _FORMATS for each in sets)
    used = (
        key for key, value in values if (value.size if isinstance(value, np.ndarray) else value)
    )
    return max(((_FORMATS[key], key) for key in used), default=(FORMAT, ""))


# As they stand in a file.
_KEYS = (
    *("format", "without", "scheduled_on", "at", "method", "time_unit", "sample_time"),
    *("measurements", "actuators", *GAINS, "filter_time", "roll_off", "derivative_on"),
    *("feedforward", "limits", "targets", "steady_gain", "ranked", "units", "model_fingerprint"),
    *("gains_fingerprint", "verification", "sets"),
)


def parse_controller(data: Mapping[str, object], source: str = "controller") -> Controller:
    """A controller from the keys of a controller file. Matrices may be numpy arrays.

    The record of verification is dropped if the gains are no longer those that were verified.
    """
    file = validate(_ControllerFile, data, source)

    def controller(without: str | None) -> Controller:
        first, *others = file.by_loss[without]
        points = tuple(_as_verified(_controller(file, each, source), each) for each in others)
        own = _controller(file, first, source)
        own = replace(own, without=without, scheduled_on=file.scheduled_on, sets=points)
        return _as_verified(own, first)

    main, *losses = map(controller, file.by_loss)
    return replace(main, sets=(*main.sets, *losses))


def _as_verified(controller: Controller, gains: _Gains) -> Controller:
    recorded = replace(controller, verification=gains.verification)
    return recorded if gains.gains_fingerprint == _seal(recorded) else controller


def _seal(gains: Controller) -> str | None:
    """An earlier release takes any record with the gains' own fingerprint for a pass."""
    if gains.verification is None:
        return None
    return "failed " * (gains.verification.get("passed") is False) + gains_fingerprint(gains)


def _controller(file: _ControllerFile, gains: _Gains, source: str) -> Controller:
    zeros, aims = np.zeros((len(gains.actuators), len(gains.measurements))), gains.targets
    return Controller(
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
        at=gains.at,
        ranked=bool(gains.ranked),
        limits=tuple(
            Override(each.measurement, np.array(each.row), each.gain, each.reset_time)
            for each in gains.limits or ()
        ),
        targets=None if aims is None else Targets(aims.actuators, aims.time, np.array(aims.effect)),
        steady_gain=None if gains.steady_gain is None else np.array(gains.steady_gain),
        feedforward=tuple(
            Feedforward(path.source, np.array(path.samples), np.array(path.moves))
            for path in gains.feedforward or ()
        ),
    )


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Read and validate a controller file."""
    return controller_in(read_text(Path(path)), str(path))


def controller_in(text: str, source: str) -> Controller:
    """The same, from the file's text."""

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
        own: dict[str, object] = {"feedforward": _paths(gains) or None}
        own["gains_fingerprint"] = _seal(gains)
        own |= {"ranked": gains.ranked or None, "limits": None, "targets": None} | _goals(gains)
        return {key: getattr(gains, key) for key in keys} | own

    def in_order(keys: dict[str, Any]) -> dict[str, object]:
        keys["sets"] = list(map(in_order, keys["sets"])) if "sets" in keys else None
        return {key: keys[key] for key in _KEYS if keys.get(key) is not None}

    data = table(controller, _ControllerFile)
    data["format"], _ = _format_for(list(every_set(controller)))
    if controller.sets:
        data["sets"] = [
            table(each, _Set) | {"without": head.without}
            for head in controller.sets
            for each in every_set(head)
        ]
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
    parts += _paths(controller)
    if controller.steady_gain is not None:
        parts.append(controller.steady_gain.tolist())
    parts += ["ranked"] * controller.ranked + [*_goals(controller).values()]
    if controller.at is not None:
        others = sorted(map(gains_fingerprint, controller.other_points))
        parts += [controller.scheduled_on, float(controller.at), others]
    return digest(json.dumps(parts))


def _paths(controller: Controller) -> list[object]:
    return [
        {"source": path.source, "samples": path.samples.tolist(), "moves": path.moves.tolist()}
        for path in controller.feedforward
    ]


def _goals(controller: Controller) -> dict[str, object]:
    """The keys for limits and for targets, if it has such gains."""

    def keys(gains: Override | Targets) -> dict[str, object]:
        return {key: np.array(value).tolist() for key, value in vars(gains).items()}

    limits, targets = list(map(keys, controller.limits)), controller.targets
    return ({"limits": limits} if limits else {}) | ({"targets": keys(targets)} if targets else {})
