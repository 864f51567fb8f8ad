"""The units at one address, or on one serial port, which take turns on one connection.

- A write is sent once, and only to a unit that has answered its last request.
- A read is sent again if the device closed the connection on it without a word.
- A unit that keeps failing while others answer is asked less often, which leaves them the line.
- A failure says what came in place of the reply.
"""

import asyncio
from abc import ABC, abstractmethod
from typing import NamedTuple

from mimoloop.config.loop import Loop, has_only_disturbances, on_the_line_of, pause_seconds
from mimoloop.deadlines import Deadline, writes_end_at
from mimoloop.drivers.link import LinkError, now
from mimoloop.drivers.modbus.connection import CLOSING_SECONDS, Connection, Port, UnreachableError
from mimoloop.drivers.modbus.requests import Request

_REST = 4  # time-outs between the reads of a unit that keeps failing
_SILENCES = 2  # requests in a row without a byte, after which the connection itself may be dead
_ENVELOPE_BYTES = 3  # around an RTU reply
_HEADER_BYTES = 7  # before one on Modbus TCP
_SOON_SECONDS = 0.5  # after a reply, within which a silent device may just be deaf
_SHOWN_BYTES = 24


class ReplyError(Exception):
    """What came in place of a reply: "the device `how` the request; `advice`"."""

    def __init__(self, how: str, advice: str) -> None:
        self.how, self.advice = how, advice


MISFIT = "gave a reply that does not fit", "check `max_registers`, and that no other master asks"
_ECHO = "sent an echo of", "an adapter hands each request back, so add echo = true to the device"


def under_another_unit(sender: int) -> ReplyError:
    """On either kind of line."""
    return ReplyError(f"answered as unit {sender} to", f"if that is the unit, give unit = {sender}")


class Exchange(NamedTuple):
    """A request that has gone out."""

    port: Port
    unit: int
    request: Request
    frame: bytes
    due: float
    hard_on_a_reply: bool


class _Failures(NamedTuple):
    in_a_row: int
    since: float
    at: float
    kind: tuple[str, str, str]
    message: str


class Line(ABC):
    """The line of this device of the loop."""

    def __init__(self, loop: Loop, name: str) -> None:
        units, self._max_failures = on_the_line_of(loop, name), loop.max_bad_cycles
        needed = {each.unit for n, each in units.items() if not has_only_disturbances(loop, n)}
        self._meters = {each.unit for each in units.values()} - needed  # which get no second try
        self._connection = Connection(units[name], pause_seconds(loop, name))
        self._timeouts: dict[int, float] = {}
        for other in sorted(units, key=loop.timeout_seconds):
            self._timeouts[units[other].unit] = loop.timeout_seconds(other)
        self._allows_echo = any(each.echo for each in units.values())
        self._echoes: bool | None = None  # until a reply has shown it
        self._turn, self._deadline = asyncio.Lock(), Deadline()
        self._last: Exchange | None = None
        self._abandoned: Exchange | None = None  # whose reply the next request must wait for
        self._unreachable = (-1.0, "")  # when that was last so, and why
        self._failures: dict[int, _Failures] = {}
        self._answered_at = -1.0  # by any unit
        self.answering: set[int] = set()  # the units that may be written

    async def ask(self, unit: int, request: Request) -> bytes:
        """A reply that fits the request, or a `LinkError`."""
        if unit not in self.answering and not request.writes:
            await self._await_recovery(unit)
        asked_at = now()
        async with self._turn:
            if self._abandoned is not None:
                await self._see_out(self._abandoned, unit)
            if request.writes and unit not in self.answering:
                raise LinkError(f"is not connected for {request}")
            exchange = await self._send(unit, request, asked_at)
            try:
                reply = await self._reply(exchange)
                if reply is None and not request.writes and not exchange.port.is_open:
                    reply, exchange = await self._once_more(exchange)
                if reply is None:
                    raise self._explain(exchange)
                if not await self._confirm(exchange):
                    exchange = await self._send(unit, request, now())
                    if (reply := await self._reply(exchange)) is None:
                        raise self._explain(exchange)
            except ReplyError as error:
                raise self._failed(exchange, error) from None
        self.answering.add(unit)
        self._failures.pop(unit, None)
        self._answered_at = exchange.port.heard_at
        return reply

    async def open(self, unit: int) -> None:
        """In place of a read, for a unit that allows none."""
        if unit not in self.answering:
            await self._await_recovery(unit)
        asked_at = now()
        async with self._turn:
            if self._abandoned is not None:
                await self._see_out(self._abandoned, unit)
            await self._port(unit, False, asked_at)
        self.answering.add(unit)

    def close(self) -> None:
        """Close the connection. The next read opens a new one."""
        self._deadline.close()
        self._connection.close()
        self.answering.clear()

    # What differs between TCP and RTU.

    @abstractmethod
    def _framed(self, unit: int, pdu: bytes) -> bytes:
        """The request as it goes over the wire."""

    @abstractmethod
    def _find(self, exchange: Exchange, data: bytes) -> bytes | None:
        """The reply within what has come; None while it may still come, or else `ReplyError`."""

    @abstractmethod
    def _describe(self, exchange: Exchange, data: bytes) -> ReplyError | None:
        """What came in place of the reply; None if nothing did."""

    @abstractmethod
    def _doubt(self, exchange: Exchange) -> None:
        """See to it that a late reply to this request cannot answer another."""

    @abstractmethod
    def _abandon(self, exchange: Exchange) -> None:
        """Its caller has been cancelled."""

    async def _confirm(self, exchange: Exchange) -> bool:
        """Whether the reply is this request's. `ReplyError` if not; false to ask once more."""
        return True

    # One exchange.

    async def _await_recovery(self, unit: int) -> None:
        if (failures := self._failures.get(unit)) is not None:
            often = failures.in_a_row >= self._max_failures and self._answered_at > failures.since
            starves = often or (unit in self._meters and len(self._timeouts) > 1)
            if starves and now() < failures.at + _REST * self._timeouts[unit]:
                raise LinkError(failures.message)

    async def _port(self, unit: int, writing: bool, asked_at: float) -> Port:
        """Units that waited for their turn during a failed attempt do not make another."""
        try:
            if asked_at >= self._unreachable[0]:
                return await self._connection.ready(writing, self._timeouts[unit])
        except UnreachableError as error:
            self._unreachable = (now(), str(error))
        self.answering.discard(unit)
        raise UnreachableError(self._unreachable[1])

    async def _send(self, unit: int, request: Request, asked_at: float) -> Exchange:
        port, last = await self._port(unit, request.writes, asked_at), self._last
        if self._echoes is None and last is not None and last.port.received.count(last.frame) > 1:
            self._echoes = True  # which is all that shows it on a line that is never read
        frame, sent_at = self._framed(unit, request.pdu), now()
        if request.writes and sent_at > writes_end_at.get():
            raise LinkError(f"was not sent {request}, as the permit had expired")
        size = len(frame) + request.reply_size + _ENVELOPE_BYTES
        due = sent_at + self._timeouts[unit] + size * self._connection.byte_seconds
        again = last is not None and last.unit == unit and unit in self.answering
        soon = again and sent_at < self._answered_at + _SOON_SECONDS
        if port.is_open:
            port.send(frame)
        self._last = Exchange(port, unit, request, frame, due, soon)
        return self._last

    async def _reply(self, exchange: Exchange) -> bytes | None:
        """None if the time is up, or the connection has ended."""
        port, reply = exchange.port, None
        try:
            with self._deadline.within(exchange.due - now()):
                while True:
                    if port.received and (reply := self._find(exchange, self._past_echo(exchange))):
                        break
                    if not port.is_open:
                        return None
                    await port.news()
        except TimeoutError:
            return None
        except asyncio.CancelledError:
            self._abandon(exchange)
            raise
        port.replies, port.wrote_last = port.replies + 1, exchange.request.writes
        alone = len(port.received) <= len(reply) + _HEADER_BYTES
        if (alone or self._echoes is None) and reply != exchange.request.pdu:
            self._echoes = False
        return reply

    async def _once_more(self, lost: Exchange) -> tuple[bytes | None, Exchange]:
        if self._past_echo(lost):
            return None, lost
        self._doubt(lost)
        if not lost.port.replies:  # it may take one connection, and still be closing the last
            await asyncio.sleep(CLOSING_SECONDS)
        exchange = await self._send(lost.unit, lost.request, now())
        return await self._reply(exchange), exchange

    async def _see_out(self, abandoned: Exchange, unit: int) -> None:
        """Wait for the reply to a request whose caller was cancelled."""
        try:
            if await self._reply(abandoned) is None:
                raise self._explain(abandoned)
            if abandoned.request.writes:
                await self._confirm(abandoned)
        except ReplyError as error:
            failure, self._abandoned = self._failed(abandoned, error), None
            if abandoned.unit == unit:
                raise failure from None
        self._abandoned = None

    def _past_echo(self, exchange: Exchange) -> bytes:
        """What has come, without the adapter's echo. That of function 5 or 6 is like its reply."""
        data, frame = exchange.port.received, exchange.frame
        alike = exchange.request.reply_start == exchange.request.pdu
        expected = self._allows_echo if self._echoes is None else self._echoes
        if (start := data.find(frame)) < 0 or (alike and not expected):
            return b"" if expected and (alike or frame.startswith(data)) else data
        self._echoes = True
        if not self._allows_echo:
            raise ReplyError(*_ECHO)
        return data[start + len(frame) :]

    # Failures.

    def _explain(self, exchange: Exchange) -> ReplyError:
        port = exchange.port
        data = port.received.partition(exchange.frame)[2 if exchange.frame in port.received else 0]
        if seen := data and self._describe(exchange, data):
            return seen
        if not port.is_open:
            others = "close its other clients, as it may take only one, or give it a `pause`"
            advice = "check the cable and the device" if port.replies else others
            return ReplyError("lost its connection during", advice)
        silent = f"gave no answer within {self._timeouts[exchange.unit]:g} s to"
        keys = "`baud`, `parity`, " * self._connection.is_serial + "`unit` and `timeout`"
        deaf = "; it had just answered, so it may need a `pause`" * exchange.hard_on_a_reply
        return ReplyError(silent, f"check the cable, {keys}{deaf}")

    def _failed(self, exchange: Exchange, error: ReplyError) -> LinkError:
        """A failure that lasts keeps its first words, so that it is reported once."""
        unit, data = exchange.unit, exchange.port.received
        kind = (error.how, str(exchange.request), error.advice)
        shown = f": it sent {data[:_SHOWN_BYTES].hex(' ')}{' …' * (len(data) > _SHOWN_BYTES)}"
        message = f"{error.how} {exchange.request}{shown * bool(data)}; {error.advice}"
        before = self._failures.get(unit, _Failures(0, now(), 0.0, kind, message))
        message = before.message if before.kind == kind else message
        self._failures[unit] = _Failures(before.in_a_row + 1, before.since, now(), kind, message)
        self.answering.discard(unit)
        self._doubt(exchange)
        dead = self._timeouts.keys() <= self._failures.keys() or exchange.port.silences >= _SILENCES
        if (exchange.request.writes or dead) and not self._connection.is_serial:
            self._connection.close(discarding=True)
        return LinkError(message)
