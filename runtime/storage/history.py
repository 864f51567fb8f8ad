"""The recording, thinned for a trend so that no peak is lost.

Each block of a file is read once, and remembered in a few rows. So only the first look at a long
span has to read all of it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from mimoloop.arrays import Array, Indices, Mask
from mimoloop.device import Quality
from mimoloop.files import as_text
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.extents import blocks
from mimoloop.runtime.storage.reading import as_numbers, unix_times
from mimoloop.runtime.storage.segments import cells_of
from mimoloop.runtime.storage.spans import Excerpt, excerpts_in

Row = list[float | None]  # a Unix time, then a value for each column, if it was good

_BLOCK_BYTES, _PARTS = 2**18, 8  # of a block, each of which is remembered in two rows
_REMEMBERED_BLOCKS = 4000
_LEAP = 4  # times the usual time between two rows


def recorded_rows(
    folder: Path, columns: Sequence[str], start: float, step: float, end: float = math.inf
) -> list[Row]:
    """The `envelope` from `start` to `end`, with an empty row between two runs.

    The PC's clock may have been wrong for a while. Where rows overlap in time for that, those that
    were written last are shown.
    """
    pieces: list[Array] = [np.empty((0, 2 + len(columns)))]
    for excerpt in excerpts_in(folder, "cycles", start, end):
        with suppress(FileNotFoundError):  # it has just been deleted to make room
            pieces += _pieces(excerpt, tuple(columns), step)
    table = np.vstack(pieces)
    table = table[(start <= table[:, 0]) & (table[:, 0] <= end)]
    table = table[_not_written_over(table[:, 0], step)]
    table = table[np.argsort(table[:, 0], kind="stable")]
    rows: list[Row] = []
    for run in np.split(table, 1 + np.flatnonzero(np.diff(table[:, -1]))) if len(table) else ():
        rows += [[((rows[-1][0] or 0) + run[0, 0]) / 2, *[None] * len(columns)]] if rows else []
        rows += envelope(run[:, :-1], step)
    return rows


def envelope(table: Array, step: float) -> list[Row]:
    """Of rows in the order of time: about one for each `step`, and the last as it is.

    Each two of them hold every column's lowest and highest value in their time.
    """
    if len(table) > 2:
        stretches = (table[:-1, 0] - table[0, 0]) // (2 * step)
        firsts = np.append(0, 1 + np.flatnonzero(np.diff(stretches)))
        table = np.vstack([_extremes(table[:-1], firsts), table[-1:]])
    return [[x if math.isfinite(x) else None for x in row] for row in table.tolist()]


def _extremes(table: Array, firsts: Indices) -> Array:
    """For each stretch that begins at one of these rows: both extremes, as they came in turn."""
    rows, columns = [], np.arange(table.shape[1])
    for first, last in pairwise([*firsts.tolist(), len(table)]):
        part = table[first:last]
        if len(part) > 2:
            lowest = np.where(np.isnan(part), np.inf, part).argmin(axis=0)
            highest = np.where(np.isnan(part), -np.inf, part).argmax(axis=0)
            part = part[np.sort([lowest, highest], axis=0), columns]
        rows.append(part)
    return np.vstack(rows)


def _pieces(excerpt: Excerpt, columns: tuple[str, ...], step: float) -> Iterator[Array]:
    """A time, the columns and the run: as they are remembered, if that is fine enough."""
    path, header, extent = excerpt
    about, names = path.stat(), tuple(header)
    for number in range(extent.start // _BLOCK_BYTES, (extent.stop - 1) // _BLOCK_BYTES + 1):
        # A block's last line ends in the next, and may not have been written yet.
        identity = about.st_ino, min((number + 2) * _BLOCK_BYTES, about.st_size)
        table, longest = _summary(path, identity, names, columns, number)
        yield table if longest <= step else _block(path, names, columns, number)


@lru_cache(_REMEMBERED_BLOCKS)
def _summary(
    path: Path, _: object, header: tuple[str, ...], columns: tuple[str, ...], number: int
) -> tuple[Array, float]:
    """And the longest time that any two of its rows stand for."""
    if not len(table := _block(path, header, columns, number)):
        return table, 0.0
    firsts = np.arange(0, len(table), math.ceil(len(table) / _PARTS))
    longest = max(float(np.ptp(times)) for times in np.split(table[:, 0], firsts[1:]))
    return _extremes(table, firsts), longest


def _block(path: Path, header: tuple[str, ...], columns: Sequence[str], number: int) -> Array:
    with path.open("rb") as file:
        data = b"".join(blocks(file, range(number * _BLOCK_BYTES, (number + 1) * _BLOCK_BYTES)))
    lines = data.decode(errors="replace").replace("\r\n", "\n").split("\n")[not number : -1]
    rows = [row for line in lines if len(row := cells_of(line + "\n")) == len(header)]
    cells, blank = dict(zip(header, zip(*rows, strict=True), strict=False)), [""] * len(rows)

    def values(column: str) -> Array:
        numbers = as_numbers(cells.get(as_text(column), blank))
        qualities = cells.get(as_text(column + Suffix.QUALITY), ())
        if set(qualities) - {Quality.GOOD.value}:
            numbers[np.not_equal(qualities, Quality.GOOD.value)] = np.nan
        return numbers

    runs = np.nan_to_num(values("run"))
    table = np.column_stack([unix_times(cells.get("utc", blank)), *map(values, columns), runs])
    return np.asarray(table[np.isfinite(table[:, 0])])


def _not_written_over(times: Array, step: float) -> Mask:
    """Each stretch in which the clock ran on hides what was written for its time before."""
    gaps, shown = np.diff(times), np.ones(len(times), bool)
    if (gaps < 0).any():
        leap = _LEAP * max(step, float(np.median(np.abs(gaps))))
        firsts = (1 + np.flatnonzero((gaps < 0) | (gaps > leap))).tolist()
        for first, last in pairwise([*firsts, len(times)]):
            until = times[last - 1] if last < len(times) else math.inf
            shown[:first] &= (times[:first] < times[first]) | (times[:first] > until)
    return shown
