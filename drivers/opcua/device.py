"""One OPC UA server, behind the `Device` interface."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT, Access, Point
from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.config.tables.tags import NodeTag
from mimoloop.deadlines import end_within
from mimoloop.device import Quality, Reading, Sample, unanswered
from mimoloop.drivers.finding import Finding
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.opcua.credentials import Credentials
from mimoloop.drivers.opcua.diagnosis import diagnose
from mimoloop.drivers.opcua.nodes import Node, ask_about_server, look_up
from mimoloop.drivers.opcua.session import Session
from mimoloop.drivers.opcua.writes import obstacle, plan
from mimoloop.errors import DeviceError

_RETRY_SECONDS = 1.0  # between handshakes that keep failing, each of which costs the PLC dearly


class OpcUaDevice:
    """Connects in the background, so that a slow handshake holds up no cycle beyond `timeout`."""

    def __init__(self, loop: Loop, name: str) -> None:
        self._settings = cast(OpcUaSettings, loop.devices[name])
        self._label = f"device {name} ({self._settings})"
        self._timeout, self._max_failures = loop.timeout_seconds(name), loop.max_bad_cycles
        credentials = Credentials(loop.source, name, self._settings)
        self._session = Session(self._settings, credentials, self._timeout)
        self._points = cast(list[Point[NodeTag]], loop.require_tags()[name])
        read = [point.name for point in self._points if point.access is not Access.WRITE]
        self._read_names = sorted(read, key=PERMIT.__eq__)  # the permit last, as on Modbus
        self._sampled = read + [point.name for point in self._points if point.write_only]
        self._held: dict[str, Reading] = {}  # as last read
        self._sent: dict[str, float] = {}
        self._uris: dict[int, str] = {}  # what each `ns=` index meant in the first connection
        self._namespaces: list[str] = []
        self._nodes: dict[str, Node] = {}
        self._connecting: asyncio.Task[str] | None = None
        self._failure, self._failures, self._failed_at = "", 0, -math.inf
        self._answering = False  # whether the last request was answered, so that writes may go out
        self._doubt_nodes = False  # whether to ask about their types and access again

    async def read(self) -> Sample:
        """Read every tag in one request, connecting first if need be."""
        try:
            reconnected = await self._connected(self._timeout)
            if self._doubt_nodes:
                await self._look_up(patient=False)
            nodes = [self._nodes[name] for name in self._read_names]
            answers = await self._session.read([node.request for node in nodes])
        except LinkError as error:
            self._answering = False
            return unanswered(self._sampled, f"{self._label} {error}")
        self._answering = True
        pairs = zip(nodes, answers, strict=True)
        readings = {node.point.name: node.interpret(each, self._label)[1] for node, each in pairs}
        self._held = readings
        return Sample(readings, reconnected)

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Write in one request, and check each node's status."""
        try:
            if not self._answering:
                raise LinkError("is not connected")
            nodes = self._nodes
            for name, value in outputs.items():
                point = nodes[name].point
                wider = point.admitting(value, self._held.get(name), self._sent.get(name))
                if wider is not point:
                    nodes = nodes | {name: replace(nodes[name], point=wider)}
            writes = await plan(self._session, nodes, outputs, self._settings)
            self._sent.update(outputs)
            statuses = await self._session.write([write.item for write in writes])
        except LinkError as error:
            self._answering = False
            raise LinkError(f"{self._label} {error}") from None
        except DeviceError as error:
            self._doubt_nodes = True
            raise DeviceError(f"on {self._label}, {error}") from None
        refused = [
            f"{', '.join(str(node.point) for node in write.nodes)} with {status.name}"
            for write, status in zip(writes, statuses, strict=True)
            if not status.is_good()
        ]
        if refused:
            self._doubt_nodes = True
            raise DeviceError(f"{self._label} refused a write of {' and of '.join(refused)}")

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """A request for each value, since a server may apply one request's in any order."""
        refusals = []
        for name, value in outputs.items():
            try:
                await self.write({name: value})
            except LinkError:
                raise
            except DeviceError as error:
                refusals.append(str(error))
        if refusals:
            raise DeviceError("; ".join(refusals))

    async def survey(self) -> list[Finding]:
        """Read each node, with its type and access level."""
        try:
            await self._connected(None)
            return await diagnose(
                self._session, self._nodes, self._namespaces, self._settings, self._label
            )
        except LinkError as error:
            lost = Reading(math.nan, Quality.NO_LINK, f"{self._label} {error}")
            return [Finding(p.name, p.device, str(p.tag), math.nan, lost) for p in self._points]

    async def close(self) -> None:
        """Close the session. The next `read` opens a new one."""
        if self._connecting is not None:
            await end_within(self._connecting, 0)
        self._connecting, self._answering = None, False
        await self._session.close()

    async def _connected(self, seconds: float | None) -> bool:
        """Wait for a connection, and tell whether it is a new one."""
        clock = asyncio.get_running_loop().time
        if self._connecting is None:
            if self._session.is_open:
                return False
            if self._failures >= self._max_failures and clock() < self._failed_at + _RETRY_SECONDS:
                raise LinkError(self._failure)
            self._answering, self._connecting = False, asyncio.create_task(self._connect())
        if not (await asyncio.wait([self._connecting], timeout=seconds))[0]:
            raise LinkError(self._failure or f"has not let us connect within {seconds:g} s")
        self._failure, self._connecting = self._connecting.result(), None
        if self._failure:
            self._failures, self._failed_at = self._failures + 1, clock()
            raise LinkError(self._failure)
        self._failures = 0
        return True

    async def _connect(self) -> str:
        """Why it failed; empty if it did not."""
        try:
            await self._session.open()
            self._namespaces = await ask_about_server(self._session)
            await self._look_up(patient=True)
        except LinkError as error:
            await self._session.close()
            return str(error)
        return ""

    async def _look_up(self, patient: bool) -> None:
        indexes = [self._index_of(point.tag.namespace) for point in self._points]
        self._nodes = await look_up(self._session, self._points, indexes, patient)
        written = [node for node in self._nodes.values() if node.point.access is not Access.READ]
        self._doubt_nodes = any(obstacle(n, self._nodes.values(), self._settings) for n in written)

    def _index_of(self, namespace: int | str) -> int:
        if isinstance(namespace, int) and namespace < len(self._namespaces):
            namespace = self._uris.setdefault(namespace, self._namespaces[namespace])
        elif isinstance(namespace, int):
            namespace = self._uris.get(namespace, namespace)
        if not isinstance(namespace, str) or namespace not in self._namespaces:
            raise LinkError(f"has no namespace {namespace!r}, but only {self._namespaces!r:.500}")
        return self._namespaces.index(namespace)
