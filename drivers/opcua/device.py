"""One OPC UA server, behind the `Device` interface."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT, PERMIT, Access, Point
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.config.tables.tags import NodeTag
from mimoloop.deadlines import end_within, writes_end_at
from mimoloop.device import Quality, Reading, Sample, unanswered
from mimoloop.drivers.finding import Finding, lost
from mimoloop.drivers.link import LinkError, as_heartbeat, now
from mimoloop.drivers.opcua.credentials import Credentials
from mimoloop.drivers.opcua.diagnosis import diagnose
from mimoloop.drivers.opcua.nodes import Node, ask_about_server, look_up, require_running
from mimoloop.drivers.opcua.session import SERVER_STATE, Session
from mimoloop.drivers.opcua.status import in_words, name_of
from mimoloop.drivers.opcua.writes import obstacle, plan
from mimoloop.errors import DeviceError
from mimoloop.roles import Suffix

_NO_NAMESPACE = 0xFFFF  # an index at which a server knows no node
_RETRY_SECONDS = 1.0  # between handshakes that keep failing, each of which costs the PLC dearly
_LATE_SECONDS = 1.0  # for which a write may still be under way in a server that has answered it
_NEAR = 0.01  # of its range: an actuator that reads this near a value has been given it


class _Accepted(NamedTuple):
    """A value that the server has taken, and whether it has said that it will apply it later."""

    node: Node
    raw: object
    at: float
    later: bool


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
        own = [point.name for point in self._points if point.name == HEARTBEAT]  # for another run's
        self._read_names = sorted(own + read, key=PERMIT.__eq__)  # the permit last, as on Modbus
        self._sampled = read + [point.name for point in self._points if point.write_only]
        self._held: dict[str, Reading] = {}  # as last read
        self._sent: dict[str, float] = {}
        self._accepted: dict[str, _Accepted] = {}
        self._since_read: dict[str, _Accepted] = {}  # which a late server may not show yet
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
            stamped = any(node.needs_stamp for node in nodes)
            requests = [SERVER_STATE, *(node.request for node in nodes)]
            state, *answers = await self._session.read(requests, stamped=stamped)
            require_running(state)
        except LinkError as error:
            return unanswered(self._sampled, str(self._lost(error)))
        self._answering, self._since_read = True, {}
        readings = {}
        for node, answer in zip(nodes, answers, strict=True):
            readings[node.point.name] = node.interpret(answer, self._label)[1]
            if stamped and node.needs_stamp and answer.SourceTimestamp is not None:
                readings[node.point.name + Suffix.STAMP] = Reading(
                    answer.SourceTimestamp.timestamp()
                )
        if (heartbeat := readings.pop(HEARTBEAT, None)) and heartbeat.quality is Quality.GOOD:
            readings[HEARTBEAT] = as_heartbeat(heartbeat, self._nodes[HEARTBEAT].kind)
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
            under_way = self._under_way(outputs)
            writes = await plan(self._session, nodes, outputs, self._settings, under_way)
            if now() > writes_end_at.get():
                raise DeviceError("the write was not sent, as the permit had expired")
            self._sent.update(outputs)
            statuses = await self._session.write([write.item for write in writes])
        except LinkError as error:
            raise self._lost(error) from None
        except DeviceError as error:
            self._doubt_nodes = True
            raise DeviceError(f"on {self._label}, {error}") from None
        refused = []
        for (_, parts), status in zip(writes, statuses, strict=True):
            if status.is_good():
                later = name_of(status.value) == "GoodCompletesAsynchronously"
                taken = {n.point.name: _Accepted(n, raw, now(), later) for n, raw in parts}
                self._accepted |= taken
                self._since_read |= taken
            else:
                tags = ", ".join(str(node.point) for node, _ in parts)
                refused.append(f"{tags} with {in_words(status.value)}")
        if refused:
            self._doubt_nodes = True
            raise DeviceError(f"{self._label} refused a write of {' and of '.join(refused)}")

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """A request for each node, since a server may apply one request's items in any order.

        The elements of an array go together, at the turn of the first.
        """
        by_node: dict[object, list[str]] = {}
        for name in outputs:
            by_node.setdefault(name in self._nodes and self._nodes[name].node_id, []).append(name)
            self._accepted.pop(name, None)
        pending, refusals = list(by_node.values()), []
        while pending:
            names = pending.pop(0)
            try:
                await self.write({name: outputs[name] for name in names})
            except LinkError:
                raise
            except DeviceError as error:
                if len(names) == 1:
                    refusals.append(str(error))
                else:  # one value that is refused must not keep back the others
                    pending[:0] = [[name] for name in names if name not in self._accepted]
        if refusals := refusals + await self._not_applied(outputs):
            raise DeviceError("; ".join(refusals))

    async def survey(self) -> list[Finding]:
        """Read each node, with its type and access level, and close the session."""
        try:
            await self._connected(None)
            require_running(*await self._session.read([SERVER_STATE], patient=True))
            return await diagnose(
                self._session, self._nodes, self._namespaces, self._settings, self._label
            )
        except LinkError as error:
            return lost(self._points, f"{self._label} {error}")
        finally:
            await self.close()

    async def close(self) -> None:
        """Close the session. The next `read` opens a new one."""
        if self._connecting is not None:
            await end_within(self._connecting, 0)
        self._connecting, self._answering = None, False
        await self._session.close()

    def _lost(self, error: LinkError) -> LinkError:
        self._answering = False
        return LinkError(f"{self._label} {error}")

    def _under_way(self, outputs: Mapping[str, float]) -> list[tuple[Node, object]]:
        """What was written since the last read. With a permit, also what was just before that."""
        if any(self._nodes[name].point.signal is not None for name in outputs):
            lately = now() - _LATE_SECONDS
            self._since_read |= {name: x for name, x in self._accepted.items() if x.at > lately}
        return [(each.node, each.raw) for each in self._since_read.values()]

    async def _not_applied(self, outputs: Mapping[str, float]) -> list[str]:
        """Wait for the actuators that the server has only promised to set, and name the rest."""
        promised = (self._accepted[name] for name in outputs if name in self._accepted)
        nodes = [
            each.node for each in promised if each.later and each.node.point.access is Access.BOTH
        ]
        end = now() + self._timeout
        while nodes:
            try:
                answers = await self._session.read([node.request for node in nodes])
            except LinkError as error:
                raise self._lost(error) from None
            nodes = [
                node
                for node, answer in zip(nodes, answers, strict=True)
                if not _shows(node, node.interpret(answer, "")[1], outputs[node.point.name])
            ]
            if now() > end:
                break
            await asyncio.sleep(min(self._timeout / 10, 0.05) * bool(nodes))
        late = f"but has not applied it within {self._timeout:g} s"
        return [f"{self._label} has taken a write of {node.point}, {late}" for node in nodes]

    async def _connected(self, seconds: float | None) -> bool:
        """Wait for a connection, and tell whether it is a new one."""
        if self._connecting is None:
            if self._session.is_open:
                return False
            if self._failures >= self._max_failures and now() < self._failed_at + _RETRY_SECONDS:
                raise LinkError(self._failure)
            self._answering, self._connecting = False, asyncio.create_task(self._connect())
        if not (await asyncio.wait([self._connecting], timeout=seconds))[0]:
            raise LinkError(self._failure or f"has not let us connect within {seconds:g} s")
        self._failure, self._connecting = self._connecting.result(), None
        if self._failure:
            self._failures, self._failed_at = self._failures + 1, now()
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
        indexes = [self._index_of(point) for point in self._points]
        self._nodes = await look_up(self._session, self._points, indexes, patient)
        written = [node for node in self._nodes.values() if node.point.access is not Access.READ]
        self._doubt_nodes = any(obstacle(n, self._nodes.values(), self._settings) for n in written)

    def _index_of(self, point: Point[NodeTag]) -> int:
        namespace = point.tag.namespace
        if isinstance(namespace, int) and namespace < len(self._namespaces):
            namespace = self._uris.setdefault(namespace, self._namespaces[namespace])
        elif isinstance(namespace, int):
            namespace = self._uris.get(namespace, namespace)
        if not isinstance(namespace, str) or namespace not in self._namespaces:
            if point.of_a_disturbance:  # which must not take the other tags along
                return _NO_NAMESPACE
            raise LinkError(f"has no namespace {namespace!r}, but only {self._namespaces!r:.500}")
        return self._namespaces.index(namespace)


def _shows(node: Node, reading: Reading, value: float) -> bool:
    """One that is forced never will, and has its own alarm."""
    signal = cast(Actuator, node.point.signal)
    near = (signal.tag_tolerance or _NEAR * (signal.span or signal.scale)) + reading.resolution
    return reading.quality is Quality.FORCED or abs(reading.value - value) <= near
