"""A TCP relay on loopback that spoils what a server sends."""

import asyncio
from collections import deque
from contextlib import suppress


class Relay:
    """`spoil(data)` is awaited for each piece from the server, and returns what to pass on."""

    def __init__(self, target):
        self._target, self._writers, self._tasks = target, set(), set()
        self.spoil, self.port, self.sent = None, 0, deque(maxlen=50)

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def stop(self):
        self._server.close()
        self.cut()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self):
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, from_client, to_client):
        self._tasks.add(task := asyncio.current_task())
        writers = {to_client}
        with suppress(OSError, asyncio.CancelledError):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self._target)
            writers.add(to_server)
            self._writers |= writers
            up, down = self._pass(from_client, to_server), self._pass(from_server, to_client, True)
            await asyncio.gather(up, down)
        for writer in writers:
            writer.close()
        self._writers -= writers
        self._tasks.discard(task)

    async def _pass(self, reader, writer, spoilt=False):
        with suppress(OSError):
            while data := await reader.read(65536):
                if not spoilt:
                    self.sent.append(data)
                writer.write(await self.spoil(data) if spoilt and self.spoil else data)
        writer.close()
