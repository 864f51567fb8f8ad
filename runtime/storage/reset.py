"""Clearing the saved trip of a loop that is not running."""

import logging
import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from mimoloop.errors import InputError
from mimoloop.runtime.storage import RECORDING, STATE
from mimoloop.runtime.storage.disk import save_vital
from mimoloop.runtime.storage.lock import acquire, lock_of, unusable
from mimoloop.runtime.storage.rows import EVENT_COLUMNS, event_row
from mimoloop.runtime.storage.segments import Segments
from mimoloop.runtime.storage.state_file import load_state, move_aside, without_modes
from mimoloop.runtime.supervisor.events import Event


def reset_saved_trip(state_dir: str | os.PathLike[str]) -> str:
    """Clear the trip of a loop that is not running, and return its reason; empty if it had none."""
    path = Path(state_dir)
    if not (path / STATE).exists():
        raise InputError(str(path), "", "holds no saved state", "Name the folder that `run` uses.")
    with ExitStack() as stack:
        try:
            acquire(lock := lock_of(path), path)
            stack.callback(lock.release)
            state, damage = load_state(path / STATE)
            if damage:
                damage += f"; {move_aside(path / STATE)}"
                raise InputError(str(path), "", damage, "The next run starts without a trip.")
            if chosen := state.trip or state.manual or state.auto or state.manual_actuator:
                save_vital(path / STATE, without_modes(state))
        except OSError as error:
            raise unusable(path, error) from None
        if chosen:
            with suppress(OSError):
                segments = Segments(path / RECORDING, {"events": EVENT_COLUMNS}, None)
                event = Event("operator", logging.INFO, "command: reset, while stopped")
                segments.append("events", [event_row(event, time.time(), segments.number)])
                segments.close()
    return state.trip
