"""Which tags share a Modbus request."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from mimoloop.config.points import Point
from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.config.tables.tags import BIT_TABLES, ModbusTable, ModbusTag
from mimoloop.device import Reading, good_readings
from mimoloop.registers import decoder

# The most registers that one request carries. Sixteen bits count as one.
ONE_TAG_EACH, _MOST_IN_A_WRITE = 0, 123

_Decode: TypeAlias = Callable[[Sequence[int]], tuple[float, ...]]
_Numbered: TypeAlias = list[tuple[int, Point[ModbusTag]]]


@dataclass(frozen=True)
class Span:
    """A stretch of one table. `points` run in the order of their addresses."""

    table: ModbusTable
    address: int
    end: int
    points: tuple[Point[ModbusTag], ...]

    @property
    def count(self) -> int:
        """How many registers or bits it has."""
        return self.end - self.address

    @property
    def registers(self) -> int:
        """Its length, as `max_registers` counts."""
        return math.ceil(self.count / 16) if self.table in BIT_TABLES else self.count

    def readings(self, words: Sequence[int]) -> dict[str, Reading]:
        """Each tag's value, from the span's registers."""
        decode, names, resolutions, others = self._layout
        readings = good_readings(names, map(float, raws := decode(words)), resolutions)
        for n, point in others:
            readings[point.name] = point.reading(raws[n], point.tag.kind)
        return readings

    @cached_property
    def _layout(self) -> tuple[_Decode, list[str], list[float], _Numbered]:
        """The last are the tags that do not hold their value as it is."""
        points = self.points
        places = tuple((p.tag.address - self.address, p.tag.kind, p.tag.order) for p in points)
        names, resolutions = [p.name for p in points], [float(p.tag.kind.whole) for p in points]
        others = [(n, point) for n, point in enumerate(points) if not point.tag.is_plain]
        return decoder(places), names, resolutions, others

    def __str__(self) -> str:
        if len(self.points) == 1:
            return str(self.points[0])
        names = ", ".join(point.name for point in self.points)
        return f"{names} ({self.table} {self.address} to {self.end - 1})"


def limits_of(settings: ModbusSettings) -> tuple[int, int]:
    """The most registers in a read of this device, and in a write."""
    most = settings.max_registers
    return most, ONE_TAG_EACH if settings.single_writes else min(most, _MOST_IN_A_WRITE)


def merge(
    points: Iterable[Point[ModbusTag]], most: int, max_gap: int = 0, keep_order: bool = False
) -> list[Span]:
    """The fewest spans that cover the tags and no gap over `max_gap`, as one may be unreadable.

    With `keep_order`, only tags that follow each other in `points` are merged.
    """
    if not keep_order:
        points = sorted(points, key=lambda point: (point.tag.table, point.tag.address))
    spans: list[Span] = []
    for point in points:
        tag, last = point.tag, spans[-1] if spans else None
        if (
            last is not None
            and last.table == tag.table
            and (0 <= tag.address - last.end <= max_gap or _is_at(last.points[-1].tag, tag))
            and tag.end - last.address <= most * (16 if tag.table in BIT_TABLES else 1)
        ):
            spans[-1] = Span(tag.table, last.address, tag.end, (*last.points, point))
        else:
            spans.append(Span(tag.table, tag.address, tag.end, (point,)))
    return spans


def _is_at(one: ModbusTag, other: ModbusTag) -> bool:
    """Flags in one register are, and so is a status tag that serves twice."""
    return (one.address, one.end) == (other.address, other.end)
