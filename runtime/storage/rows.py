"""What the writer of a recording and its readers agree on."""

import datetime
import logging

from mimoloop.files import as_text
from mimoloop.runtime.supervisor.events import Event

EVENT_COLUMNS = ("utc", "run", "level", "kind", "message")


def event_row(event: Event, utc: float, run: int) -> list[object]:
    """On one line, so that only a file's last line can be incomplete."""
    level = logging.getLevelName(max(event.level, logging.INFO)).lower()
    return [utc_stamp(utc), run, level, event.kind, as_text(" ".join(event.message.split()))]


def utc_stamp(utc: float) -> str:
    """A Unix time in ISO 8601. All are of one width, so their text sorts as they do."""
    return datetime.datetime.fromtimestamp(utc, datetime.UTC).isoformat(timespec="milliseconds")
