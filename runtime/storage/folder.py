"""One runtime's state folder: its lock, its saved state, its files' versions and its recording."""

import asyncio
import errno
import logging
import os
import threading
import time
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any

from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.runtime.annunciator import Mark
from mimoloop.runtime.storage import ADDRESS, ALARMS, NOTICE, RECORDING, REQUEST, STATE
from mimoloop.runtime.storage.alarm_file import AlarmFile
from mimoloop.runtime.storage.disk import is_disk_fault, save_vital
from mimoloop.runtime.storage.lock import RESTARTING, acquire, lock_of, unusable
from mimoloop.runtime.storage.recording import Recording
from mimoloop.runtime.storage.state_file import as_stored, load_state, move_aside
from mimoloop.runtime.storage.versions import Files, Occasion, VersionKeeper
from mimoloop.runtime.storage.writer import Writer
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.snapshot import Snapshot, snapshot_of

STOP_SECONDS = 10.0  # a busy flash card takes seconds to sync, and the valves are safe by then

_RETRY_SECONDS = 1.0
_RESTART_SECONDS = 0.3
_POLL_SECONDS = 0.002
_MOST_CHANGES = 40  # that each get an event

_log = logging.getLogger(__name__)


class StopProgress(Enum):
    """How far a run has got with stopping, which decides what the next one takes up."""

    NONE = auto()  # it runs, or has crashed: every choice of an operator stays
    ASKED = auto()  # a choice of auto is forgotten
    DONE = auto()  # the actuators have been left as they should be, so manual is forgotten too


class StateFolder:
    """Locked from the start until `close`. A run in `shadow` leaves the saved state as it is.

    Rule 10: a disk that is full or has failed is a `problem`, and keeps no run from starting.
    `found` is what the last run has left, and `damage` what is wrong with its file. In a restart
    that is `handed` over, and the file is not read.
    """

    def __init__(
        self,
        path: Path,
        loop: Loop,
        shadow: bool,
        save_setpoints: bool,
        handed: Snapshot | None = None,
    ) -> None:
        self._save_setpoints, self._stop_progress = save_setpoints, StopProgress.NONE
        self.path, self._shadow = path, shadow
        self._lock = lock_of(path)
        try:
            acquire(self._lock, path)
        except OSError as error:
            if not is_disk_fault(error):
                raise unusable(path, error) from None
        for left_over in (ADDRESS, NOTICE, REQUEST, RESTARTING):
            with suppress(OSError):
                (path / left_over).unlink()
        try:
            self.found, self.damage = _saved_in(path) if handed is None else (handed, "")
        except InputError:
            self._lock.release()
            raise
        self._damaged_file_left = bool(self.damage) and not shadow
        with suppress(OSError):
            self._move_aside_damaged()
        self._wanted: dict[str, Any] | None = None
        self._written: dict[str, Any] | None = None
        self._seen: tuple[object, object] = (None, None)
        self._recording = Recording(path / RECORDING, loop, shadow)
        self.versions, self._alarms = VersionKeeper(path), AlarmFile(path / ALARMS)
        self.marks_found, self._closing = [] if shadow else self._alarms.found, False
        self._writer = Writer(f"the state in {path}", self._flush, _RETRY_SECONDS)
        self.record, self.note = self._recording.record, self._recording.note

    @property
    def problem(self) -> str:
        """What cannot be written; empty if all can."""
        return self._writer.problem or self._recording.problem

    def save(self, supervisor: Supervisor) -> None:
        """Have the state written if it has changed, and return at once."""
        engine, setpoints = supervisor.engine, supervisor.setpoints
        modes = engine.trip and (engine.trip.reason, engine.trip.may_end), engine.choices
        others = modes, supervisor.goals, engine.regulator.sets.asked
        if self._shadow or (setpoints is self._seen[0] and others == self._seen[1]):
            return
        self._seen, snapshot = (setpoints, others), snapshot_of(engine, warm=False)
        if not self._save_setpoints:
            found = {"setpoints": self.found.setpoints, "goals": self.found.goals}
            snapshot = snapshot.model_copy(update=found)
        if self._stop_progress is not StopProgress.NONE:
            snapshot = snapshot.after_a_stop(made_safe=self._stop_progress is StopProgress.DONE)
        if (stored := as_stored(snapshot)) != self._wanted:
            self._wanted = stored
            self._writer.wake()

    def save_stop(self, supervisor: Supervisor, progress: StopProgress) -> None:
        """The same, once a stop has got this far."""
        self._stop_progress, self._seen = progress, (None, None)
        self.save(supervisor)

    def save_marks(self, marks: list[Mark]) -> None:
        """The same for the annunciator's."""
        if not self._shadow:
            self._alarms.marks = marks
            self._writer.wake()

    def keep(self, files: Files, occasion: Occasion, approval: str) -> list[str]:
        """Have these files kept as a version, and tell how they differ from the last one."""
        changes, last = self.versions.changes_in(files.contents), self.versions.number
        news = [f"changed: {change}" for change in changes[:_MOST_CHANGES]]
        if more := len(changes[_MOST_CHANGES:]):
            news.append(f"and {more} more keys, which `mimoloop history` lists")
        if self._shadow:  # whose files are no way back
            return [f"against version {last}, {each}" for each in news]
        if not self.versions.add(files, occasion, approval):
            return [f"the files are still those of version {last}"]
        self._writer.wake()
        first = ", with none before it to compare them with" * (not changes)
        return [*news, f"these files are version {self.versions.number}{first}"]

    async def saved(self, deadline: float) -> bool:
        """Wait until the state is on the disk. False if that is full, or too slow for this time."""
        if self._writer.problem:  # which may be with another file
            deadline = min(deadline, time.monotonic() + _RESTART_SECONDS)
        while self._written is not self._wanted:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(_POLL_SECONDS)
        return True

    def close(self, restarting: bool) -> None:
        """Write what is left and unlock. A hung disk does not hold up the exit for good.

        In a restart the heartbeat is waiting, so syncing is left to the system.
        """
        self._closing = True
        self._writer.finish()
        self._recording.finish(sync=not restarting)
        unlocking = threading.Thread(target=self._unlock, args=[restarting], daemon=True)
        unlocking.start()
        unlocking.join(_RESTART_SECONDS if restarting else STOP_SECONDS)
        if unlocking.is_alive():
            _log.error("%s is incomplete: the disk did not answer in time", self.path)

    def _unlock(self, restarting: bool) -> None:
        if restarting:
            with suppress(OSError):
                (self.path / RESTARTING).write_text(str(os.getpid()))
        self._writer.wait()
        self._recording.writer.wait()
        self._lock.release()

    def _move_aside_damaged(self) -> None:
        if self._damaged_file_left:
            self.damage += f"; {move_aside(self.path / STATE)}"
            self._damaged_file_left = False

    def _flush(self) -> None:
        if not self._lock.is_locked:
            try:
                acquire(self._lock, self.path)
            except InputError as error:
                raise OSError(errno.EBUSY, f"the folder {error.problem}") from None
        self._move_aside_damaged()
        if (state := self._wanted) is not None and state is not self._written:
            save_vital(self.path / STATE, state)
            self._written = state
        self._alarms.flush(self._closing)
        self.versions.flush()


def _saved_in(path: Path) -> tuple[Snapshot, str]:
    state, damage = load_state(path / STATE)
    return Snapshot(**state.model_dump()), damage
