"""`mimoloop run` as a real process, on a real socket."""

import asyncio
import struct
import subprocess
import time
from contextlib import asynccontextmanager

from support.commands import PROGRAM, mimoloop
from support.field import write_files
from support.scripted_server import ScriptedServer

HANDOVER = """[handover]
heartbeat = { table = "holding", address = 20, type = "uint16" }
status = { table = "holding", address = 21, type = "uint16" }
permit = { table = "holding", address = 30, type = "uint16" }
timeout = 20
"""


class Site:
    """The measurements stand still, so the valves go wherever the integrals take them."""

    def __init__(self, folder, server):
        self.folder, self.server, self.beats, self.moves = folder, server, [], []
        self.loop, *self.gains = write_files(folder, server.port, more=HANDOVER)
        self.edit("c.json", '"ki": [[10, -4], [-3, 13]]', '"ki": [[0.1, 0], [0, 0.1]]')
        server.put(4, 0, 45, 38)
        server.put(3, 0, 30, 30)
        server.tables[3][30], server.tamper, self.processes = 1, self._note, []

    async def _note(self, request, reply):
        if request[:3] == b"\x10\0\0":
            self.moves.append(struct.unpack(">2f", request[6:]) if len(request) == 14 else None)
        elif request[:3] == b"\x10\0\x14":
            self.beats.append((time.monotonic(), *struct.unpack(">2H", request[6:])))
        return reply

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def run(self, *options, log="run.log"):
        with (self.folder / log).open("w") as file:
            command = [PROGRAM, "run", self.loop, *self.gains, *options]
            self.processes.append(subprocess.Popen(command, stdout=file, stderr=file))
        return self.processes[-1]

    def log(self, name="run.log"):
        return (self.folder / name).read_text()

    async def command(self, name, *words):
        return await asyncio.to_thread(mimoloop, name, self.loop, *words)

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.02)

    async def cycles(self, count):
        end = len(self.beats) + count
        await self.until(lambda: len(self.beats) >= end)


@asynccontextmanager
async def site_in(folder):
    site = Site(folder, await ScriptedServer().start())
    try:
        yield site
    finally:
        for process in site.processes:
            process.kill()
            process.wait()
        await site.server.stop()
