"""A Modbus TCP server on a bare socket, which misbehaves on request."""

import asyncio
import struct
from collections import defaultdict
from contextlib import suppress


class ScriptedServer:
    """`tamper(request, reply)` is awaited for each PDU, and returns the PDU to send, or None."""

    def __init__(self):
        self.tables = {3: defaultdict(int), 4: defaultdict(int)}
        self.requests, self.connections, self.port = [], 0, 0
        self.tamper, self.read_only, self.transaction_id = None, set(), None
        self._tasks = set()

    def put(self, function, address, *values):
        words = struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values))
        self.tables[function].update(enumerate(words, address))

    def holding(self, address):
        words = self.tables[3][address], self.tables[3][address + 1]
        return struct.unpack(">f", struct.pack(">2H", *words))[0]

    @property
    def writes(self):
        return [(address, count) for function, address, count in self.requests if function == 16]

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self.connections += 1
        self._tasks.add(asyncio.current_task())
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                reply = self._answer(request)
                if self.tamper:
                    reply = await self.tamper(request, reply)
                if reply is not None:
                    if self.transaction_id is not None:
                        transaction = self.transaction_id
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)
        writer.close()

    def _answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        self.requests.append((function, address, count))
        addresses = range(address, address + count)
        if function != 16:
            words = [self.tables[function][each] for each in addresses]
            return struct.pack(f">BB{count}H", function, 2 * count, *words)
        if self.read_only.intersection(addresses):
            return bytes([0x90, 2])
        self.tables[3].update(enumerate(struct.unpack(f">{count}H", request[6:]), address))
        return request[:5]
