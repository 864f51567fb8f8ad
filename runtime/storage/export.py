"""A span of the recording as one CSV file. The loop may be running meanwhile."""

import csv
import datetime
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from mimoloop.errors import InputError
from mimoloop.files import writing
from mimoloop.runtime.storage.folder import RECORDING
from mimoloop.runtime.storage.recording import utc_stamp
from mimoloop.runtime.storage.segments import cells_of, segments_in

_log = logging.getLogger(__name__)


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
    folder = Path(state_dir) / RECORDING
    files = [path for _, path in segments_in(folder, "events" if events else "cycles")]
    if not files:
        raise InputError(
            str(state_dir), "", "holds no recording", "Name the folder that `run` uses."
        )
    first = utc_stamp(start.timestamp()) if start else ""
    last = utc_stamp(end.timestamp()) if end else "~"
    columns: dict[str, None] = {}
    wanted, seen = [], []
    for path in files:
        stamps = [row["utc"] for row in _rows(path, warn=False)]
        seen += [min(stamps), max(stamps)] if stamps else []
        if any(first <= stamp <= last for stamp in stamps):
            wanted.append(path)
            columns |= dict.fromkeys(next(_rows(path, warn=False), {}))
    if not wanted:
        remedy = f"It runs from {min(seen)} to {max(seen)}." if seen else "It is still empty."
        raise InputError(str(folder), "", "has nothing in that span", remedy)

    count = 0
    with writing(Path(output)) as file:
        writer = csv.DictWriter(file, list(columns), lineterminator="\n")
        writer.writeheader()
        for path in wanted:
            for row in _rows(path, warn=True):
                if first <= row["utc"] <= last:
                    writer.writerow(row)
                    count += 1
    return count


def _rows(path: Path, warn: bool) -> Iterator[dict[str, str]]:
    """The whole rows. A last line without its end is still being written, or was cut by a crash."""
    damaged = 0
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = cells_of(next(file, ""))
            for line in file:
                cells = cells_of(line)
                if "utc" in header and len(cells) == len(header):
                    yield dict(zip(header, cells, strict=True))
                elif line.endswith("\n"):
                    damaged += 1
    except FileNotFoundError:  # a running loop has just deleted its oldest
        return
    except OSError as error:
        problem, remedy = f"cannot be read ({error.strerror})", "Check its permissions."
        raise InputError(str(path), "", problem, remedy) from None
    if damaged and warn:
        _log.warning("%s: %d damaged line(s) are left out", path, damaged)
