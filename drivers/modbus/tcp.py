"""Modbus TCP: a connection for each unit, closed at any doubt about a reply."""

import asyncio
from collections.abc import Callable

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.pdu import ModbusPDU

from mimoloop.config.tables.devices import ModbusSettings
from mimoloop.deadlines import Deadline
from mimoloop.drivers.link import LinkError, discard_unsent


class TcpLine:
    """Some devices number every reply 0, so only a new connection is free of late ones."""

    def __init__(self, settings: ModbusSettings, timeout: float) -> None:
        self._settings, self._timeout, self._deadline = settings, timeout, Deadline()
        self._client: AsyncModbusTcpClient | None = None

    def ready(self, unit: int) -> bool:
        """Whether a request may go out without `open`."""
        return self._client is not None and self._client.connected

    async def open(self, unit: int) -> None:
        """Connect anew."""
        self.close()
        host, port = self._settings.host, self._settings.port
        self._client = AsyncModbusTcpClient(
            host, port=port, timeout=self._timeout, retries=0, reconnect_delay=0
        )
        if not await self._client.connect():
            raise LinkError("accepts no connection")

    async def ask(self, request: ModbusPDU, fits: Callable[[ModbusPDU], bool]) -> ModbusPDU:
        """Send the request once, and return a reply that fits it."""
        client = self._client
        if client is None or not client.connected:
            raise LinkError("is not connected for")
        # This is the client's `execute` without its lock and retries, which slow every cycle.
        # pymodbus still passes on only a reply with this unit, function and transaction number.
        link = client.ctx
        request.transaction_id, link.recv_buffer = link.getNextTID(), b""
        link.response_future = asyncio.Future()
        try:
            with self._deadline.within(self._timeout):
                link.pdu_send(request)
                reply: ModbusPDU = await link.response_future
        except OSError:  # which a time-out is too
            silent = f"gave no answer within {self._timeout:g} s to"
            failure = silent if client.connected else "lost its connection during"
        except asyncio.CancelledError:
            self._reset()
            raise
        else:
            if fits(reply):
                return reply
            failure = "gave a reply that does not fit"
        self._reset()
        raise LinkError(failure)

    def close(self) -> None:
        """Close the connection."""
        self._deadline.close()
        if self._client is not None:
            self._client.close()
        self._client = None

    def _reset(self) -> None:
        if self._client is not None:
            discard_unsent(self._client.ctx.transport)
        self.close()
