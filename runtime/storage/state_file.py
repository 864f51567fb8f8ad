"""state.json: the set points and the modes that an operator chose, and a latched trip."""

import json
import os
from contextlib import suppress
from pathlib import Path

from pydantic import Field, StrictStr

from mimoloop.config.schema import FORMAT, Flag, Format, Name, Number, Table, Text, validate
from mimoloop.errors import InputError
from mimoloop.files import free_name, read_text, replacing

_RESERVE_BYTES = 32_768


class SavedSetpoint(Table):
    """`in_loop_file` is the set point that this one replaced."""

    value: Number
    unit: Text
    in_loop_file: Number


class State(Table):
    """`trip` is the reason for it, or empty."""

    format: Format
    trip: StrictStr
    trip_may_end: Flag = False  # by `resume_after`
    # An operator's choices, which outlast a crash but not a stop.
    manual: Flag = False
    auto: Flag = False
    manual_actuator: Name | None = None
    setpoints: dict[Name, SavedSetpoint] = Field(default_factory=dict)


FRESH = State.model_construct(format=FORMAT, trip="", setpoints={})


def load_state(path: Path) -> tuple[State, str]:
    """The state; or a fresh one, and what is wrong with the file."""
    if not os.path.lexists(path):
        return FRESH, ""
    data = None
    try:
        data = json.loads(read_text(path))
        return validate(State, data, str(path)), ""
    except (ValueError, RecursionError) as error:
        damage = f"{path} is not valid JSON ({error})"
    except InputError as error:
        damage = str(error).removesuffix(f". {error.remedy}")
    if isinstance(data, dict) and isinstance(later := data.get("format"), int) and later > FORMAT:
        remedy = "It needs a newer mimoloop, or another --state-dir."
        raise InputError(str(path), "format", f"format {later} is not known", remedy)
    return FRESH, damage


def move_aside(path: Path) -> str:
    """Keep a damaged file under another name, and say so. Raises `OSError`."""
    path.rename(kept := free_name(path, "damaged-{}"))
    return f"it is kept as {kept.name}"


def save_state(path: Path, state: State) -> None:
    """Replace the file. Room is kept in reserve, so that a trip is saved on a full disk too."""
    reserve = path.with_name("reserve")
    # The first release takes these keys for damage, so they stand only when they say something.
    unused = {key for key in ("auto", "manual_actuator") if not getattr(state, key)}

    def write() -> None:
        with replacing(path) as file:
            file.write(json.dumps(state.model_dump(exclude=unused), indent=2) + "\n")

    try:
        write()
    except OSError:
        reserve.unlink(missing_ok=True)
        write()
    with suppress(OSError):
        if not reserve.exists() or reserve.stat().st_size < _RESERVE_BYTES:
            reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # which no file system can compress
