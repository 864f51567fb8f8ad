"""The run command."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from mimoloop.cli import early_signals
from mimoloop.cli.options import (
    ControllerPath,
    Duration,
    Json,
    Listen,
    LoopPath,
    StateDir,
    state_folder,
)
from mimoloop.cli.output.live_view import LiveView
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.cli.realtime import claim_cpu, claim_priority
from mimoloop.cli.restarting import received_handoff, refusal_of, unwind, working_folder
from mimoloop.cli.signals import on_user_signal, stopping_on_signals
from mimoloop.cli.systemd import SystemdNotifier
from mimoloop.config.controller_file import controller_in
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import loop_in
from mimoloop.control.controller import Controller
from mimoloop.drivers import connect
from mimoloop.errors import InputError
from mimoloop.files import decoded
from mimoloop.runtime import Cycle, RunSummary, Runtime
from mimoloop.runtime.preflight import doubts_about_gains
from mimoloop.runtime.restart import Handoff, check_handoff, what_was_not_kept
from mimoloop.runtime.shutdown import longest_stop_seconds
from mimoloop.runtime.storage.lock import is_held_by, is_in_use
from mimoloop.runtime.storage.notice import Notice, Request, request_in
from mimoloop.runtime.storage.versions import Files, Occasion
from mimoloop.runtime.supervisor.contact import Restart, Stage

_CONTACT_SECONDS = 10.0  # after a restart, for which the page and the notice wait for the devices

_log = logging.getLogger(__name__)


def run(
    loop_path: LoopPath,
    controller_path: ControllerPath,
    auto: Annotated[bool, typer.Option("--auto", help="Start in auto, and not in manual.")] = False,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Read and record; write no tag.")
    ] = False,
    duration: Duration = None,
    state_dir: StateDir = None,
    listen: Listen = None,
    tls_certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve the page over TLS. PEM or DER.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key, as PEM.")] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A further name of the page's host.")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(min=1, max=99, metavar="N", help="A real-time priority.")
    ] = None,
    cpu: Annotated[
        int | None, typer.Option(min=0, max=4095, metavar="N", help="Stay on this processor.")
    ] = None,
    json: Json = False,
    only_check: Annotated[
        bool, typer.Option("--only-check", help="Check the files as a start does, and exit.")
    ] = False,
) -> None:
    """Control the plant. Ctrl-C, SIGTERM and the end of --duration write the safe outputs.

    SIGUSR1 loads the controller file again, without a bump. SIGUSR2 is `mimoloop restart`.
    """
    home, files = working_folder(), Files.read(loop_path, controller_path)
    loop = loop_in(decoded(files.contents.loop, loop_path), str(loop_path))
    controller = controller_in(
        decoded(files.contents.controller, controller_path), str(controller_path)
    )
    if listen is None and (tls_certificate or tls_key or allow_host):
        remedy = "Give it, or leave out --tls-certificate, --tls-key and --allow-host."
        raise InputError("--listen", "", "is missing", remedy)
    folder, handoff = state_folder(loop_path, state_dir), received_handoff()
    page = None if listen is None else _Page(listen, tls_certificate, tls_key, allow_host or ())
    request = Request(Occasion("start")) if handoff is None else request_in(folder)
    if only_check:
        request.check(files)
        _check_succession(loop, controller, handoff, auto, shadow, page, folder)
        return
    if priority is not None:
        claim_priority(priority)
    if cpu is not None:
        claim_cpu(cpu)
    runtime = Runtime(
        loop, controller, connect(loop), auto=auto, shadow=shadow, state_dir=folder, handoff=handoff
    )
    _log.info("process %d keeps its state and its recording in %s", os.getpid(), folder)
    if shadow:
        _log.info("with --shadow no tag is written")
    if not (auto or shadow or handoff or runtime.supervisor.auto_pending):
        _log.info("without --auto the outputs are held where they are found")

    period, timeout = loop.seconds(loop.sample_time), max(map(loop.timeout_seconds, loop.devices))
    with LiveView(loop, line_seconds=10) as view, SystemdNotifier(period, timeout) as systemd:
        process = _Process(loop, runtime, (home, folder), view, systemd, handoff)
        left = duration if handoff is None else handoff.seconds_left
        doubts = [*doubts_about_gains(loop, controller)]
        summary = asyncio.run(process.until_stopped(files, request.occasion, page, left, doubts))
    if json:
        print_json(asdict(summary))
        return
    with suppress(OSError):  # a log on a full disk does not make a good run a failure
        cycles = f"{summary.cycles} cycles, {summary.skipped_cycles} skipped"
        say(f"Stopped in mode {summary.mode}: {cycles}.")
        if summary.trip_reason:
            say(f"It had tripped after {summary.trip_reason}.", "bold red")
            say("The next run starts tripped too, unless `mimoloop reset` comes first.")


class _Page(NamedTuple):
    address: str
    tls_certificate: Path | None
    tls_key: Path | None
    allow_hosts: Sequence[str]


def _check_succession(
    loop: Loop,
    controller: Controller,
    handoff: Handoff | None,
    auto: bool,
    shadow: bool,
    page: _Page | None,
    folder: Path,
) -> None:
    """All that could keep this command from taking over, short of touching the devices."""
    supervisor = Runtime(loop, controller, connect(loop), auto=auto, shadow=shadow).supervisor
    if handoff is not None:
        check_handoff(handoff, supervisor)
        if is_in_use(folder) and not is_held_by(os.getppid(), folder):
            problem = "is now another folder, which another run holds"
            raise InputError(str(folder), "", problem, "Stop one of the two.")
    if page is not None:
        from mimoloop.runtime.page.settings import page_settings

        page_settings(page.address, folder, *page[1:])


class _Process:
    """A runtime among signals, a terminal and systemd. `folders` are its own and the state's."""

    def __init__(
        self,
        loop: Loop,
        runtime: Runtime,
        folders: tuple[Path, Path],
        view: LiveView,
        systemd: SystemdNotifier,
        handoff: Handoff | None,
    ) -> None:
        self._loop, self._runtime, (self._home, self._folder) = loop, runtime, folders
        self._view, self._systemd, self._handoff = view, systemd, handoff
        self._notice, self._in_contact = Notice(self._folder), asyncio.Event()
        self._stop_asked = False

    async def until_stopped(
        self,
        files: Files,
        occasion: Occasion,
        page: _Page | None,
        duration: float | None,
        doubts: Sequence[str],
    ) -> RunSummary:
        """Raises `RestartError` once it has handed over."""
        runtime, swap, restart = self._runtime, asyncio.Event(), asyncio.Event()
        async with AsyncExitStack() as stack:
            stack.enter_context(stopping_on_signals(self._stop))
            stack.enter_context(on_user_signal(swap.set))
            stack.enter_context(on_user_signal(restart.set, 2))
            if self._stop_asked and runtime.supervisor.engine.contact.restart is Restart.NONE:
                await runtime.discard()
                _log.info("stopped before the first cycle; nothing was written")
                return RunSummary(0, 0, runtime.supervisor.mode, runtime.supervisor.trip_reason)
            version, paths = runtime.runs_on(files, occasion), files[:2]
            for work in (self._swap_when(swap, paths[1]), self._restart_when(restart, paths)):
                stack.callback(asyncio.create_task(work).cancel)
            if page is not None and self._handoff is None:
                await self._serve(stack, page)
            gc.freeze()  # a sweep over all that has been imported would delay a cycle
            gc.enable()
            running = asyncio.create_task(runtime.run(duration, self._on_cycle))
            not_kept = ""
            if self._handoff is not None:  # the heartbeat comes before the page
                contact = asyncio.create_task(self._in_contact.wait())
                first = asyncio.FIRST_COMPLETED
                await asyncio.wait([running, contact], timeout=_CONTACT_SECONDS, return_when=first)
                contact.cancel()
                if page is not None and not (running.done() or self._stop_asked):
                    await self._serve(stack, page)
                not_kept = what_was_not_kept(self._handoff, runtime.supervisor)
            if not running.done():
                grave = [each.message for each in runtime.news if each.level > logging.INFO]
                changes = [each.message for each in runtime.news if each.level <= logging.INFO]
                news = {"warnings": [*grave, *doubts], "changes": changes, "version": version}
                stack.enter_context(self._notice.posted(news | {"not_kept": not_kept}))
            summary = await running
        if runtime.handoff is not None:
            self._systemd.restarting = True
            if self._stop_asked:  # too late for this run, so its successor stops
                early_signals.waiting.add(signal.SIGTERM)
            unwind(self._home, runtime.handoff)
        return summary

    def _on_cycle(self, cycle: Cycle) -> None:
        self._view.update(cycle, self._runtime.supervisor.detuning)
        self._systemd.update(cycle)
        if self._runtime.supervisor.engine.contact.stage is Stage.MADE:
            self._in_contact.set()

    def _stop(self) -> None:
        self._stop_asked = True
        self._runtime.stop()
        self._systemd.ask_for_time(longest_stop_seconds(self._loop))

    async def _serve(self, stack: AsyncExitStack, page: _Page) -> None:
        from mimoloop.runtime.page.settings import TOKEN

        keys = page._asdict()
        serving = self._runtime.listening(keys.pop("address"), **keys, keep_trying=True)
        if url := await stack.enter_async_context(serving):
            _log.info("the operator page is at %s and its token in %s", url, self._folder / TOKEN)

    async def _swap_when(self, asked: asyncio.Event, path: Path) -> None:
        while await asked.wait():
            asked.clear()
            with suppress(InputError):  # which the runtime has reported
                await self._runtime.swap(self._home / path)

    async def _restart_when(self, asked: asyncio.Event, files: Sequence[Path]) -> None:
        while await asked.wait():
            asked.clear()
            if refusal := await self._runtime.hand_over(partial(refusal_of, self._home, files)):
                self._notice.refuse(refusal)
