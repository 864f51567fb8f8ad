"""The run command."""

import asyncio
import gc
import logging
import os
from contextlib import AsyncExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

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
from mimoloop.cli.signals import on_user_signal, stopping_on_signals
from mimoloop.cli.systemd import SystemdNotifier
from mimoloop.config.controller_file import load_controller
from mimoloop.config.loop_file import load_loop
from mimoloop.drivers import connect
from mimoloop.errors import InputError
from mimoloop.runtime import Cycle, RunSummary, Runtime
from mimoloop.runtime.shutdown import longest_stop_seconds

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
) -> None:
    """Control the plant. Ctrl-C, SIGTERM and the end of --duration write the safe outputs.

    SIGUSR1 loads the controller file again, without a bump.
    """
    loop, controller = load_loop(loop_path), load_controller(controller_path)
    if listen is None and (tls_certificate or tls_key or allow_host):
        remedy = "Give it, or leave out --tls-certificate, --tls-key and --allow-host."
        raise InputError("--listen", "", "is missing", remedy)
    if priority is not None:
        claim_priority(priority)
    if cpu is not None:
        claim_cpu(cpu)
    folder = state_folder(loop_path, state_dir)
    runtime = Runtime(loop, controller, connect(loop), auto=auto, shadow=shadow, state_dir=folder)
    _log.info("process %d keeps its state and its recording in %s", os.getpid(), folder)
    if shadow:
        _log.info("with --shadow no tag is written")
    if not (auto or shadow or runtime.supervisor.auto_pending):
        _log.info("without --auto the outputs are held where they are found")

    async def swap_when(asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            with suppress(InputError):  # which the runtime has reported
                await runtime.swap(controller_path)

    async def until_stopped(view: LiveView, systemd: SystemdNotifier) -> RunSummary:
        def on_cycle(cycle: Cycle) -> None:
            view.update(cycle)
            systemd.update(cycle)

        def stop() -> None:
            runtime.stop()
            systemd.ask_for_time(longest_stop_seconds(loop))

        async with AsyncExitStack() as stack:
            stack.enter_context(stopping_on_signals(stop))
            stack.enter_context(on_user_signal((asked := asyncio.Event()).set))
            stack.callback(asyncio.create_task(swap_when(asked)).cancel)
            if listen is not None:
                from mimoloop.runtime.page.settings import TOKEN

                page = runtime.listening(
                    listen,
                    tls_certificate=tls_certificate,
                    tls_key=tls_key,
                    allow_hosts=allow_host or (),
                    keep_trying=True,
                )
                if url := await stack.enter_async_context(page):
                    _log.info("the operator page is at %s and its token in %s", url, folder / TOKEN)
            gc.freeze()  # a sweep over all that has been imported would delay a cycle
            return await runtime.run(duration, on_cycle)

    period, timeout = loop.seconds(loop.sample_time), max(map(loop.timeout_seconds, loop.devices))
    with LiveView(loop, line_seconds=10) as view, SystemdNotifier(period, timeout) as systemd:
        summary = asyncio.run(until_stopped(view, systemd))
    if json:
        print_json(asdict(summary))
        return
    with suppress(OSError):  # a log on a full disk does not make a good run a failure
        cycles = f"{summary.cycles} cycles, {summary.skipped_cycles} skipped"
        say(f"Stopped in mode {summary.mode}: {cycles}.")
        if summary.trip_reason:
            say(f"It had tripped after {summary.trip_reason}.", "bold red")
            say("The next run starts tripped too, unless `mimoloop reset` comes first.")
