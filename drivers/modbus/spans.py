"""Which tags share a Modbus request."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from mimoloop.points import Point
from mimoloop.registers import ByteOrder, NumberType
from mimoloop.tag_tables import BIT_TABLES, ModbusTable, ModbusTag

# The most registers, and the most bits, that one request carries.
READ_LIMITS = (125, 2000)
WRITE_LIMITS = (123, 1968)
ONE_TAG_EACH = (0, 0)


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

    @cached_property
    def layout(self) -> list[tuple[Point[ModbusTag], slice, NumberType, ByteOrder]]:
        """Each tag, and how to take it from the span's registers."""
        return [
            (
                p,
                slice(p.tag.address - self.address, p.tag.end - self.address),
                p.tag.kind,
                p.tag.order,
            )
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
