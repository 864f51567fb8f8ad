"""One Modbus unit, behind the `Device` interface."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers

from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT, Access, Point
from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.config.tables.tags import BIT_TABLES, ModbusTag
from mimoloop.device import Probing, Quality, Reading, Sample, unanswered
from mimoloop.drivers.finding import Finding
from mimoloop.drivers.link import LinkError
from mimoloop.drivers.modbus.diagnosis import diagnose
from mimoloop.drivers.modbus.rtu import RtuLine
from mimoloop.drivers.modbus.spans import ONE_TAG_EACH, READ_LIMITS, WRITE_LIMITS, Span, merge
from mimoloop.drivers.modbus.tcp import TcpLine
from mimoloop.errors import DeviceError
from mimoloop.registers import encode

_READS: dict[str, type[ModbusPDU]] = {
    "coil": bits.ReadCoilsRequest,
    "discrete": bits.ReadDiscreteInputsRequest,
    "holding": registers.ReadHoldingRegistersRequest,
    "input": registers.ReadInputRegistersRequest,
}
_EXCEPTIONS = {
    1: "illegal function; if it knows only functions 5 and 6, set single_writes",
    2: "illegal data address; addresses count from 0, so a manual's 40001 is holding 0",
    3: "illegal data value",
    4: "device failure",
    5: "acknowledge",
    6: "device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "no answer behind the gateway; check `unit`",
}
_GATEWAY_EXCEPTIONS = (10, 11)


def modbus_devices(loop: Loop, names: Sequence[str]) -> dict[str, "ModbusDevice"]:
    """These devices of the loop, with one line for the RTU units that share a port."""
    settings = {name: cast(ModbusSettings, loop.devices[name]) for name in names}
    shared: dict[str, RtuLine] = {}
    devices = {}
    for name, own in settings.items():
        if own.rtu and own.line not in shared:
            sharing = [other for other in names if settings[other].line == own.line]
            timeout = max(map(loop.timeout_seconds, sharing))
            shared[own.line] = RtuLine([settings[n] for n in sharing], timeout, loop.max_bad_cycles)
        line = shared[own.line] if own.rtu else TcpLine(own, loop.timeout_seconds(name))
        points = cast(list[Point[ModbusTag]], loop.require_tags()[name])
        devices[name] = ModbusDevice(f"device {name} ({own})", own, points, line)
    return devices


class ModbusDevice(Probing):
    """Neighbouring tags share a request."""

    def __init__(
        self,
        label: str,
        settings: ModbusSettings,
        points: Sequence[Point[ModbusTag]],
        line: TcpLine | RtuLine,
    ) -> None:
        self._label, self._settings, self._line = label, settings, line
        self._points = {point.name: point for point in points}
        read = [point for point in points if point.access is not Access.WRITE]
        # A unit that is only written is read too if it allows that, to show that it is there.
        read = read or [point for point in points if not point.write_only][:1]
        self._read_names = [point.name for point in points if point in read or point.write_only]
        # The permit comes last, so that it is the newest answer and no later failure can lose it.
        spans = merge(read, READ_LIMITS, settings.max_gap)
        self._reads = sorted(spans, key=lambda span: PERMIT in (p.name for p in span.points))
        self._formats = {point.name: (point, point.tag.kind, point.tag.order) for point in points}
        self._writes: dict[tuple[tuple[str, ...], bool], list[Span]] = {}
        self._held: dict[str, Reading] = {}  # as last read
        self._sent: dict[str, float] = {}

    async def read(self) -> Sample:
        """Read every tag, connecting first if need be."""
        return await self._read(self._reads)

    async def probe(self) -> Sample:
        """Connect if need be, and read just the permit, or else one actuator."""
        actuators = [point for point in self._points.values() if point.access is Access.BOTH]
        chosen = [self._points[PERMIT]] if PERMIT in self._points else actuators[:1]
        return await self._read(merge(chosen, ONE_TAG_EACH))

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

    async def survey(self) -> list[Finding]:
        """Read each tag by itself, and its neighbours where it looks wrong."""
        as_in_a_run = await self.read()
        return await diagnose(list(self._points.values()), as_in_a_run, self._fetch_anew)

    async def close(self) -> None:
        """Close the connection. The next `read` opens a new one."""
        self._line.close()

    async def _read(self, spans: Sequence[Span]) -> Sample:
        readings: dict[str, Reading] = {}
        try:
            reconnected = await self._open()
            for span in spans:
                readings |= await self._read_span(span)
        except LinkError as error:
            return unanswered(self._read_names, str(error))
        self._held = readings if spans is self._reads else self._held
        return Sample(readings, reconnected)

    async def _open(self) -> bool:
        """Whether the line had to be opened."""
        if self._line.ready(self._settings.unit):
            return False
        try:
            await self._line.open(self._settings.unit)
        except LinkError as error:
            raise LinkError(f"{self._label} {error}") from None
        return True

    async def _fetch_anew(self, span: Span) -> Sequence[int]:
        await self._open()
        return await self._fetch(span)

    async def _fetch(self, span: Span) -> Sequence[int]:
        request = _READS[span.table](address=span.address, count=span.count)
        if span.table in BIT_TABLES:
            padded = 8 * math.ceil(span.count / 8)
            return (await self._ask(request, span, lambda reply: len(reply.bits) == padded)).bits
        reply = await self._ask(request, span, lambda reply: len(reply.registers) == span.count)
        return reply.registers

    async def _read_span(self, span: Span) -> dict[str, Reading]:
        try:
            words = await self._fetch(span)
        except LinkError:
            raise
        except DeviceError as error:
            # A read-back that is refused must not take the tags beside it along.
            others = [point for point in span.points if point.key[-1] != "readback"]
            if 1 < len(span.points) > len(others):
                readbacks = merge((p for p in span.points if p not in others), ONE_TAG_EACH)
                parts = [*readbacks, *merge(others, READ_LIMITS)]
                return {n: r for part in parts for n, r in (await self._read_span(part)).items()}
            return {point.name: Reading(math.nan, Quality.BAD, str(error)) for point in span.points}
        return span.readings(words)

    def _spans_of(self, outputs: Mapping[str, float], keep_order: bool) -> list[Span]:
        if (key := (tuple(outputs), keep_order)) not in self._writes:
            limits = ONE_TAG_EACH if self._settings.single_writes else WRITE_LIMITS
            self._writes[key] = merge(map(self._points.__getitem__, outputs), limits, 0, keep_order)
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
        return words

    async def _write_span(self, span: Span, by_name: Mapping[str, tuple[int, ...]]) -> None:
        words = [word for point in span.points for word in by_name[point.name]]
        single, flags = self._settings.single_writes, [bool(word) for word in words]
        request: ModbusPDU
        if span.table == "coil":
            coils = bits.WriteSingleCoilRequest if single else bits.WriteMultipleCoilsRequest
            request = coils(address=span.address, bits=flags)
        elif single:
            request = registers.WriteSingleRegisterRequest(address=span.address, registers=words)
        else:
            request = registers.WriteMultipleRegistersRequest(address=span.address, registers=words)
        # Every reply to a write repeats four bytes: the address, and the count or the one value.
        await self._ask(request, span, lambda reply: reply.x_encode() == request.x_encode()[:4])

    async def _ask(
        self, request: ModbusPDU, span: Span, fits: Callable[[ModbusPDU], bool]
    ) -> ModbusPDU:
        request.dev_id = self._settings.unit
        what = "a read" if request.function_code <= 4 else "a write"
        try:
            reply = await self._line.ask(request, lambda reply: reply.isError() or fits(reply))
        except LinkError as error:
            raise LinkError(f"{self._label} {error} {what} of {span}") from None
        if not reply.isError():
            return reply
        code = reply.exception_code
        meaning = _EXCEPTIONS.get(code, "not a standard code")
        failure = LinkError if code in _GATEWAY_EXCEPTIONS else DeviceError
        raise failure(f"{self._label} refused {what} of {span} with exception {code} ({meaning})")
