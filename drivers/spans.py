"""Which tags share a Modbus request."""

from collections.abc import Mapping
from dataclasses import dataclass

from mimoloop.loop_tables import Tag

MAX_READ_REGISTERS = 125
MAX_WRITE_REGISTERS = 123


@dataclass(frozen=True)
class Span:
    """Neighbouring registers of one table. `tags` run in the order of their addresses."""

    table: str
    address: int
    end: int
    tags: Mapping[str, Tag]

    def __str__(self) -> str:
        return f"{', '.join(self.tags)} ({self.table} registers {self.address}-{self.end - 1})"


def merge(tags: Mapping[str, Tag], limit: int, keep_order: bool = False) -> list[Span]:
    """The fewest spans that cover the tags and no gap, since a gap may be unreadable.

    With `keep_order`, only tags that follow each other in `tags` are merged.
    """
    items = list(tags.items())
    if not keep_order:
        items.sort(key=lambda item: (item[1].table, item[1].address))
    spans: list[Span] = []
    for name, tag in items:
        last = spans[-1] if spans else None
        follows = last is not None and (last.table, last.end) == (tag.table, tag.address)
        if last is not None and follows and tag.end - last.address <= limit:
            spans[-1] = Span(tag.table, last.address, tag.end, {**last.tags, name: tag})
        else:
            spans.append(Span(tag.table, tag.address, tag.end, {name: tag}))
    return spans
