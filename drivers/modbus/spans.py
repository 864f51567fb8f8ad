"""Which tags share a Modbus request."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from mimoloop.config.points import Point
from mimoloop.config.tables.tags import BIT_TABLES, ModbusTable, ModbusTag
from mimoloop.device import Quality, Reading
from mimoloop.registers import decoder

# The most registers, and the most bits, that one request carries.
READ_LIMITS = (125, 2000)
WRITE_LIMITS = (123, 1968)
ONE_TAG_EACH = (0, 0)

_GOOD = Quality.GOOD
_Decode: TypeAlias = Callable[[Sequence[int]], tuple[float, ...]]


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

    def readings(self, words: Sequence[int]) -> dict[str, Reading]:
        """Each tag's value, from the span's registers."""
        decode, tags = self._layout
        return {
            name: Reading(scaled(raw) if scaled else float(raw), _GOOD, "", resolution)
            for (name, scaled, resolution), raw in zip(tags, decode(words), strict=True)
        }

    @cached_property
    def _layout(self) -> tuple[_Decode, list[tuple[str, Callable[[float], float] | None, float]]]:
        places = tuple((p.tag.address - self.address, p.tag.kind, p.tag.order) for p in self.points)
        return decoder(places), [
            (p.name, p.tag.from_raw if p.tag.raw else None, p.reading(0, p.tag.kind).resolution)
            for p in self.points
        ]

    def __str__(self) -> str:
        if len(self.points) == 1:
            return str(self.points[0])
        names = ", ".join(point.name for point in self.points)
        return f"{names} ({self.table} {self.address} to {self.end - 1})"


def merge(
    points: Iterable[Point[ModbusTag]],
    limits: tuple[int, int],
    max_gap: int = 0,
    keep_order: bool = False,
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
            and (0 <= tag.address - last.end <= max_gap or tag == last.points[-1].tag)
            and tag.end - last.address <= limits[tag.table in BIT_TABLES]
        ):
            spans[-1] = Span(tag.table, last.address, tag.end, (*last.points, point))
        else:
            spans.append(Span(tag.table, tag.address, tag.end, (point,)))
    return spans
