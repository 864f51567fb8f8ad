"""The recording's latest events, across runs, with chatter folded into one line."""

import datetime
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mimoloop.runtime.storage.extents import blocks
from mimoloop.runtime.storage.segments import cells_of, segments_in

MOST_LINES = 500

_LOOK_BACK_BYTES = 20_000_000
_CHATTER_SECONDS = 600.0  # after which an event that comes again gets a new line
_READING = re.compile(r"(?<=\s)(reads|is|at|to|from) -?\d[\d.e+-]*")  # and not a number in a name
_ALARM = re.compile(r"(?:alarm on |(cleared: ))(.+?)(?:: |$)")


@dataclass(frozen=True)
class Line:
    """It happened `count` times, from `first` to `unix_time`. An alarm may have `cleared` since."""

    unix_time: float
    level: str
    kind: str
    message: str
    first: float
    count: int = 1
    cleared: float | None = None


class Journal:
    """It reads only what has been added since it was last asked."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._read = folder, dict[Path, int]()
        self._lines: dict[int, Line] = {}  # by when they last happened
        self._numbers: dict[object, int] = {}  # of each line that an event may be folded into
        self._count, self._latest = 0, 0.0

    def lines(self, unwritten: Iterable[Line] = ()) -> list[Line]:
        """Newest first. Of the run's own last events, those that the disk lacks are added."""
        for event in self._new_events():
            self._add(event)
        self._lines = dict([*self._lines.items()][-MOST_LINES:])
        self._numbers = {key: n for key, n in self._numbers.items() if n in self._lines}
        later = (each for each in unwritten if each.unix_time > self._latest + 0.002)
        return [*self._lines.values(), *later][::-1]

    def _add(self, event: Line) -> None:
        self._count, self._latest = self._count + 1, event.unix_time
        alarm = _ALARM.match(event.message) if event.kind == "alarm" else None
        key: object = alarm[2] if alarm else (event.kind, _READING.sub("", event.message))
        number = self._numbers.get(key, 0)
        before = self._lines.get(number)
        if alarm and alarm[1] and before:
            self._lines[number] = replace(before, cleared=event.unix_time)
            return
        if before and abs(event.unix_time - before.unix_time) < _CHATTER_SECONDS:
            del self._lines[number]
            event = replace(event, first=before.first, count=before.count + 1)
        self._lines[self._count] = event
        if event.kind in ("alarm", "fault") or (event.kind == "system" and event.level != "info"):
            self._numbers[key] = self._count

    def _new_events(self) -> Iterator[Line]:
        sizes, left = {}, _LOOK_BACK_BYTES
        for _, path in reversed(segments_in(self._folder, "events")):
            with suppress(OSError):  # it has just been deleted to make room
                sizes[path] = size = path.stat().st_size
                self._read.setdefault(path, min(max(size - left, 0), size))
                left -= size
        for path, size in reversed(sizes.items()):
            if self._read[path] < size:
                with suppress(OSError), path.open("rb") as file:
                    for block in blocks(file, range(self._read[path], size)):
                        whole, _, cut = block.rpartition(b"\n")
                        self._read[path] = file.tell() - len(cut)
                        yield from _events_in(whole.decode(errors="replace").split("\n"))
        self._read = {path: self._read[path] for path in sizes}


def _events_in(lines: Iterable[str]) -> Iterator[Line]:
    for line in lines:
        with suppress(ValueError):  # the header, or damage
            utc, _, level, kind, message = cells_of(line + "\n")
            time = datetime.datetime.fromisoformat(utc).timestamp()
            yield Line(time, level, kind, re.sub("^'(?=[-=+@])", "", message), time)
