"""A Modbus TCP device, on pymodbus.

pymodbus's own retries and reconnection are off, since they replay old commands. Instead:

- Only `read` opens a connection, so a write never reaches a device that was not just read.
- Any doubt about a reply closes the connection, so a late reply never answers the next request.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping

import numpy as np
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from mimoloop.device import Quality, Reading, Sample
from mimoloop.drivers.spans import MAX_READ_REGISTERS, MAX_WRITE_REGISTERS, Span, merge
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop
from mimoloop.registers import decode, encode

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address; addresses count from 0, so a manual's 40001 is holding 0",
    3: "illegal data value",
    4: "device failure",
    5: "acknowledge",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no answer behind the gateway; check `unit`",
}
_GATEWAY_EXCEPTIONS = (10, 11)


class _LinkError(DeviceError):
    """The device did not answer, as opposed to refusing."""


class ModbusDevice:
    """The loop's device, behind the `Device` interface."""

    def __init__(self, loop: Loop) -> None:
        name, self._settings, self._tags = loop.require_tags()
        self._label = f"device {name} ({self._settings.url}, unit {self._settings.unit})"
        self._actuators = {actuator.name: actuator for actuator in loop.actuators}
        self._reads = merge(self._tags, MAX_READ_REGISTERS)
        self._timeout = min(max(loop.seconds(loop.sample_time), 0.25), 1.0)
        if self._settings.timeout is not None:
            self._timeout = loop.seconds(self._settings.timeout)
        self._client: AsyncModbusTcpClient | None = None

    async def read(self) -> Sample:
        """Read every tag, connecting first if need be."""
        readings: dict[str, Reading] = {}
        reconnected = self._client is None or not self._client.connected
        try:
            if reconnected:
                await self._connect()
            for span in self._reads:
                readings |= await self._read_span(span)
        except _LinkError as error:
            readings = dict.fromkeys(self._tags, Reading(math.nan, Quality.NO_LINK, str(error)))
        return Sample(readings, reconnected)

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Write neighbouring registers in one request, and stop at the first failure."""
        registers = self._encode(outputs)
        for span in merge({name: self._tags[name] for name in outputs}, MAX_WRITE_REGISTERS):
            await self._write_span(span, registers)

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """Write in the order given. One tag that is refused does not keep back the others."""
        registers, tags = self._encode(outputs), {name: self._tags[name] for name in outputs}
        pending, refusals = merge(tags, MAX_WRITE_REGISTERS, keep_order=True), []
        while pending:
            span = pending.pop(0)
            try:
                await self._write_span(span, registers)
            except _LinkError:
                raise
            except DeviceError as error:
                if len(span.tags) == 1:
                    refusals.append(str(error))
                else:
                    pending[:0] = merge(span.tags, limit=0)
        if refusals:
            raise DeviceError("; ".join(refusals))

    async def close(self) -> None:
        """Close the connection. The next `read` opens a new one."""
        self._drop()

    def _drop(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None

    async def _connect(self) -> None:
        self._drop()
        self._client = AsyncModbusTcpClient(
            self._settings.host,
            port=self._settings.port,
            timeout=self._timeout,
            retries=0,
            reconnect_delay=0,
        )
        if not await self._client.connect():
            raise _LinkError(f"{self._label} accepts no connection")

    async def _read_span(self, span: Span) -> dict[str, Reading]:
        count, unit = span.end - span.address, self._settings.unit

        def send(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            holding = span.table == "holding"
            read = client.read_holding_registers if holding else client.read_input_registers
            return read(span.address, count=count, device_id=unit)

        try:
            reply = await self._request(
                f"a read of {span}", send, lambda reply: len(reply.registers) == count
            )
        except _LinkError:
            raise
        except DeviceError as error:
            return dict.fromkeys(span.tags, Reading(math.nan, Quality.BAD, str(error)))
        readings = {}
        for name, tag in span.tags.items():
            words = reply.registers[tag.address - span.address : tag.end - span.address]
            readings[name] = Reading(value := decode(words, tag.order))
            if not math.isfinite(value):
                cause = f"{self._label} gave {value} for {name} ({tag})"
                readings[name] = Reading(value, Quality.BAD, cause)
        return readings

    async def _write_span(self, span: Span, registers: Mapping[str, tuple[int, ...]]) -> None:
        words = [word for name in span.tags for word in registers[name]]
        await self._request(
            f"a write of {span}",
            lambda client: client.write_registers(
                span.address, words, device_id=self._settings.unit
            ),
            lambda reply: (reply.address, reply.count) == (span.address, len(words)),
        )

    async def _request(
        self,
        what: str,
        send: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]],
        fits: Callable[[ModbusPDU], bool],
    ) -> ModbusPDU:
        client = self._client
        if client is None or not client.connected:
            raise _LinkError(f"{self._label} is not connected")
        try:
            async with asyncio.timeout(self._timeout):
                reply = await send(client)
        except (TimeoutError, ModbusException, OSError):
            how = f"gave no answer within {self._timeout:g} s to"
            how = how if client.connected else "lost its connection during"
            self._drop()
            raise _LinkError(f"{self._label} {how} {what}") from None
        except asyncio.CancelledError:
            self._drop()
            raise
        if reply.isError():
            code = reply.exception_code
            error = _LinkError if code in _GATEWAY_EXCEPTIONS else DeviceError
            meaning = _EXCEPTIONS.get(code, "not a standard code")
            raise error(f"{self._label} refused {what} with exception {code} ({meaning})")
        if not fits(reply):
            self._drop()
            raise _LinkError(f"{self._label} gave a reply that does not fit {what}")
        return reply

    def _encode(self, outputs: Mapping[str, float]) -> dict[str, tuple[int, ...]]:
        """All values at once, so that one bad value stops the whole move."""
        registers = {}
        for name, value in outputs.items():
            actuator = self._actuators[name]
            if not (abs(value) <= float(np.finfo(np.float32).max) and actuator.admits(value)):
                raise DeviceError(f"{name} = {value:g} is beyond its limits, and was not sent")
            single = np.float32(value)
            if not actuator.admits(float(single)):  # rounding must not carry it past a limit
                single = np.nextafter(
                    single, np.float32(np.inf if float(single) < value else -np.inf)
                )
            registers[name] = encode(float(single), self._tags[name].order)
        return registers
