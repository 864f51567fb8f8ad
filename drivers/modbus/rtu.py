"""Modbus RTU: one line, serial or through a gateway, on which several units take turns.

A reply names its unit but not its request. So a late one would pass for the next, and every reply
after it would be one behind. A unit that has failed is therefore in doubt until

1. the line has been silent for one time-out, and
2. the unit has answered a read, and no second frame has followed within another time-out.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Sequence

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.drivers.link import LinkError, discard_unsent

_BITS_PER_BYTE = 11
_ENVELOPE_BYTES = 17  # of a request and its reply together, without the registers
_SHORTEST_FRAME_BYTES = 5
_LONGEST_REPLY_BYTES = 256
_REST = 4  # time-outs between the reads of a unit that stays silent, so that it frees the line


class RtuLine:
    """`max_failures` is how often in a row a unit may fail before it is asked less often."""

    def __init__(self, units: Sequence[ModbusSettings], timeout: float, max_failures: int) -> None:
        self._settings, self._timeout, self._max_failures = units[0], timeout, max_failures
        self._units = {settings.unit for settings in units}
        self._serial = self._settings.scheme == "serial"
        self._byte_seconds = _BITS_PER_BYTE / self._settings.baud if self._serial else 0.0
        self._client: AsyncModbusSerialClient | AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()
        self._exchanges: set[asyncio.Task[ModbusPDU]] = set()
        self._opened: set[int] = set()  # the units that have been read over this connection
        self._failures: Counter[int] = Counter()  # in a row, of each unit in doubt
        self._last_failure: dict[int, tuple[float, str]] = {}  # when, and how
        self._heard_at, self._heard_bytes = -math.inf, 0  # the last byte; since the last request

    def ready(self, unit: int) -> bool:
        """Whether a request may go out without `open`."""
        return self._connected and unit in self._opened and unit not in self._failures

    async def open(self, unit: int) -> None:
        """Open the line if it is closed, and let a unit in doubt finish what it has to say."""
        if unit in self._failures:
            failed_at, failure = self._last_failure[unit]
            resting = self._failures[unit] >= self._max_failures and len(self._units) > 1
            if resting and _now() < failed_at + _REST * self._timeout:
                raise LinkError(f"{failure} its last request")
        async with self._turn:
            if not self._connected:
                await self._connect()
        if unit in self._failures:
            await asyncio.sleep(self._last_failure[unit][0] + self._timeout - _now())
        self._opened.add(unit)

    async def ask(self, request: ModbusPDU, fits: Callable[[ModbusPDU], bool]) -> ModbusPDU:
        """Send the request once, and return a reply that fits it."""
        await self._turn.acquire()
        # A cancelled caller leaves the exchange to end, so that the next one finds the line free.
        exchange = asyncio.create_task(self._exchange(request, fits))
        self._exchanges.add(exchange)
        exchange.add_done_callback(self._finished)
        return await asyncio.shield(exchange)

    def close(self) -> None:
        """Close the port or the connection."""
        for exchange in self._exchanges:
            exchange.cancel()
        self._disconnect()

    @property
    def _connected(self) -> bool:
        return self._client is not None and self._client.connected

    def _finished(self, exchange: asyncio.Task[ModbusPDU]) -> None:
        self._exchanges.discard(exchange)
        self._turn.release()
        if not exchange.cancelled():
            exchange.exception()  # which nobody else may be left to look at

    def _disconnect(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None
        self._opened.clear()

    async def _connect(self) -> None:
        self._disconnect()
        settings = self._settings
        if self._serial:
            client: AsyncModbusSerialClient | AsyncModbusTcpClient = AsyncModbusSerialClient(
                settings.line,
                baudrate=settings.baud,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=self._timeout,
                retries=0,
                reconnect_delay=0,
                trace_packet=self._listen,
            )
        else:
            client = AsyncModbusTcpClient(
                settings.host,
                port=settings.port,
                framer=FramerType.RTU,
                timeout=self._timeout,
                retries=0,
                reconnect_delay=0,
                trace_packet=self._listen,
            )
        self._client = client
        try:
            opened = await client.connect()
        except Exception as error:  # termios has an error of its own, which is no OSError
            raise LinkError(f"refuses this baud rate, parity or stop_bits: {error}") from None
        if not opened:
            unopened = "cannot be opened: the port is missing, in use, or not open to this user"
            raise LinkError(unopened if self._serial else "accepts no connection")

    def _listen(self, sending: bool, data: bytes) -> bytes:
        if sending:
            self._heard_bytes = 0
        elif self._client is not None:
            self._heard_at = _now()
            self._heard_bytes = max(self._heard_bytes, len(data))  # `data` is all that is unread
        return data

    async def _exchange(self, request: ModbusPDU, fits: Callable[[ModbusPDU], bool]) -> ModbusPDU:
        client, unit = self._client, request.dev_id
        await self._silence()
        if client is None or not client.connected or unit not in self._opened:
            raise LinkError("is not connected for")
        transit = _ENVELOPE_BYTES + 2 * request.count  # a read's reply, or a write's request
        client.ctx.comm_params.timeout_connect = self._timeout + transit * self._byte_seconds
        try:
            reply: ModbusPDU = await client.execute(False, request)
        except (ModbusException, OSError):
            how = "only a garbled answer" if self._heard_bytes else "no answer"
            silent = f"gave {how} within {self._timeout:g} s to"
            failure = silent if client.connected else "lost its connection during"
        else:
            if not fits(reply):
                failure = "gave a reply that does not fit"
            elif unit in self._failures and await self._another_follows(client):
                failure = "sent a late reply to an earlier request, in answer to"
            else:
                self._failures.pop(unit, None)
                return reply
        self._failures[unit] += 1
        self._last_failure[unit] = (_now(), failure)
        self._opened.discard(unit)
        if not self._serial and self._units <= self._failures.keys():  # the gateway may be gone
            discard_unsent(client.ctx.transport)
            self._disconnect()
        raise LinkError(failure)

    async def _silence(self) -> None:
        """Frames are at least 3.5 characters apart. A line that never falls silent times out."""
        gap = max(3.5 * self._byte_seconds, 0.00175) if self._serial else 0.0
        deadline = _now() + _LONGEST_REPLY_BYTES * self._byte_seconds
        while (wait := self._heard_at + gap - _now()) > 0:
            await asyncio.sleep(wait)
            if _now() > deadline:
                return

    async def _another_follows(
        self, client: AsyncModbusSerialClient | AsyncModbusTcpClient
    ) -> bool:
        self._heard_bytes = len(client.ctx.recv_buffer)
        await asyncio.sleep(self._timeout)
        return self._heard_bytes >= _SHORTEST_FRAME_BYTES


def _now() -> float:
    return asyncio.get_running_loop().time()
