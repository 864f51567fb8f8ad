"""One runtime's state folder: its lock, its saved state and its recording."""

import logging
import os
import time
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mimoloop.errors import InputError
from mimoloop.loop import Loop
from mimoloop.runtime.events import Event
from mimoloop.runtime.storage.recording import EVENT_COLUMNS, Recording, event_row
from mimoloop.runtime.storage.segments import Segments
from mimoloop.runtime.storage.state_file import FRESH, SavedSetpoint, State, load_state, save_state
from mimoloop.runtime.storage.writer import Writer
from mimoloop.runtime.supervisor import Supervisor

STATE, RECORDING, ADDRESS = "state.json", "recording", "address.json"

_RETRY_SECONDS = 1.0
_CLOSE_SECONDS = 0.3
_LOCK_SECONDS = 0.1  # for which `is_in_use` may hold the lock


class StateFolder:
    """Locked from the start until `close`. A run in `shadow` leaves the saved state as it is."""

    def __init__(self, path: Path, loop: Loop, shadow: bool, save_setpoints: bool) -> None:
        self._save_setpoints = save_setpoints
        self.stopped = False  # whether the run has ended in good order
        self.path, self._loop, self._shadow = path, loop, shadow
        self._lock = _lock(path)
        with suppress(OSError):
            (path / ADDRESS).unlink()  # of the page of a run that was killed
        try:
            self._saved, self._damage = load_state(path / STATE, move_aside=not shadow)
        except InputError:
            self._lock.release()
            raise
        self._wanted: State | None = None
        self._written: State | None = None
        self._seen: tuple[object, object] = (None, None)
        self._recording = Recording(path / RECORDING, loop)
        self._writer = Writer(str(path / STATE), self._flush, _RETRY_SECONDS)
        self.record, self.note = self._recording.record, self._recording.note

    def restore(self, supervisor: Supervisor) -> list[Event]:
        """Give a new supervisor the saved set points and trip, and tell what was done."""
        notes = []
        if self._damage:
            supervisor.switch_to_manual()
            loss = "A trip or set points may be lost, so the loop starts in manual."
            notes.append((logging.ERROR, f"{self._damage}. {loss}"))
        if self._saved.manual and supervisor.auto_pending:
            supervisor.switch_to_manual()
            chosen = "an operator had chosen manual when the last run was cut off"
            notes.append((logging.WARNING, f"{chosen}, so this one starts in manual"))
        for name, saved in self._saved.setpoints.items():
            what = f"the saved set point of {name}, {saved.value:g},"
            if obstacle := self._restore_setpoint(supervisor, name, saved):
                notes.append((logging.WARNING, f"{what} is not used: {obstacle}"))
            else:
                notes.append((logging.INFO, f"{what} replaces the loop file's"))
        if self._saved.trip and not self._shadow:
            supervisor.trip(self._saved.trip, may_end=self._saved.trip_may_end)
            still = f"the loop is still tripped from an earlier run, after {self._saved.trip}"
            notes.append((logging.ERROR, f"{still}. `mimoloop reset` clears it."))
        supervisor.take_events()  # no operator gave those commands now
        return [Event("system", level, message) for level, message in notes]

    def save(self, supervisor: Supervisor) -> None:
        """Have the state written if it has changed, and return at once."""
        setpoints = supervisor.setpoints
        modes = {
            "trip": supervisor.trip_reason,
            "trip_may_end": supervisor.trip_may_end,
            "manual": supervisor.auto_overruled and not self.stopped,
        }
        if self._shadow or (setpoints is self._seen[0] and modes == self._seen[1]):
            return
        self._seen, given = (setpoints, modes), self._saved.setpoints
        if self._save_setpoints:
            given = {
                signal.name: SavedSetpoint(value=value, unit=signal.unit, in_loop_file=initial)
                for signal, value in zip(self._loop.measurements, setpoints.tolist(), strict=True)
                if value != (initial := signal.initial_setpoint) and signal.setpoint_tag is None
            }
        state = FRESH.model_copy(update={**modes, "setpoints": given})
        if state != self._wanted:
            self._wanted = state
            self._writer.wake()

    def close(self) -> None:
        """Write what is left, waiting only briefly for the disk, and unlock."""
        self._writer.finish()
        self._recording.finish()
        deadline = time.monotonic() + _CLOSE_SECONDS
        ended = [
            w.wait(deadline - time.monotonic()) for w in (self._writer, self._recording.writer)
        ]
        if all(ended):  # or else a thread may still write, and the lock goes with this object
            self._lock.release()

    def _restore_setpoint(self, supervisor: Supervisor, name: str, saved: SavedSetpoint) -> str:
        signal = next((each for each in self._loop.measurements if each.name == name), None)
        if signal is None:
            return "the loop has no such measurement"
        if (signal.unit, signal.initial_setpoint) != (saved.unit, saved.in_loop_file):
            return "the loop file's own has been changed since"
        try:
            supervisor.set_setpoint(name, saved.value)
        except InputError as error:
            return error.problem
        return ""

    def _flush(self) -> None:
        if (state := self._wanted) is not None and state is not self._written:
            save_state(self.path / STATE, state)
            self._written = state


def reset_saved_trip(state_dir: str | os.PathLike[str]) -> str:
    """Clear the trip of a loop that is not running, and return its reason; empty if it had none."""
    path = Path(state_dir)
    if not (path / STATE).exists():
        raise InputError(str(path), "", "holds no saved state", "Name the folder that `run` uses.")
    with ExitStack() as stack:
        stack.callback(_lock(path).release)
        state, damage = load_state(path / STATE)
        if damage:
            raise InputError(str(path), "", damage, "The next run starts without a trip.")
        if state.trip or state.manual:
            try:
                save_state(path / STATE, state.model_copy(update={"trip": "", "manual": False}))
            except OSError as error:
                raise _unusable(path, error) from None
            with suppress(OSError):
                segments = Segments(path / RECORDING, {"events": EVENT_COLUMNS}, None)
                event = Event("operator", logging.INFO, "command: reset, while stopped")
                segments.append("events", [event_row(event, time.time(), segments.number)])
                segments.close()
    return state.trip


def is_in_use(path: Path) -> bool:
    """Whether a runtime has this folder."""
    try:
        with FileLock(path / "lock", blocking=False) if path.is_dir() else nullcontext():
            return False
    except Timeout:
        return True
    except OSError as error:
        problem = f"cannot be opened ({error.strerror})"
        raise InputError(str(path), "", problem, "Be the user that runs the loop.") from None


def _lock(path: Path) -> FileLock:
    """The system releases it however the process ends."""
    lock = FileLock(path / "lock", timeout=_LOCK_SECONDS, thread_local=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        remedy = "Stop that one first. A run in --shadow can take another --state-dir."
        raise InputError(str(path), "", "is in use by a running mimoloop", remedy) from None
    except OSError as error:
        raise _unusable(path, error) from None
    return lock


def _unusable(path: Path, error: OSError) -> InputError:
    problem = f"cannot be used as the state folder ({error.strerror})"
    return InputError(str(path), "", problem, "Give a writable folder with --state-dir.")
