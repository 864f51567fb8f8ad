"""The runtime's end of the pipe: it starts the web server, feeds it, and takes its commands."""

import asyncio
import json
import logging
import os
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mimoloop.errors import InputError
from mimoloop.files import writing
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.events import Event
from mimoloop.runtime.page.commands import obey
from mimoloop.runtime.page.overview import Overview
from mimoloop.runtime.page.settings import PageSettings
from mimoloop.runtime.storage.folder import ADDRESS

_FRAME_SECONDS = 0.2  # at most this often, straight after a cycle, when there is time to spare
_QUIET_SECONDS = 0.5  # between slow cycles
_START_SECONDS = 60.0
_RESTART_SECONDS = 2.0

_log = logging.getLogger(__name__)


class PageProcess:
    """No cycle waits for the server. One that stalls misses frames; one that dies is replaced."""

    def __init__(
        self,
        settings: PageSettings,
        overview: Overview,
        stopping: asyncio.Event,
        report: Callable[..., None],
    ) -> None:
        self._settings, self._overview = settings, overview
        self._stopping, self._report = stopping, report
        self._address = Path(settings.state_dir, ADDRESS)
        self._child: asyncio.subprocess.Process | None = None
        self._announced: dict[str, Any] = {}
        self._posted = self._sent = 0.0

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[str]:
        """Raises `InputError` if the address or the certificate cannot be used."""
        tasks = []
        try:
            address = await self._start()
            if not (address["loopback"] or self._settings.tls):
                _log.warning("without --tls-certificate the token crosses the network readably")
            for signal in self._overview.loop.measurements:
                if not (signal.setpoint_limits or signal.valid or signal.setpoint_tag):
                    _log.warning("%s has no setpoint_limits to catch a slip", signal.name)
            tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._keep_fed())]
            for task in tasks:
                task.add_done_callback(self._ended)
            yield address["url"]
        finally:
            for task in tasks:
                task.cancel()
            with suppress(OSError):
                self._address.unlink()
            await self._kill()

    def post(self, cycle: Cycle, utc: float, skipped: int) -> None:
        """Take a cycle that has just ended."""
        self._overview.post(cycle, utc, skipped)
        if (now := time.monotonic()) >= self._posted + _FRAME_SECONDS:
            self._posted = now
            self._send_frame()

    async def _start(self) -> dict[str, Any]:
        pipe, script = asyncio.subprocess.PIPE, Path(__file__).with_name("launch.py")
        try:
            async with asyncio.timeout(_START_SECONDS):
                self._child = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", script),
                    stdin=pipe,
                    stdout=pipe,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                    process_group=0,  # Ctrl-C is for the runtime
                )
                self._send({"settings": asdict(self._settings), "frame": self._overview.frame()})
                answer = await self._receive()
        except OSError:
            answer = None
        if answer is None:
            remedy = "Check that aiohttp and prometheus-client are installed."
            raise InputError("--listen", "", "the web server did not start", remedy)
        if "error" in answer:
            raise InputError(*answer["error"])
        self._settings = replace(self._settings, port=answer["port"])
        if answer != self._announced:  # so that it can come back on a full disk
            with writing(self._address) as file:
                json.dump(answer, file)
            self._announced = answer
        self._send_frame()  # the first is old by now
        return answer

    async def _kill(self) -> None:
        """The server holds nothing that needs a gentler end."""
        child, self._child = self._child, None
        if child is not None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()

    async def _listen(self) -> None:
        while True:
            while (message := await self._receive()) is not None:
                if "note" in message:
                    self._report(Event("system", logging.WARNING, message["note"]))
                else:
                    answer = self._answer(**message)
                    self._send({"frame": self._overview.frame(), "answer": answer})
            lost = "the operator page has stopped, and is being started again; control goes on"
            self._report(Event("system", logging.ERROR, lost))
            while not await self._restart():
                pass
            self._report(Event("system", logging.INFO, "the operator page is back"))

    def _ended(self, task: asyncio.Task[None]) -> None:
        """After a defect here, the page must not go on looking live."""
        if not task.cancelled():
            failure = f"the operator page has failed ({task.exception()!r}); control goes on"
            self._report(Event("system", logging.ERROR, failure))
            if self._child is not None and self._child.stdin is not None:
                self._child.stdin.close()

    async def _restart(self) -> bool:
        await self._kill()
        await asyncio.sleep(_RESTART_SECONDS)
        with suppress(InputError):
            return bool(await self._start())
        return False

    def _answer(self, command: str, body: object, sender: str, deadline: float) -> dict[str, Any]:
        """A command that was held up is dropped, since its sender has been told of a failure."""
        supervisor = self._overview.supervisor
        self._report(*supervisor.take_events())
        try:
            if time.monotonic() > deadline:
                raise InputError("command", command, "was held up for too long", "Give it again.")
            if self._stopping.is_set():
                raise InputError("command", command, "came as the run ended", "Start it again.")
            obey(self._overview.loop, supervisor, command, body)
        except InputError as error:
            self._report(Event("operator", logging.WARNING, f"refused from {sender}: {error}"))
            return {"error": error.args}
        given, *consequences = supervisor.take_events()
        self._report(replace(given, message=f"{given.message}, by {sender}"), *consequences)
        return {"done": given.message.removeprefix("command: ")}

    async def _keep_fed(self) -> None:
        while True:
            await asyncio.sleep(_QUIET_SECONDS)
            if time.monotonic() >= self._sent + 2 * _FRAME_SECONDS:
                self._send_frame()

    def _send_frame(self) -> None:
        frame, self._sent = self._overview.frame(), time.monotonic()
        pipe = self._child and self._child.stdin
        if pipe and not pipe.transport.get_write_buffer_size():
            self._send({"frame": frame})

    def _send(self, message: dict[str, Any]) -> None:
        if (pipe := self._child and self._child.stdin) and not pipe.is_closing():
            pipe.write(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> dict[str, Any] | None:
        """None once the server has ended."""
        if pipe := self._child and self._child.stdout:
            with suppress(ValueError):
                return dict(json.loads(await pipe.readline()))
        return None
