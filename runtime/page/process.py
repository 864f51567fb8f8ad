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
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.page.commands import apply_command
from mimoloop.runtime.page.settings import PageSettings, with_tokens
from mimoloop.runtime.page.status import StatusBuilder
from mimoloop.runtime.storage import ADDRESS
from mimoloop.runtime.storage.disk import save_vital
from mimoloop.runtime.storage.folder import StateFolder
from mimoloop.runtime.supervisor.events import Event

_FRAME_SECONDS = 0.2  # at most this often, straight after a cycle, when there is time to spare
_QUIET_SECONDS = 0.5  # between slow cycles
_START_SECONDS = 60.0
_HEAD_START_SECONDS = 15.0  # for which control waits for a page that it can do without
_RESTART_SECONDS = (2.0, 30.0)  # between attempts: at first, and at the most

_log = logging.getLogger(__name__)


class PageProcess:
    """No cycle waits for the server. One that stalls misses frames; one that dies is replaced.

    Rule 10: while there is none, that is an alarm.
    """

    def __init__(
        self,
        settings: PageSettings,
        status_builder: StatusBuilder,
        stopping: asyncio.Event,
        report: Callable[..., None],
        folder: StateFolder,
    ) -> None:
        self._settings, self._status_builder = settings, status_builder
        self._stopping, self._report, self._folder = stopping, report, folder
        self._address = Path(settings.state_dir, ADDRESS)
        self._child: asyncio.subprocess.Process | None = None
        self._answered: dict[str, Any] = {}  # where the server listens
        self._announced: dict[str, Any] = {}  # what the state folder says of that
        self._listening = False
        self._posted = self._sent = 0.0

    @asynccontextmanager
    async def serving(self, keep_trying: bool) -> AsyncIterator[str]:
        """Gives the URL. Without `keep_trying`, a server that cannot start is an `InputError`."""
        tasks, tried = [], asyncio.Event()
        try:
            if not keep_trying:
                await self._start()
            tasks = [
                asyncio.create_task(self._listen(tried)),
                asyncio.create_task(self._send_frames()),
            ]
            for task in tasks:
                task.add_done_callback(self._ended)
            with suppress(TimeoutError):
                await asyncio.wait_for(tried.wait(), _HEAD_START_SECONDS)
            yield self._answered.get("url", "")
        finally:
            for task in tasks:
                task.cancel()
            with suppress(OSError):
                self._address.unlink()
            await self._kill()

    def post(self, cycle: Cycle, utc: float, skipped: int) -> None:
        """Take a cycle that has just ended."""
        self._status_builder.post(cycle, utc, skipped)
        if (now := time.monotonic()) >= self._posted + _FRAME_SECONDS:
            self._posted = now
            self._send_frame()

    async def _start(self) -> None:
        self._settings = await asyncio.to_thread(with_tokens, self._settings)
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
                self._send(
                    {"settings": asdict(self._settings), "frame": self._status_builder.frame()}
                )
                answer = await self._receive()
        except OSError:
            answer = None
        if answer is None:
            remedy = "Check that aiohttp and prometheus-client are installed."
            raise InputError("--listen", "", "the web server did not start", remedy)
        if "error" in answer:
            raise InputError(*answer["error"])
        self._settings = replace(self._settings, port=answer["port"])
        if not self._answered:
            self._warn_of_risks(answer["loopback"])
        self._answered, self._listening = answer, True
        await self._announce()
        self._send_frame()  # the first is old by now

    def _warn_of_risks(self, loopback: bool) -> None:
        if not (loopback or self._settings.tls):
            _log.warning("without --tls-certificate the token crosses the network readably")
        for signal in self._status_builder.loop.measurements:
            guarded = signal.setpoint_limits or signal.valid or signal.setpoint_tag
            if signal.has_setpoint and not guarded:
                _log.warning("%s has no setpoint_limits to catch a slip", signal.name)

    async def _announce(self) -> None:
        """For the command line. Without a server there is no address: another may have its port."""

        def write(address: dict[str, Any]) -> None:
            with suppress(OSError):  # a full disk is an alarm of its own
                save_vital(self._address, address) if address else self._address.unlink(True)
                self._announced = address

        if (address := self._answered if self._listening else {}) != self._announced:
            await asyncio.to_thread(write, address)

    async def _kill(self) -> None:
        """The server holds nothing that needs a gentler end."""
        child, self._child = self._child, None
        if child is not None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()

    async def _listen(self, tried: asyncio.Event) -> None:
        """Start the server unless it runs, and take its commands; and again, whenever it ends."""
        pause = _RESTART_SECONDS[0]
        while True:
            try:
                if self._child is None:
                    await self._start()
            except InputError as error:
                self._set_alarm(f"the operator page cannot start yet; control goes on: {error}")
                tried.set()
            else:
                if tried.is_set():
                    self._set_alarm("")
                    back = f"the operator page is back, at {self._answered['url']}"
                    self._report(Event("system", logging.INFO, back))
                tried.set()
                await self._take_commands()
                self._listening = False
                await self._announce()
                pause = _RESTART_SECONDS[0]
                self._set_alarm(
                    "the operator page has stopped, and is being started again; control goes on"
                )
            await self._kill()
            await asyncio.sleep(pause)
            pause = min(1.5 * pause, _RESTART_SECONDS[1])

    async def _take_commands(self) -> None:
        while (message := await self._receive()) is not None:
            if "note" in message:
                self._report(Event("system", logging.WARNING, message["note"]))
            else:
                answer = self._answer(**message)
                if "done" in answer and not await self._folder.saved(message["deadline"]):
                    answer["warning"] = "the command is not saved yet, so a crash would lose it"
                    self._report(Event("system", logging.WARNING, answer["warning"]))
                self._send({"frame": self._status_builder.frame(), "answer": answer})

    def _set_alarm(self, text: str) -> None:
        self._status_builder.supervisor.set_run_alarm("page", text)
        self._report(*self._status_builder.supervisor.take_events())

    def _ended(self, task: asyncio.Task[None]) -> None:
        """After a defect here, the page must not go on looking live."""
        if not task.cancelled():
            self._set_alarm(f"the operator page has failed ({task.exception()!r}); control goes on")
            if self._child is not None and self._child.stdin is not None:
                self._child.stdin.close()

    def _answer(self, command: str, body: object, sender: str, deadline: float) -> dict[str, Any]:
        """A command that was held up is dropped, since its sender has been told of a failure."""
        supervisor = self._status_builder.supervisor
        self._report(*supervisor.take_events())
        try:
            if time.monotonic() > deadline:
                raise InputError("command", command, "was held up for too long", "Give it again.")
            if self._stopping.is_set():
                raise InputError("command", command, "came as the run ended", "Start it again.")
            loop, annunciator = self._status_builder.loop, self._status_builder.annunciator
            apply_command(loop, supervisor, annunciator, command, body)
        except InputError as error:
            self._report(Event("operator", logging.WARNING, f"refused from {sender}: {error}"))
            return {"error": error.args}
        given, *consequences = supervisor.take_events()
        self._report(replace(given, message=f"{given.message}, by {sender}"), *consequences)
        return {"done": given.message.removeprefix("command: ")}

    async def _send_frames(self) -> None:
        while True:
            await asyncio.sleep(_QUIET_SECONDS)
            await self._announce()
            if time.monotonic() >= self._sent + 2 * _FRAME_SECONDS:
                self._send_frame()

    def _send_frame(self) -> None:
        frame, self._sent = self._status_builder.frame(), time.monotonic()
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
