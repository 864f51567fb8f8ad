"""One Modbus unit, behind the `Device` interface."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

from mimoloop.config.loop import Loop, has_only_disturbances, on_the_line_of, pause_seconds
from mimoloop.config.points import HEARTBEAT, PERMIT, Access, Point
from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.config.tables.tags import ModbusTag
from mimoloop.device import Probing, Quality, Reading, Sample, unanswered
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.heartbeat import HeartbeatReader
from mimoloop.drivers.modbus.line import Line
from mimoloop.drivers.modbus.requests import REFUSED, Request, read_of, write_of
from mimoloop.drivers.modbus.rtu import RtuLine
from mimoloop.drivers.modbus.spans import ONE_TAG_EACH, Span, limits_of, merge
from mimoloop.drivers.modbus.tcp import TcpLine
from mimoloop.errors import DeviceError
from mimoloop.registers import encode
from mimoloop.roles import Role
from mimoloop.runtime.non_critical_device import longest_wait_seconds

_EXCEPTIONS = {
    1: "illegal function; if it knows only functions 5 and 6, set single_writes",
    2: "illegal data address; addresses count from 0, so a manual's 40001 is holding 0",
    3: "illegal data value; if the request is too long for it, set max_registers",
    4: "device failure",
    5: "acknowledge",
    6: "device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "no answer behind the gateway; check `unit`",
}
_GATEWAY_EXCEPTIONS = (10, 11)

_log = logging.getLogger(__name__)


def modbus_devices(loop: Loop, names: Sequence[str]) -> dict[str, "ModbusDevice"]:
    """These devices of the loop, with one line for the units that share an address or a port."""
    lines: dict[str, Line] = {}
    devices = {}
    for name in names:
        own = cast(ModbusSettings, loop.devices[name])
        if own.line not in lines:
            lines[own.line] = (RtuLine if own.rtu else TcpLine)(loop, name)
        points = cast(list[Point[ModbusTag]], loop.require_tags()[name])
        devices[name] = ModbusDevice(f"device {name} ({own})", own, points, lines[own.line])
    return devices


def warn_of_long_pauses(loop: Loop, names: Sequence[str]) -> None:
    """Each request of a cycle waits for its line's `pause`, and together they may not fit."""
    period = loop.seconds(loop.sample_time)
    for name in names:
        if (pause := pause_seconds(loop, name)) and name == next(iter(on_the_line_of(loop, name))):
            units = modbus_devices(loop, list(on_the_line_of(loop, name))).values()
            if (count := sum(unit.requests_in_a_cycle for unit in units)) * pause >= period:
                _log.warning(
                    "on the line of device %s, %d requests with a pause of %g s each take longer "
                    "than the sample time of %g s. Give the tags neighbouring addresses, shorten "
                    "`pause`, or tune for a longer sample_time.",
                    *(name, count, pause, period),
                )


def warn_of_slow_meters(loop: Loop, names: Sequence[str]) -> None:
    """A unit that has only disturbances still takes its time-outs on the line that it shares."""
    most = longest_wait_seconds(loop)
    for name in filter(partial(has_only_disturbances, loop), names):
        if len(on_the_line_of(loop, name)) > 1 and loop.timeout_seconds(name) > most:
            _log.warning(
                "if device %s falls silent, each try makes a bad cycle for the others on its "
                "line. Give it a `timeout` of at most %g s.",
                *(name, most),
            )


class ModbusDevice(Probing):
    """Neighbouring tags share a request."""

    def __init__(
        self,
        label: str,
        settings: ModbusSettings,
        points: Sequence[Point[ModbusTag]],
        line: Line,
    ) -> None:
        self._label, self._settings, self._line = label, settings, line
        self.points, self._points = points, {point.name: point for point in points}
        self._read_limits, self._write_limits = limits_of(settings)
        read = [point for point in points if point.access is not Access.WRITE]
        # A unit that is only written is read too if it allows that, to show that it is there.
        read = read or [point for point in points if not point.write_only][:1]
        self._read_names = [point.name for point in points if point in read or point.write_only]
        # The permit comes last, so that it is the newest answer and no later failure can lose it.
        spans = merge(read, self._read_limits, settings.max_gap)
        self.reads = sorted(spans, key=lambda span: PERMIT in (p.name for p in span.points))
        self._requests = list(map(read_of, self.reads))
        self._formats = {point.name: (point, point.tag.kind, point.tag.order) for point in points}
        self._writes: dict[tuple[tuple[str, ...], bool], list[Span]] = {}
        own = self._points.get(HEARTBEAT)
        self._heartbeat = None if own is None or own in read else HeartbeatReader(own)
        self._held: dict[str, Reading] = {}  # as last read
        self._sent: dict[str, float] = {}

    @property
    def requests_in_a_cycle(self) -> int:
        """The reads, the move and the heartbeat."""
        written = [point for point in self.points if point.access is not Access.READ]
        groups = ([p for p in written if (p.signal is None) == kind] for kind in (False, True))
        return len(self.reads) + sum(len(merge(group, self._write_limits)) for group in groups)

    async def read(self) -> Sample:
        """Read every tag, connecting first if need be."""
        return await self._read(self._requests)

    async def probe(self) -> Sample:
        """Connect if need be, and read just the permit, or else one actuator."""
        actuators = [point for point in self._points.values() if point.access is Access.BOTH]
        chosen = [self._points[PERMIT]] if PERMIT in self._points else actuators[:1]
        return await self._read(list(map(read_of, merge(chosen, ONE_TAG_EACH))))

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Write neighbouring tags in one request, and stop at the first failure."""
        words = self._encode(outputs)
        for span in self._spans_of(outputs, keep_order=False):
            await self._write_span(span, words)

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """Write in the order given. One tag that is refused does not keep back the others."""
        words, refusals = self._encode(outputs), []
        pending = list(self._spans_of(outputs, keep_order=True))
        while pending:
            span = pending.pop(0)
            try:
                await self._write_span(span, words)
            except LinkError:
                raise
            except DeviceError as error:
                if len(span.points) == 1:
                    refusals.append(str(error))
                else:
                    pending[:0] = merge(span.points, ONE_TAG_EACH)
        if refusals:
            raise DeviceError("; ".join(refusals))

    async def open(self) -> None:
        """Connect without a request, as a unit that is only written needs."""
        try:
            await self._line.open(self._settings.unit)
        except LinkError as error:
            raise type(error)(f"{self._label} {error}") from None

    async def fetch(self, span: Span) -> Sequence[int]:
        """Its registers or bits, or a `DeviceError`."""
        return (request := read_of(span)).values(await self._ask(request))

    async def close(self) -> None:
        """Close the connection. The next `read` opens a new one."""
        self._line.close()

    async def _read(self, requests: Sequence[Request]) -> Sample:
        readings: dict[str, Reading] = {}
        reconnected = self._settings.unit not in self._line.answering
        heartbeat, whole = self._heartbeat, requests is self._requests
        try:
            if heartbeat is not None:
                read = heartbeat.read if whole else heartbeat.read_after_a_pause
                readings |= await read(self._read_span)
            if not requests:
                await self.open()
            for request in requests:
                readings |= await self._read_span(request)
        except LinkError as error:
            failed = unanswered(self._read_names, str(error))
            own = {name: reading for name, reading in readings.items() if name == HEARTBEAT}
            return failed._replace(readings={**own, **failed.readings})
        if whole and heartbeat is not None:
            heartbeat.compare_with(readings)
        self._held = readings if whole else self._held
        return Sample(readings, reconnected)

    async def _read_span(self, request: Request) -> dict[str, Reading]:
        span = request.span
        try:
            words = request.values(await self._ask(request))
        except LinkError:
            raise
        except DeviceError as error:
            # A tag that is refused, and that the loop can do without, must not take others along.
            spare = (Role.READBACK, Role.FLAG, Role.WORKING)
            alone = [p for p in span.points if p.role in spare or p.of_a_disturbance]
            if alone and len(span.points) > 1:
                others = merge((p for p in span.points if p not in alone), self._read_limits)
                parts = map(read_of, [*merge(alone, ONE_TAG_EACH), *others])
                return {n: r for part in parts for n, r in (await self._read_span(part)).items()}
            return {point.name: Reading(math.nan, Quality.BAD, str(error)) for point in span.points}
        return span.readings(words)

    def _spans_of(self, outputs: Mapping[str, float], keep_order: bool) -> list[Span]:
        if (key := (tuple(outputs), keep_order)) not in self._writes:
            points = map(self._points.__getitem__, outputs)
            self._writes[key] = merge(points, self._write_limits, 0, keep_order)
        return self._writes[key]

    def _encode(self, outputs: Mapping[str, float]) -> dict[str, tuple[int, ...]]:
        """All values at once, so that one bad value stops the whole move."""
        words = {}
        for name, value in outputs.items():
            point, kind, order = self._formats[name]
            if not point.limits[0] <= value <= point.limits[1]:
                point = point.admitting(value, self._held.get(name), self._sent.get(name))
            words[name] = encode(point.raw_value(value, kind), kind, order)
        self._sent.update(outputs)
        if self._heartbeat is not None and HEARTBEAT in outputs:
            self._heartbeat.written = True
        return words

    async def _write_span(self, span: Span, by_name: Mapping[str, tuple[int, ...]]) -> None:
        words = [word for point in span.points for word in by_name[point.name]]
        await self._ask(write_of(span, words, self._settings.single_writes))

    async def _ask(self, request: Request) -> bytes:
        try:
            reply = await self._line.ask(self._settings.unit, request)
        except LinkError as error:
            raise type(error)(f"{self._label} {error}") from None
        if not reply[0] & REFUSED:
            return reply
        code = reply[1]
        meaning = _EXCEPTIONS.get(code, "not a standard code")
        failure = LinkError if code in _GATEWAY_EXCEPTIONS else DeviceError
        raise failure(f"{self._label} refused {request} with exception {code} ({meaning})")
