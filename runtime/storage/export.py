"""A span of the recording as one CSV file. The loop may be running meanwhile."""

import csv
import datetime
import os
from pathlib import Path

from mimoloop.errors import InputError
from mimoloop.files import writing
from mimoloop.runtime.storage.reading import rows_in
from mimoloop.runtime.storage.segments import Part


def export_recording(
    state_dir: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    start: datetime.datetime | None = None,
    end: datetime.datetime | None = None,
    events: bool = False,
) -> int:
    """Write the cycles, or the events, from `start` to `end`, and return how many rows that is.

    Rows keep the order in which they happened. A time without a zone is this PC's local time.
    """
    if Path(output).resolve().is_relative_to(Path(state_dir).resolve()):
        raise InputError(str(output), "", "is inside the state folder", "Name another place.")
    part: Part = "events" if events else "cycles"
    span = Path(state_dir), part, start, end
    columns = {name: None for rows in rows_in(*span, warn=False) for name in rows.header}
    count = 0
    with writing(Path(output)) as file:
        writer = csv.DictWriter(file, list(columns), extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        for header, cells in rows_in(*span):
            writer.writerows(dict(zip(header, row, strict=True)) for row in cells)
            count += len(cells)
    return count
