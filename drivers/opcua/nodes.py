"""What a server says about a loop's nodes. It is asked anew in every connection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import ua

from mimoloop.config.points import Point
from mimoloop.config.tables.signals import Sensor
from mimoloop.config.tables.tags import NodeTag
from mimoloop.device import Quality, Reading
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.opcua.session import Session
from mimoloop.drivers.opcua.status import in_words, is_forced, name_of
from mimoloop.registers import TYPES, NumberType
from mimoloop.roles import Role

_Attribute = ua.AttributeIds
_NAMES = ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
_KINDS = {  # OPC UA numbers its built-in types from 1, in this order
    ua.VariantType(number): TYPES[name]
    for number, name in enumerate([*_NAMES, "float32", "float64"], start=1)
}
_WRITABLE = 0b10  # the CurrentWrite bit of an access level
_SOURCE_DOWN = {  # from a server that has no contact with its PLC, or is still starting
    "BadNoCommunication",
    "BadNotConnected",
    "BadServerHalted",
    "BadShutdown",
    "BadWaitingForInitialData",
}
_ABOUT_THE_SERVER = (
    ua.ObjectIds.Server_NamespaceArray,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)


@dataclass(frozen=True)
class Node:
    """A tag as found on the server.

    `length` is None for a scalar. `ranged` tells whether the server gives one element when asked
    for one, or ignores the index range.
    """

    point: Point[NodeTag]
    node_id: ua.NodeId
    variant_type: ua.VariantType | None
    writable: bool
    length: int | None
    ranged: bool

    @property
    def kind(self) -> NumberType | None:
        """None if the node is missing, or holds no number."""
        return None if self.variant_type is None else _KINDS[self.variant_type]

    @property
    def request(self) -> ua.ReadValueId:
        """What reads its value."""
        return value_of(self.node_id, self.point.tag.index if self.ranged else None)

    @property
    def needs_stamp(self) -> bool:
        """Whether it is a sensor with `stale_after`."""
        signal = self.point.signal
        stale_after = isinstance(signal, Sensor) and signal.stale_after
        return bool(stale_after) and self.point.role in (Role.PV, Role.DV)

    def interpret(self, answer: ua.DataValue, label: str) -> tuple[float, Reading]:
        """The raw value, and the reading."""
        status, value, index = answer.StatusCode, content(answer), self.point.tag.index
        if status is not None and status.is_bad():
            quality = Quality.NO_LINK if name_of(status.value) in _SOURCE_DOWN else Quality.BAD
            cause = f"{label} gave {in_words(status.value)} for {self.point}"
            return math.nan, Reading(math.nan, quality, cause)
        problem = ""
        if isinstance(value, list) != (index is not None):
            problem = "is an array, so it needs `index`" if index is None else "is not an array"
        elif isinstance(value, list) and index is not None:
            element = value[0 if self.ranged else index :][:1]
            problem, value = ("", element[0]) if element else (f"has {len(value)} elements", None)
        kind = None if answer.Value is None else _KINDS.get(answer.Value.VariantType)
        if kind is not None and (bit := self.point.tag.bit) is not None and bit >= kind.bits:
            problem = problem or f"is a {kind.name}, which has no bit {bit}"
        if answer.SourceTimestamp is None and self.needs_stamp:
            problem = problem or "comes without a source time stamp, so remove stale_after"
        if problem or kind is None or not isinstance(value, int | float):
            cause = f"on {label}, {self.point} {problem or 'holds no number'}"
            return math.nan, Reading(math.nan, Quality.BAD, cause)
        reading = self.point.reading(float(value), kind)
        if status is not None and status.value and reading.quality is Quality.GOOD:
            cause = f"{label} gave {in_words(status.value)} for {self.point}"
            # A permit or a set point that is forced is still the one that the PLC goes by.
            in_the_field = self.point.role in (Role.PV, Role.MV, Role.DV, Role.READBACK)
            if not status.is_good():
                reading = reading._replace(quality=Quality.UNCERTAIN, cause=cause)
            elif in_the_field and is_forced(status.value):
                cause += ", so it is forced; release it in the PLC"
                reading = reading._replace(quality=Quality.FORCED, cause=cause)
        return float(value), reading


def value_of(node_id: ua.NodeId, index: int | None = None) -> ua.ReadValueId:
    """What reads a value, or one element of it."""
    return ua.ReadValueId(node_id, _Attribute.Value, None if index is None else str(index))


def content(answer: ua.DataValue) -> object:
    """The plain value in an answer; None if there is none."""
    return None if answer.Value is None else answer.Value.Value


def node_id_of(tag: NodeTag, namespace: int) -> ua.NodeId:
    """The tag's node, in the namespace with this index."""
    return ua.NodeId(tag.identifier, namespace)


def require_running(state: ua.DataValue) -> None:
    """In any other state a server may show old values as Good. One that does not tell, runs."""
    if isinstance(number := content(state), int) and number != ua.ServerState.Running:
        names = {int(each): each.name for each in ua.ServerState}
        remedy = "check its own link to the PLC, and its mode"
        raise LinkError(f"is in the state {names.get(number, number)}, not Running; {remedy}")


async def ask_about_server(session: Session) -> list[str]:
    """Give the session the server's limits, and return its namespaces."""
    requests = [value_of(ua.NodeId(number)) for number in _ABOUT_THE_SERVER]
    namespaces, *limits = [content(*await session.read([one], patient=True)) for one in requests]
    session.keep_within(*limits)
    if not isinstance(namespaces, list):
        raise LinkError("does not list its namespaces")
    return namespaces


async def look_up(
    session: Session, points: Sequence[Point[NodeTag]], namespaces: Sequence[int], patient: bool
) -> dict[str, Node]:
    """Each tag's type, access level and shape. `namespaces` has an index for each tag."""
    ids = [node_id_of(point.tag, index) for point, index in zip(points, namespaces, strict=True)]
    requests = []
    for point, node_id in zip(points, ids, strict=True):
        requests += [value_of(node_id), value_of(node_id, point.tag.index)]
        attributes = (_Attribute.DataType, _Attribute.AccessLevel, _Attribute.UserAccessLevel)
        requests += [ua.ReadValueId(node_id, attribute) for attribute in attributes]
    answers, nodes = await session.read(requests, patient), {}
    for n, (point, node_id) in enumerate(zip(points, ids, strict=True)):
        whole, element, declared, *levels = map(content, answers[5 * n : 5 * n + 5])
        length = len(whole) if isinstance(whole, list) else None
        nodes[point.name] = Node(
            point,
            node_id,
            _variant_type(declared, answers[5 * n]),
            writable=all(level & _WRITABLE for level in levels if isinstance(level, int)),
            length=length,
            ranged=(length or 0) > 1 and isinstance(element, list) and len(element) == 1,
        )
    return nodes


def _variant_type(declared: object, answer: ua.DataValue) -> ua.VariantType | None:
    """The declared type if it is built in. A vendor's own, such as REAL, shows in the value."""
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        for variant_type in _KINDS:
            if variant_type.value == declared.Identifier:
                return variant_type
    held = None if answer.Value is None else answer.Value.VariantType
    return held if held in _KINDS else None
