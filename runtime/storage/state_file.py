"""state.json: the part of a `Snapshot` that outlasts a crash or a stop."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, StrictStr

from mimoloop.config.schema import FORMAT, Flag, Format, Name, Number, Table, Text, validate
from mimoloop.errors import InputError
from mimoloop.files import free_name, read_text

if TYPE_CHECKING:
    from mimoloop.runtime.supervisor.snapshot import Snapshot


class _Setpoint(Table):
    value: Number
    unit: Text
    in_loop_file: Number


class StateFile(Table):
    """Its keys are those of a `Snapshot`."""

    format: Format
    trip: StrictStr
    trip_may_end: Flag = False
    manual: Flag = False
    auto: Flag = False
    manual_actuator: Name | None = None
    detune: Annotated[Number, Field(gt=0, le=1)] = 1.0
    setpoints: dict[Name, _Setpoint] = Field(default_factory=dict)
    goals: dict[StrictStr, _Setpoint] = Field(default_factory=dict)


def as_stored(snapshot: "Snapshot") -> dict[str, Any]:
    """The file's keys. A set point is left out if its tag or the loop file gives it again."""
    keys = snapshot.model_dump(include=set(StateFile.model_fields))
    keys["setpoints"] = {
        name: each.model_dump(include=set(_Setpoint.model_fields))
        for name, each in snapshot.setpoints.items()
        if each.source == "operator" or (each.source == "file" and each.value != each.in_loop_file)
    }
    keys["goals"] = {
        name: each.model_dump(include=set(_Setpoint.model_fields))
        for name, each in snapshot.goals.items()
        if each.source == "operator"
    }
    return _in_format(keys)


def without_modes(state: StateFile) -> dict[str, Any]:
    """The file's keys, without a trip or a choice of mode."""
    kept = {key: getattr(state, key) for key in ("setpoints", "goals", "detune")}
    return _in_format(StateFile(format=FORMAT, trip="", **kept).model_dump())


def _in_format(keys: Mapping[str, Any]) -> dict[str, Any]:
    # The first release takes these keys for damage, so they stand only when they say something.
    unused = [key for key in ("auto", "manual_actuator", "goals") if not keys[key]]
    unused += ["detune"] * (keys["detune"] == 1)
    return {"format": FORMAT} | {key: value for key, value in keys.items() if key not in unused}


def load_state(path: Path) -> tuple[StateFile, str]:
    """What it holds; or the state of a loop in manual, and what is wrong with the file."""
    if not os.path.lexists(path):
        return StateFile(format=FORMAT, trip=""), ""
    data = None
    try:
        data = json.loads(read_text(path))
        return validate(StateFile, data, str(path)), ""
    except (ValueError, RecursionError) as error:
        damage = f"{path} is not valid JSON ({error})"
    except InputError as error:
        damage = str(error).removesuffix(f". {error.remedy}")
    if isinstance(data, dict) and isinstance(later := data.get("format"), int) and later > FORMAT:
        remedy = "It needs a newer mimoloop, or another --state-dir."
        raise InputError(str(path), "format", f"format {later} is not known", remedy)
    return StateFile(format=FORMAT, trip="", manual=True), damage


def move_aside(path: Path) -> str:
    """Keep a damaged file under another name, and say so. Raises `OSError`."""
    path.rename(kept := free_name(path, "damaged-{}"))
    return f"it is kept as {kept.name}"
