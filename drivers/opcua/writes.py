"""A move as OPC UA write requests.

An array that is all ours is written whole. For part of one the loop file must choose, since neither
way is safe everywhere: some servers put a written element at index 0, or make it the whole array,
and writing the whole can undo what something else has just written to the rest.
"""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from asyncua import ua

from mimoloop.config.points import Access
from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.drivers.opcua.nodes import Node, content, value_of
from mimoloop.drivers.opcua.session import Session
from mimoloop.errors import DeviceError


class Write(NamedTuple):
    """One item of a request, and the tags that it carries."""

    item: ua.WriteValue
    parts: Sequence[tuple[Node, object]]  # with their raw values


def obstacle(node: Node, nodes: Iterable[Node], settings: OpcUaSettings) -> str:
    """Why this node cannot be written; empty if it can."""
    index = node.point.tag.index
    if node.kind is None:
        return "is missing, or holds no number"
    if node.kind.name == "bool" and node.point.tag.raw is not None:
        return "is a Boolean, which cannot be scaled: give the actuator a number"
    if not node.writable:
        return "is not writable by this user"
    if (index is None) != (node.length is None) or (index or 0) >= (node.length or 1):
        return "does not have the shape that `index` implies"
    if index is None:
        return ""
    fellows = [other for other in nodes if other.node_id == node.node_id]
    read_only = [other.point.name for other in fellows if other.point.access is Access.READ]
    if settings.array_writes == "element":
        return "" if node.ranged or node.length == 1 else "is on a server that ignores index ranges"
    if read_only:
        return f"shares its array with {read_only[0]}, which a write of the whole would overwrite"
    if len(fellows) != node.length and settings.array_writes is None:
        return 'is in an array with elements of others: choose array_writes = "element" or "whole"'
    return ""


async def plan(
    session: Session,
    nodes: Mapping[str, Node],
    outputs: Mapping[str, float],
    settings: OpcUaSettings,
    under_way: Sequence[tuple[Node, object]],
) -> list[Write]:
    """Every item of the move; or a `DeviceError` before anything is written.

    `under_way` are elements that were just written, which a late server may not show yet.
    """
    by_item: dict[tuple[ua.NodeId, int | None], list[tuple[Node, object]]] = {}
    for name, value in outputs.items():
        node = nodes[name]
        if (problem := obstacle(node, nodes.values(), settings)) or node.kind is None:
            raise DeviceError(f"{node.point} {problem}")
        raw = node.point.raw_value(value, node.kind)
        key = (node.node_id, node.point.tag.index if settings.array_writes == "element" else None)
        by_item.setdefault(key, []).append((node, bool(raw) if node.kind.name == "bool" else raw))

    # Some PLCs refuse a value that comes with a status or a time stamp.
    now, writes = datetime.datetime.now(datetime.UTC) if settings.write_timestamps else None, []
    for (node_id, index), parts in by_item.items():
        first, data = parts[0]
        if index is not None:
            data = [data]
        elif first.length is not None:
            data = await _whole_array(session, parts, under_way)
        variant, part = ua.Variant(data, first.variant_type), value_of(node_id, index).IndexRange
        sent = ua.DataValue(variant, StatusCode=None, SourceTimestamp=now)
        item = ua.WriteValue(node_id, ua.AttributeIds.Value, part, sent)
        writes.append(Write(item, parts))
    return writes


async def _whole_array(
    session: Session, parts: Sequence[tuple[Node, object]], under_way: Sequence[tuple[Node, object]]
) -> list[object]:
    """The array with these elements replaced. Any others are read just before."""
    first = parts[0][0]
    array: object = [None] * len(parts)
    if len(parts) != first.length:
        array = content((await session.read([value_of(first.node_id)]))[0])
    if not isinstance(array, list) or len(array) != first.length:
        raise DeviceError(f"the array of {first.point} has changed its length")
    for node, value in (*under_way, *parts):
        if node.node_id == first.node_id:
            array[node.point.tag.index or 0] = value
    return array
