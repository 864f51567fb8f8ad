"""Where in a file of the recording a span of time can be, found without reading all of it.

Time stamps rise, except where the PC's clock was set back. If that takes them back by at most some
`slack`, then all rows before one that is earlier than `start - slack` are earlier than `start`, and
likewise at the end. So a bisection is exact. The slack is known twice over: the events state each
step, and a cycle's `time` never steps, so it shows one that no event states.
"""

import datetime
import math
import os
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from mimoloop.runtime.storage.segments import cells_of

BLOCK_BYTES = 2**16

_PROBES = 16  # in each file
_UNSTATED_SECONDS = 60.0  # for steps that are too small for an event
_SET_BACK = re.compile(rb"this PC's clock stepped by -(\d+) s")
_LOST_EVENTS = b" events were not recorded: "


class Probe(NamedTuple):
    """A row's Unix time, and the time that its run had reached."""

    utc: float
    time: float


def blocks(file: BinaryIO, extent: range) -> Iterator[bytes]:
    """The lines that begin within these bytes, many at a time."""
    file.seek(max(extent.start - 1, 0))
    if extent.start:
        file.readline()
    while (left := extent.stop - file.tell()) > 0:
        if not (block := file.read(min(left, BLOCK_BYTES) - 1) + file.readline()):
            return
        yield block


def seconds_set_back(events: BinaryIO) -> float:
    """In all, as a file of events states it."""
    seconds = 0.0
    for block in blocks(events, range(os.fstat(events.fileno()).st_size)):
        seconds += math.inf if _LOST_EVENTS in block else sum(map(float, _SET_BACK.findall(block)))
    return seconds


def probes(file: BinaryIO, header: list[str], rows: range) -> list[Probe]:
    """The first and the last row of these bytes, and some that are evenly spread between."""
    found = [_row_from(file, header, offset) for offset in rows[:: len(rows) // _PROBES + 1]]
    tail = b"".join(blocks(file, rows[-BLOCK_BYTES:])).splitlines(keepends=True)
    return list(filter(None, [*found, _first_row(header, reversed(tail))]))


def extent_of(
    file: BinaryIO, header: list[str], rows: range, start: float, end: float, set_back: float
) -> range:
    """Of the bytes that are `rows`, those outside which none is from `start` to `end`."""
    found = probes(file, header, rows) if len(rows) > BLOCK_BYTES else []
    if not found or found[0].time >= found[-1].time:
        return rows
    slack = set_back + _seconds_stepped(found) + _UNSTATED_SECONDS
    if found[-1].utc < start - slack or found[0].utc > end + slack:
        return rows[:0]

    def first_after(utc: float) -> int:
        def is_after(offset: int) -> bool:
            return (_row_from(file, header, offset) or found[-1]).utc > utc

        return bisect_left(rows, True, key=is_after)

    return rows[first_after(start - slack) : first_after(end + slack)]


def _seconds_stepped(found: list[Probe]) -> float:
    """At most, to judge by how far the stamps go back, and stray from their run's own time."""
    pace = (found[-1].utc - found[0].utc) / (found[-1].time - found[0].time)
    strays = [each.utc - pace * each.time for each in found]
    back = sum(max(one.utc - other.utc, 0) for one, other in pairwise(found))
    return back + 2 * (max(strays) - min(strays))


def _row_from(file: BinaryIO, header: list[str], offset: int) -> Probe | None:
    file.seek(offset - 1)
    file.readline()
    return _first_row(header, file)


def _first_row(header: list[str], lines: Iterable[bytes]) -> Probe | None:
    """That is not damaged. An event has no time but its stamp."""
    for line in lines:
        with suppress(KeyError, ValueError, OverflowError, OSError):
            cells = dict(zip(header, cells_of(line.decode()), strict=True))
            utc = datetime.datetime.fromisoformat(cells["utc"]).timestamp()
            if math.isfinite(time := float(cells.get("time", utc))):
                return Probe(utc, time)
    return None
