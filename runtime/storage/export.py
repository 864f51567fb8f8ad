"""A span of the recording as one CSV file. The loop may be running meanwhile."""

import csv
import datetime
import os
from collections.abc import Callable
from pathlib import Path

from mimoloop.errors import InputError
from mimoloop.files import writing
from mimoloop.runtime.storage.spans import Span


def export_recording(
    state_dir: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    start: datetime.datetime | None = None,
    end: datetime.datetime | None = None,
    events: bool = False,
    progress: Callable[[str], None] | None = None,
) -> int:
    """Write the cycles, or the events, from `start` to `end`, and return how many rows that is.

    Rows keep the order in which they happened. A time without a zone is this PC's local time.
    """
    if Path(output).resolve().is_relative_to(Path(state_dir).resolve()):
        raise InputError(str(output), "", "is inside the state folder", "Name another place.")
    span = Span(Path(state_dir), "events" if events else "cycles", start, end)
    columns, count = span.columns(), 0
    with writing(Path(output)) as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        for header, cells in span.rows(progress):
            writer.writerows(dict(zip(header, row, strict=True)) for row in cells)
            count += len(cells)
    return count
