"""A long recording in bounded memory: one part at a time, and all of it in block means."""

from collections.abc import Iterable, Iterator

import numpy as np

from mimoloop.arrays import Array
from mimoloop.runtime.storage.reading import Cycles

PART_VALUES = 2_500_000  # rows times columns

_ROUND = 2048  # a part is a multiple of so many rows, so that it can be halved often


def parts(pieces: Iterable[Cycles]) -> Iterator[Cycles]:
    """Of one size. The last takes in a remainder that would be too short to judge."""
    waiting, count = list[Cycles](), 0
    for piece in pieces:
        waiting.append(piece)
        if (count := count + len(piece)) >= (size := _part_rows(piece)) + _ROUND:
            waiting = [Cycles.joined(waiting)]
            waiting = [waiting[0].at(rows) for rows in np.split(np.arange(count), [size])]
            count -= size
            yield waiting.pop(0)
    waiting = [Cycles.joined(waiting)]
    yield waiting.pop()


class Overview:
    """All parts so far. Each row is the mean of a `block` of theirs, which is 1 for one part."""

    def __init__(self) -> None:
        self.block = 1
        self._pieces, self._last_row = list[Cycles](), list[Cycles]()

    def add(self, part: Cycles) -> None:
        """The next."""
        self._last_row = [part.at(np.array([-1]))]
        for _ in range(self.block.bit_length() - 1):
            part = _halved(part)
        self._pieces.append(part)
        if len(self._pieces) > self.block:
            self._pieces, self.block = list(map(_halved, self._pieces)), 2 * self.block

    def means(self) -> Cycles:
        """A word that changes within a block is empty."""
        return Cycles.joined(self._pieces)

    def to_the_end(self) -> Cycles:
        """The means and the last row, so that they last as long as the parts."""
        is_short = self._pieces[-1].time[-1] < self._last_row[0].time[0]
        return Cycles.joined(self._pieces + self._last_row * bool(is_short))


def _part_rows(cycles: Cycles) -> int:
    return max(PART_VALUES // (2 + len(cycles.values) + len(cycles.texts)) // _ROUND, 1) * _ROUND


def _halved(cycles: Cycles) -> Cycles:
    """A pair has the time of its first row."""
    firsts = np.arange(0, len(cycles), 2)
    one, other = cycles.at(firsts), cycles.at(np.minimum(firsts + 1, len(cycles) - 1))
    values = {name: _mean(each, other.values[name]) for name, each in one.values.items()}
    texts = {n: np.where(each == other.texts[n], each, "") for n, each in one.texts.items()}
    return Cycles(one.time, one.utc, values, texts)


def _mean(one: Array, other: Array) -> Array:
    """Of those that are not missing."""
    return np.asarray((np.fmin(one, other) + np.fmax(one, other)) / 2)
