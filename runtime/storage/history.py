"""The end of the recording, thinned for a trend. The work does not grow with the span."""

import datetime
import math
import os
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

from mimoloop.device import Quality
from mimoloop.files import as_text
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.segments import cells_of, segments_in

Row = list[float | None]  # a Unix time, then a value for each column, if it was good

_Found = tuple[float, dict[str, str]]  # a row's Unix time, and its cells

_LONGEST_LINE_BYTES = 100_000
_LEAP = 4  # times the usual time between two rows


def recorded_rows(
    folder: Path, columns: Sequence[str], start: float, step: float, end: float = math.inf
) -> list[Row]:
    """Rows about `step` seconds apart from `start` to `end`, with an empty one between two runs.

    The PC's clock may have been wrong for a while, so a row outside the span ends nothing. Where
    rows overlap in time, those that were written last are shown.
    """
    found: list[_Found] = []
    for _, path in reversed(segments_in(folder, "cycles")):
        with suppress(OSError):  # it has just been deleted to make room
            found += _backwards(path, start, end, step)
    rows: list[Row] = []
    earlier, earlier_run = -math.inf, None
    for utc, cells in sorted(_not_written_over(found, step), key=itemgetter(0)):
        if earlier_run not in (None, cells.get("run")):
            rows.append([(earlier + utc) / 2, *[None] * len(columns)])
        rows.append([utc, *(_value(cells, column) for column in columns)])
        earlier, earlier_run = utc, cells.get("run")
    return rows


def _not_written_over(found: list[_Found], step: float) -> Iterator[_Found]:
    """Of rows that come last first. Each stretch in which the clock ran on hides earlier ones."""
    gaps = [abs(later[0] - earlier[0]) for later, earlier in pairwise(found)]
    leap, stretches = _LEAP * max(step, statistics.median(gaps or [0.0])), list[list[float]]()
    for utc, cells in found:
        if not (stretches and 0 < stretches[-1][0] - utc <= leap):
            stretches.append([utc, utc if stretches else math.inf])  # nothing follows the last row
        stretches[-1][0] = utc
        if not any(first <= utc <= last for first, last in stretches[:-1]):
            yield utc, cells


def _backwards(path: Path, start: float, end: float, step: float) -> Iterator[_Found]:
    """From the last row to the first, in strides of bytes that adapt to take `step` seconds.

    Outside the span they grow. One that lands inside it again is taken anew, and shorter.
    """
    with path.open("rb") as file:

        def next_cells() -> list[str]:
            return cells_of(file.readline(_LONGEST_LINE_BYTES).decode(errors="replace"))

        header = next_cells()
        first, offset = file.tell() - 1, os.fstat(file.fileno()).st_size
        stride = least = 2.0 * len(header) + 16  # less than any row
        later, outside = None, False
        while offset > first >= 0:
            before, offset = offset, max(offset - int(stride), first)
            file.seek(offset)
            file.readline(_LONGEST_LINE_BYTES)
            try:
                cells = dict(zip(header, next_cells(), strict=True))
                utc = datetime.datetime.fromisoformat(cells["utc"]).timestamp()
            except (KeyError, ValueError):  # still being written, or damaged
                stride *= 1.2
                continue
            if not start <= utc <= end:
                stride, later, outside = 2 * stride, None, True
            elif outside and stride > least:
                offset, stride = before, least
            elif utc != later:
                if later is not None:
                    stride = max(stride * min(max(step / abs(later - utc), 0.5), 2), least)
                later, outside = utc, False
                yield utc, cells


def _value(cells: dict[str, str], column: str) -> float | None:
    if cells.get(as_text(column + Suffix.QUALITY), Quality.GOOD) == Quality.GOOD:
        with suppress(KeyError, ValueError):
            return value if math.isfinite(value := float(cells[as_text(column)])) else None
    return None
