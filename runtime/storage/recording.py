"""Cycles and events as rows of the recording."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from mimoloop.config.loop import Loop, channels
from mimoloop.device import NOT_READ
from mimoloop.files import as_text
from mimoloop.roles import Suffix
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.storage.rows import EVENT_COLUMNS, event_row, utc_stamp
from mimoloop.runtime.storage.segments import Part, Segments
from mimoloop.runtime.storage.writer import Writer
from mimoloop.runtime.supervisor.events import Event

MAX_WAITING_VALUES = 40_000  # readings that wait in memory for the disk

_FLUSH_SECONDS = 0.2
_ROWS_AT_ONCE = 25  # few enough not to keep the interpreter from the next cycle

_T = TypeVar("_T")


def number_cell(number: float) -> str:
    """Empty for a number that is not finite."""
    return f"{number:.10g}" if math.isfinite(number) else ""


def goal_columns(loop: Loop) -> list[str]:
    """The limits and the targets in force, and then which limits are in control."""
    return [*loop.goals, *(s.name + Suffix.LIMITING for s in loop.measurements if s.has_limits)]


def further_tags(loop: Loop) -> list[str]:
    """Those of the slaves, and those that change with each result of an analyser."""
    return [each.name for each in channels(loop) if {"cascade", "new_value"} & {*each.key}]


class _Backlog(Generic[_T]):
    """What waits for the disk. When it is full, new entries are counted and dropped."""

    def __init__(self, room: int) -> None:
        self.entries: deque[tuple[_T, float]] = deque()
        self.room, self.dropped, self.reported = room, 0, 0

    def add(self, entry: _T, utc: float) -> None:
        if len(self.entries) < self.room:
            self.entries.append((entry, utc))
        else:
            self.dropped += 1


class Recording:
    """`record` and `note` return at once. The run's number is that of its first pair of files."""

    def __init__(self, folder: Path, loop: Loop, shadow: bool = False) -> None:
        self._signals = [signal.name for signal in loop.all_signals]
        self._readbacks = [a.name + Suffix.READBACK for a in loop.actuators if a.readback]
        self._read = self._signals + self._readbacks
        columns = ["time", "utc", "run", "mode", *self._read]
        columns += [signal.name + Suffix.SETPOINT for signal in loop.measurements]
        columns += [name + Suffix.QUALITY for name in self._read]
        columns += ["cycle.wrote", "cycle.late_ms", "cycle.busy_ms"]
        self._further = [signal.name + Suffix.SHADOW for signal in loop.actuators] * shadow
        self._further += goal_columns(loop) + further_tags(loop)
        columns += self._further
        headers: dict[Part, Sequence[str]] = {
            "cycles": list(map(as_text, columns)),
            "events": EVENT_COLUMNS,
        }
        self._number_format = "%.10g " * (len(self._read) + len(loop.measurements))
        self._segments = Segments(folder, headers, loop.recording)
        self._run = self._segments.number
        self._cycles = _Backlog[Cycle](MAX_WAITING_VALUES // len(self._read))
        self._events = _Backlog[Event](MAX_WAITING_VALUES // 4)
        self._closing = self._sync_at_end = False
        self.writer = Writer(f"the recording in {folder}", self._flush, _FLUSH_SECONDS)

    def record(self, cycle: Cycle, utc: float) -> None:
        """Add a cycle."""
        self._cycles.add(cycle, utc)

    @property
    def problem(self) -> str:
        """Why cycles are not reaching the disk; empty if they are."""
        if self._cycles.dropped > self._cycles.reported and not self.writer.problem:
            return "the disk is not keeping up, so cycles are left out of the recording"
        return self.writer.problem

    def note(self, event: Event) -> None:
        """Add an event."""
        self._events.add(event, time.time())

    def finish(self, sync: bool) -> None:
        """Have the rest written."""
        self._sync_at_end, self._closing = sync, True
        self.writer.finish()

    def _flush(self) -> None:
        closing = self._closing
        self._drain("events", self._events, lambda event, utc: event_row(event, utc, self._run))
        self._drain("cycles", self._cycles, self._cycle_row)
        self._segments.close(self._sync_at_end) if closing else self._segments.sync_if_due()

    def _drain(
        self, part: Part, backlog: _Backlog[_T], row: Callable[[_T, float], list[object]]
    ) -> None:
        while count := min(len(backlog.entries), _ROWS_AT_ONCE):
            self._segments.append(part, [row(*backlog.entries[n]) for n in range(count)])
            for _ in range(count):
                backlog.entries.popleft()
        if (dropped := backlog.dropped) > backlog.reported:
            gap = (
                f"{dropped - backlog.reported} {part} were not recorded: the disk was slow or full"
            )
            event = Event("system", logging.ERROR, gap)
            self._segments.append("events", [event_row(event, time.time(), self._run)])
            backlog.reported = dropped

    def _cycle_row(self, cycle: Cycle, utc: float) -> list[object]:
        readings, written = cycle.sample.readings, cycle.written
        numbers = [
            written[name] if name in written else readings[name].value for name in self._read
        ]
        numbers += cycle.setpoints.tolist()
        # One call formats a whole row, which is most of what the recording costs.
        cells = (self._number_format % tuple(numbers)).split()
        return [
            f"{cycle.time:.12g}",
            utc_stamp(utc),
            self._run,
            cycle.mode,
            *(cells if math.isfinite(sum(numbers)) else map(number_cell, numbers)),
            *[readings[name].quality for name in self._read],
            int(bool(cycle.written)),
            f"{1000 * cycle.late_seconds:.3f}",
            f"{1000 * cycle.busy_seconds:.3f}",
            *[number_cell(readings.get(name, NOT_READ).value) for name in self._further],
        ]
