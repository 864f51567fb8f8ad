"""Modbus RTU, on a serial line or through a gateway.

A reply names its unit but not its request. So a late one would pass for the next, and every reply
after it would be one behind. A unit that has failed is therefore in doubt until

1. one time-out has passed, and
2. the unit has answered a read, and no second frame has followed within another time-out. For a
   unit that is never read, a write takes the read's place.

A reply is looked for anywhere in what has come, so stray bytes before it do no harm.
"""

import asyncio

from pymodbus.framer import FramerRTU

from mimoloop.config.loop import Loop
from mimoloop.drivers.link import now
from mimoloop.drivers.modbus.line import (
    MISFIT,
    Exchange,
    Line,
    ReplyError,
    under_another_unit,
)
from mimoloop.drivers.modbus.requests import REFUSED

_SHORTEST_FRAME_BYTES = 5


class RtuLine(Line):
    """Every unit gets the line's longest `timeout`, as a late reply would garble the next."""

    def __init__(self, loop: Loop, name: str) -> None:
        super().__init__(loop, name)
        self._timeout = max(self._timeouts.values())
        self._timeouts = dict.fromkeys(self._timeouts, self._timeout)
        self._in_doubt: dict[int, float] = {}  # since when
        self._after_reply = 0  # how many bytes came behind the reply that was last found

    def _framed(self, unit: int, pdu: bytes) -> bytes:
        frame = bytes([unit]) + pdu
        return frame + FramerRTU.compute_CRC(frame).to_bytes(2)

    def _find(self, exchange: Exchange, data: bytes) -> bytes | None:
        request, unit = exchange.request, bytes([exchange.unit])
        refusal = bytes([request.pdu[0] | REFUSED])
        found = []
        for head, size in ((request.reply_start, request.reply_size), (refusal, 2)):
            start = -1
            while (start := data.find(unit + head, start + 1)) >= 0:
                if len(frame := data[start : start + size + 3]) == size + 3 and _is_frame(frame):
                    found.append((start, frame))
        if not found:
            return None
        start, frame = min(found)
        self._after_reply = len(data) - start - len(frame)
        return frame[1:-2]

    def _describe(self, exchange: Exchange, data: bytes) -> ReplyError | None:
        starts = range(min(len(data), 256) - _SHORTEST_FRAME_BYTES + 1)
        frame = next((data[start:] for start in starts if _is_frame(data[start:])), None)
        if frame is None:
            advice = "check the wiring, the line's baud and parity, and that no unit is there twice"
            return ReplyError("gave only a garbled answer to", advice)
        if frame[0] == exchange.unit:
            return ReplyError(*MISFIT)
        return under_another_unit(frame[0])

    def _doubt(self, exchange: Exchange) -> None:
        self._in_doubt[exchange.unit] = now()

    def _abandon(self, exchange: Exchange) -> None:
        self._abandoned = exchange
        if exchange.request.writes and not self._connection.is_serial:
            exchange.port.close(discarding=True)

    async def _await_recovery(self, unit: int) -> None:
        await super()._await_recovery(unit)
        if unit in self._in_doubt:
            await asyncio.sleep(self._in_doubt[unit] + self._timeout - now())

    async def _confirm(self, exchange: Exchange) -> bool:
        if exchange.unit not in self._in_doubt:
            return True
        port = exchange.port
        before = port.bytes_heard - self._after_reply
        try:
            await asyncio.sleep(port.heard_at + self._timeout - now())
        except asyncio.CancelledError:  # a write is cut off when the permit expires
            self._abandoned = exchange if exchange.request.writes else None
            raise
        if port.bytes_heard - before >= _SHORTEST_FRAME_BYTES:
            how = "sent a late reply to an earlier request, in answer to"
            raise ReplyError(how, "raise `timeout`")
        del self._in_doubt[exchange.unit]
        return port.is_open or exchange.request.writes  # or a second frame had no way to come


def _is_frame(frame: bytes) -> bool:
    return FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))
