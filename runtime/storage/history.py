"""The end of the recording, thinned for a trend. The work does not grow with the span."""

import datetime
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from mimoloop.device import Quality
from mimoloop.files import as_text
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.segments import cells_of, segments_in

Row = list[float | None]  # a Unix time, then a value for each column, if it was good

_LONGEST_LINE_BYTES = 100_000


def recorded_rows(folder: Path, columns: Sequence[str], start: float, step: float) -> list[Row]:
    """Rows about `step` seconds apart since `start`, with an empty one between two runs.

    Where the PC's clock was set back, the rows from before that are left out while they overlap.
    """
    rows: list[Row] = []
    later, later_run = math.inf, None
    for _, path in reversed(segments_in(folder, "cycles")):
        with suppress(OSError):  # it has just been deleted to make room
            for utc, cells in _backwards(path, step):
                if utc < start:
                    return rows[::-1]
                if utc < later:
                    if later_run not in (None, cells.get("run")):
                        rows.append([(utc + later) / 2, *[None] * len(columns)])
                    rows.append([utc, *(_value(cells, column) for column in columns)])
                    later, later_run = utc, cells.get("run")
    return rows[::-1]


def _backwards(path: Path, step: float) -> Iterator[tuple[float, dict[str, str]]]:
    """From the last row to the first, in strides of bytes that adapt to take `step` seconds."""
    with path.open("rb") as file:

        def next_cells() -> list[str]:
            return cells_of(file.readline(_LONGEST_LINE_BYTES).decode(errors="replace"))

        header = next_cells()
        first, offset = file.tell() - 1, os.fstat(file.fileno()).st_size
        stride = least = 2.0 * len(header) + 16  # less than any row
        later = None
        while offset > first >= 0:
            offset = max(offset - int(stride), first)
            file.seek(offset)
            file.readline(_LONGEST_LINE_BYTES)
            try:
                cells = dict(zip(header, next_cells(), strict=True))
                utc = datetime.datetime.fromisoformat(cells["utc"]).timestamp()
            except (KeyError, ValueError):  # still being written, or damaged
                stride *= 1.2
                continue
            if utc != later:
                if later is not None:
                    stride = max(stride * min(max(step / abs(later - utc), 0.5), 2), least)
                later = utc
                yield utc, cells


def _value(cells: dict[str, str], column: str) -> float | None:
    if cells.get(as_text(column + Suffix.QUALITY), Quality.GOOD) == Quality.GOOD:
        with suppress(KeyError, ValueError):
            return value if math.isfinite(value := float(cells[as_text(column)])) else None
    return None
