"""The virtual PLC's OPC UA server, on asyncua."""

import datetime
import gc
import hmac
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService

from mimoloop.certificates import load_certificate, load_key_of, names_in
from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT, Point
from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.config.tables.tags import NodeTag
from mimoloop.device import Quality, Reading
from mimoloop.drivers.opcua.credentials import read_password
from mimoloop.errors import InputError
from mimoloop.registers import TYPES
from mimoloop.roles import Role, Suffix
from mimoloop.sim.plc.program import Program, accepts_writes, as_held

MAX_NAMESPACES = 100
MAX_ARRAY_LENGTH = 10_000

_Codes = ua.StatusCodes
_VARIANTS = {
    "bool": ua.VariantType.Boolean,
    "uint16": ua.VariantType.UInt16,
    "uint32": ua.VariantType.UInt32,
    "float64": ua.VariantType.Double,
}

_log = logging.getLogger(__name__)


class OpcUaServer:
    """It takes any client's certificate. With security it needs the pinned certificate's key."""

    def __init__(
        self, loop: Loop, names: Sequence[str], program: Program, key: Path | None
    ) -> None:
        self._program, self._settings = program, cast(OpcUaSettings, loop.devices[names[0]])
        self._source, tags = loop.source, loop.require_tags()
        self._points = cast(list[Point[NodeTag]], [p for name in names for p in tags[name]])
        for point in self._points:
            index = point.tag.namespace if isinstance(point.tag.namespace, int) else 0
            if index > MAX_NAMESPACES or (point.tag.index or 0) >= MAX_ARRAY_LENGTH:
                limits = f"{MAX_NAMESPACES} namespaces, and arrays of {MAX_ARRAY_LENGTH:,}"
                remedy = f"The virtual PLC has up to {limits}."
                raise InputError(loop.source, point.name, "cannot be served", remedy)
        self._users = _Users(loop, names)
        self._server, self._ready = Server(user_manager=self._users), False
        if self._settings.security != "none":
            if key is None or self._settings.server_certificate is None:
                problem = "can be served only with the private key of a server_certificate"
                remedy = "Pin one made by `mimoloop certificate` and give --key, or drop security."
                raise InputError(loop.source, f"devices.{names[0]}.security", problem, remedy)
            certificate = load_certificate(self._settings.server_certificate)
            self._server.iserver.certificate = certificate
            self._server.iserver.private_key = load_key_of(certificate, key)

    async def start(self, host: str, port: int) -> int:
        """Listen, and return the port."""
        server = self._server
        if self._ready and server.bserver is not None:
            await server.bserver.start()
            return server.bserver.port
        await server.init()
        server.disable_clock()
        server.set_server_name("mimoloop virtual PLC")
        server.set_endpoint(f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}")
        policy = ua.SecurityPolicyType.NoSecurity
        if (certificate := server.iserver.certificate) is not None:
            policy = ua.SecurityPolicyType[
                f"{self._settings.security}_{self._settings.security_mode}"
            ]
            await server.set_application_uri(next(iter(names_in(certificate)[0]), "urn:mimoloop"))
        server.set_security_policy([policy])
        server.set_identity_tokens(self._users.tokens)
        nodes = await self._add_nodes()
        server.iserver.attribute_service = _Attributes(server.iserver.aspace, nodes, self._program)
        await server.start()
        self._ready = True
        gc.freeze()  # each sweep over the standard's address space would stall several cycles
        return server.bserver.port if server.bserver else port

    async def pause(self) -> None:
        """Close the port and every connection."""
        if self._server.bserver is not None:
            await self._server.bserver.stop()

    async def stop(self) -> None:
        """End the server."""
        if self._ready:
            gc.unfreeze()
            await self._server.stop()
        self._ready = False

    async def _add_nodes(self) -> dict[ua.NodeId, list[Point[NodeTag]]]:
        server, nodes = self._server, dict[ua.NodeId, list[Point[NodeTag]]]()
        spaces = [point.tag.namespace for point in self._points]
        for index in range(2, max((n for n in spaces if isinstance(n, int)), default=0) + 1):
            await server.register_namespace(f"urn:mimoloop:namespace{index}")
        for point, space in zip(self._points, spaces, strict=True):
            index = space if isinstance(space, int) else await server.register_namespace(space)
            nodes.setdefault(ua.NodeId(point.tag.identifier, index), []).append(point)
        readings = self._program.read()
        for node_id, points in nodes.items():
            if node_id.has_null_identifier() or node_id in server.iserver.aspace:
                problem, remedy = "has a node id that is reserved", "Use one of your own."
                raise InputError(self._source, points[0].name, problem, remedy)
            name = ua.QualifiedName(points[0].name, node_id.NamespaceIndex)
            node = await server.nodes.objects.add_variable(node_id, name, _value(points, readings))
            await node.set_writable(any(map(accepts_writes, points)))
        return nodes


class _Users:
    """Lets in those that the loop file names, and nobody else."""

    def __init__(self, loop: Loop, names: Sequence[str]) -> None:
        self._logins: list[tuple[str | None, str | None]] = []
        for name in names:
            settings = cast(OpcUaSettings, loop.devices[name])
            try:
                self._logins.append((settings.user, read_password(loop.source, name, settings)))
            except InputError as error:
                _log.warning("%s Until then, any password of this user is accepted.", error)
                self._logins.append((settings.user, None))
        kinds = (ua.AnonymousIdentityToken, ua.UserNameIdentityToken)
        self.tokens = list({kinds[user is not None] for user, _ in self._logins})

    def get_user(
        self, _: object, username: str | None, password: str | None, certificate: object
    ) -> User | None:
        """What asyncua calls for a login."""
        given = (password or "").encode()
        for user, known in self._logins:
            if user == username and (known is None or hmac.compare_digest(known.encode(), given)):
                return User(role=UserRole.User)
        _log.warning("a login was refused: its user or password is not the loop file's")
        return None


def _kind(points: Sequence[Point[NodeTag]]) -> str:
    """A loop file does not give a node's type: signals are Double, and the handover's are usual."""
    if any(point.tag.bit is not None for point in points):
        return "uint32"
    if any(point.signal is not None or point.tag.index is not None for point in points):
        return "float64"
    return "bool" if points[0].name == PERMIT else "uint16"


def _value(points: Sequence[Point[NodeTag]], readings: dict[str, Reading]) -> ua.Variant:
    kind = _kind(points)
    held: dict[int | None, float] = {}
    for point in points:
        index, raw = point.tag.index, as_held(point, readings[point.name].value, TYPES[kind])
        held[index] = int(held.get(index, 0)) | int(raw) if kind == "uint32" else raw
    if None in held:
        return ua.Variant(bool(held[None]) if kind == "bool" else held[None], _VARIANTS[kind])
    length = max(1 + (index or 0) for index in held)
    return ua.Variant([held.get(index, 0) for index in range(length)], _VARIANTS[kind])


class _Attributes(AttributeService):
    """The tags' values come from the program. Single elements work too, unlike in asyncua's own."""

    def __init__(
        self, space: Any, nodes: dict[ua.NodeId, list[Point[NodeTag]]], program: Program
    ) -> None:
        super().__init__(space)
        self._nodes, self._program = nodes, program
        self._stamps: dict[str, tuple[Reading, datetime.datetime]] = {}

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        readings, answers = self._program.read(), super().read(params)
        for n, item in enumerate(params.NodesToRead):
            if item.AttributeId == ua.AttributeIds.Value and item.NodeId in self._nodes:
                answers[n] = self._answer(self._nodes[item.NodeId], item.IndexRange, readings)
        return answers

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        if not any(item.NodeId in self._nodes for item in params.NodesToWrite):
            return await (super().write(params, user) if user else super().write(params))
        self._program.catch_up()
        written: dict[str, float] = {}
        codes = [self._take(item, written) for item in params.NodesToWrite]
        self._program.write(written)
        return [ua.StatusCode(code) for code in codes]

    def _answer(
        self, points: Sequence[Point[NodeTag]], part: str | None, readings: dict[str, Reading]
    ) -> ua.DataValue:
        variant, code = _value(points, readings), _Codes.Good
        if part:
            first = int(part) if part.isdecimal() and isinstance(variant.Value, list) else None
            element = [] if first is None else variant.Value[first : first + 1]
            variant = ua.Variant(element, variant.VariantType)
            points = [point for point in points if point.tag.index == first]
            code = _Codes.Good if element else _Codes.BadIndexRangeNoData
        if self._program.link_lost:  # and the port is about to close
            code = _Codes.BadNoCommunication
        elif len(points) == 1 and readings[points[0].name].quality is not Quality.GOOD:
            code = _Codes.BadSensorFailure
        stamps = [
            self._stamp(name, readings[name])
            for p in points
            if (name := p.name + Suffix.STAMP) in readings
        ]
        value, stamp = None if code else variant, min(stamps, default=None)
        return ua.DataValue(value, ua.StatusCode(code), SourceTimestamp=stamp)

    def _stamp(self, name: str, scan: Reading) -> datetime.datetime:
        """When the plant's last scan of a measurement was first read."""
        if name not in self._stamps or self._stamps[name][0] != scan:
            self._stamps[name] = scan, datetime.datetime.now(datetime.UTC)
        return self._stamps[name][1]

    def _take(self, item: ua.WriteValue, written: dict[str, float]) -> int:
        points, variant = self._nodes.get(item.NodeId, []), item.Value.Value
        if self._program.link_lost:
            return _Codes.BadNoCommunication
        if item.AttributeId != ua.AttributeIds.Value or not points:
            return _Codes.BadNotWritable
        is_array = points[0].tag.index is not None
        if variant is None or (variant.VariantType, isinstance(variant.Value, list)) != (
            _VARIANTS[_kind(points)],
            is_array,
        ):
            return _Codes.BadTypeMismatch
        first = item.IndexRange or "0"
        if not first.isdecimal():
            return _Codes.BadIndexRangeInvalid
        given = dict(enumerate(variant.Value, int(first))) if is_array else {None: variant.Value}
        touched = [point for point in points if point.tag.index in given]
        sharing = [p for p in touched if p.tag.bit is not None or p.role is Role.FLAG]
        touched = [point for point in touched if point not in sharing or accepts_writes(point)]
        if not (touched and all(map(accepts_writes, touched))):
            return _Codes.BadNotWritable
        values = {p.name: p.tag.from_raw(float(given[cast(Any, p.tag.index)])) for p in touched}
        if not all(map(math.isfinite, values.values())):
            return _Codes.BadOutOfRange
        written |= values
        return _Codes.Good
