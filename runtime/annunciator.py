"""Alarms and trips that nobody has acknowledged yet, as in ISA-18.2. No I/O and no clock.

    normal ──on──▶ on, unacknowledged ──acknowledge──▶ on, acknowledged ──off──▶ normal
                      │ off    ▲ on, and counted
                      ▼        │
                   cleared, unacknowledged ──acknowledge──▶ normal

Acknowledging moves nothing, and resets no trip.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mimoloop.config.tables.alarms import AlarmPriority
from mimoloop.errors import InputError
from mimoloop.runtime.supervisor.alarms import RUN, Alarm

TRIP = "trip"  # in place of an alarm's kind


@dataclass(frozen=True)
class Mark:
    """One alarm, since it was last normal. Its `serial` rises each time that any comes on."""

    signal: str
    kind: str
    text: str
    priority: AlarmPriority
    first: float  # these two are the Unix times at which it came on
    last: float
    count: int
    serial: int
    on: bool = True
    acknowledged: bool = False


class Annunciator:
    """It starts from the marks that the last run has `left`.

    A trip is still the same one. So is an alarm that a `warm` restart finds in its first cycle.
    """

    def __init__(self, left: Iterable[Mark] = (), warm: bool = False) -> None:
        marks = {(mark.signal, mark.kind): mark for mark in left}
        self._carried = {
            key: mark for key, mark in marks.items() if mark.on and (warm or mark.kind == TRIP)
        }
        self.marks = {k: replace(m, on=False) for k, m in marks.items() if not m.acknowledged}
        self._serial = max((mark.serial for mark in marks.values()), default=0)

    def settle(self) -> None:
        """After that first cycle, whatever comes on is new."""
        self._carried = {}

    def update(self, alarms: Iterable[Alarm], trip: str, utc: float) -> None:
        """From the alarms that are on, and the reason of any trip."""
        on = {(each.signal, each.kind): each for each in alarms}
        on |= {(RUN, TRIP): Alarm(RUN, TRIP, trip, "high")} if trip else {}
        marks = {
            key: mark if key in on or not mark.on else replace(mark, on=False)
            for key, mark in self.marks.items()
            if key in on or not mark.acknowledged
        }
        for key, alarm in on.items():
            if (mark := marks.get(key)) is None or not mark.on:
                is_new = key not in self._carried
                marks[key] = self._comes_on(alarm, mark, utc) if is_new else self._carried.pop(key)
        self.marks = marks

    def acknowledge(self, signal: str | None, kind: str | None, up_to: int | None) -> str:
        """All that match, and have not come on again since that serial. Tells which they were."""
        seen = {
            key: replace(mark, acknowledged=True)
            for key, mark in self.marks.items()
            if signal in (None, mark.signal) and kind in (None, mark.kind)
            if not mark.acknowledged and (up_to is None or mark.serial <= up_to)
        }
        if not seen:
            problem = "no such alarm waits for that, or it has just come on again"
            raise InputError("command", "acknowledge", problem, "Look at the alarms anew.")
        self._carried |= {key: seen[key] for key in self._carried if key in seen}
        self.marks = {k: m for k, m in (self.marks | seen).items() if m.on or not m.acknowledged}
        return f"acknowledged: {', '.join(' '.join(key) for key in seen)}"

    def _comes_on(self, alarm: Alarm, before: Mark | None, utc: float) -> Mark:
        self._serial += 1
        first, count = (utc, 0) if before is None else (before.first, before.count)
        return Mark(*alarm, first, utc, count + 1, self._serial)
