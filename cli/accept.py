"""The accept command."""

import asyncio
import logging
import shlex
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli import printing, tables
from mimoloop.cli.options import (
    ControllerPath,
    Json,
    LoopPath,
    Report,
    ScenarioName,
    Speed,
    check_output,
    protocol_of,
)
from mimoloop.cli.signals import until_signalled
from mimoloop.cli.simulate import verdict_document
from mimoloop.cli.terminal import print_json, say
from mimoloop.controller import Controller
from mimoloop.controller_file import load_controller
from mimoloop.device_tables import FieldProtocol
from mimoloop.drivers import connect
from mimoloop.errors import DesignError, DeviceError, InputError
from mimoloop.files import writing
from mimoloop.loop import Loop
from mimoloop.loop_file import load_loop

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance

_PROGRESS_SECONDS = 5.0

_log = logging.getLogger(__name__)


def accept(
    loop_path: LoopPath,
    controller_path: ControllerPath,
    junit: Annotated[
        Path | None, typer.Option("--junit", metavar="X.xml", help="Also write JUnit XML.")
    ] = None,
    report: Report = None,
    scenario: ScenarioName = None,
    nominal: Annotated[bool, typer.Option("--nominal", help="Leave out the corners.")] = False,
    draws: Annotated[int, typer.Option(metavar="N", help="Add this many random cases.")] = 0,
    over: Annotated[
        str | None, typer.Option(metavar="PROTOCOL", help="modbus or opcua: in real time.")
    ] = None,
    speed: Speed = None,
    own_devices: Annotated[
        bool,
        typer.Option("--own-devices", help="With --over: MOVE the loop file's own actuators."),
    ] = False,
    json: Json = False,
) -> None:
    """Judge the scenarios in every case: exit 0 if the controller is accepted, and 1 if not."""
    from mimoloop import sim

    loop, controller = load_loop(loop_path), load_controller(controller_path)
    outputs = [path for path in (junit, report) if path is not None]
    for index, path in enumerate(outputs):
        check_output(path, loop_path, controller_path, *outputs[:index])
    protocol = None if over is None else protocol_of(over)
    _check_options(over, speed, own_devices, draws)
    if own_devices:
        result = _on_own_devices(loop, controller, scenario)
    else:
        result = campaign(loop, controller, scenario, not nominal, draws, protocol, speed)

    if json:
        runs = [
            verdict_document(r.verdict) | {"corner": r.corner, "draw": r.draw} for r in result.runs
        ]
        print_json(
            {"passed": result.passed, "status": result.status, "notes": result.notes, "runs": runs}
        )
    else:
        printing.show_acceptance(result)
    if junit is not None:
        sim.save_junit(result, junit)
    if report is not None:
        from mimoloop.cli.report import render_acceptance

        with writing(report) as file:
            file.write(render_acceptance(loop, controller, result))
    worst = result.worst
    which = ["--draw", worst.draw] if worst.draw else ["--corner", worst.corner]
    words = [
        "simulate",
        loop_path,
        "-c",
        controller_path,
        "--scenario",
        worst.verdict.scenario,
        *which,
    ]
    replay = "" if own_devices else f" Replay it: mimoloop {shlex.join(map(str, words))}"
    conclude(result, replay, json)


def campaign(
    loop: Loop,
    controller: Controller,
    scenario: str | None = None,
    corners: bool = True,
    draws: int = 0,
    protocol: FieldProtocol | None = None,
    speed: float | None = None,
) -> "Acceptance":
    """`sim.accept` with its progress in the log, and each case's stability as one more check."""
    from mimoloop import sim

    due = time.monotonic() + _PROGRESS_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _PROGRESS_SECONDS
            _log.info("%d of %d runs done", done, total)

    result = sim.accept(
        loop,
        controller,
        scenario=scenario,
        corners=corners,
        draws=draws,
        over=None if protocol is None else connect,
        protocol=protocol,
        speed=speed,
        progress=progress,
    )
    return result if loop.plant is None else _with_stability(loop, controller, result)


def conclude(result: "Acceptance", replay: str = "", quiet: bool = False) -> None:
    """Say that the controller is accepted, or raise the error for why it is not."""
    worst = f"{result.worst.verdict.where}.{replay}"
    if result.status == "failed":
        raise DesignError(f"acceptance {tables.tally(result)}. The worst run is {worst}")
    if result.status == "inconclusive":
        raise DeviceError(
            f"acceptance {tables.tally(result)}: the test fell short, which says nothing about the "
            "controller. If cycles overran, use a quieter PC or a lower --speed."
        )
    if not result.passed:
        raise DesignError("nothing was judged. Give a scenario a limit in `expect`.")
    if not quiet:
        say(f"Acceptance {tables.tally(result)}, {result.how}.", "bold green")
        say(f"Nearest to a limit is {worst}")


def _with_stability(loop: Loop, controller: Controller, result: "Acceptance") -> "Acceptance":
    """A mode that grows too slowly to show within a scenario is still a failure."""
    from mimoloop.sim.verdict import flag
    from mimoloop.tuner.closed_loop import stable_loop
    from mimoloop.tuner.open_loop import OpenLoop

    gains, cases, known, runs = controller.matched_to(loop), loop.cases(), {}, []
    for run in result.runs:
        case = loop.drawn_case(run.draw) if run.draw else cases[run.corner]
        if case not in known:
            known[case] = stable_loop(OpenLoop(loop, case), gains) is not None
        checks = (*run.verdict.checks, flag("the linear loop is stable", known[case]))
        doubt = run.verdict.doubt if known[case] else ""
        runs.append(replace(run, verdict=replace(run.verdict, checks=checks, doubt=doubt)))
    return replace(result, runs=tuple(runs))


def _on_own_devices(loop: Loop, controller: Controller, scenario: str | None) -> "Acceptance":
    from mimoloop.sim import accept_on_device

    device, urls = connect(loop), ", ".join(loop.devices[name].url for name in loop.require_tags())
    _log.warning("this moves the actuators of %s; Ctrl-C writes safe", urls)
    result = asyncio.run(
        until_signalled(accept_on_device(loop, controller, device, scenario=scenario))
    )
    if result is None:
        raise DesignError("stopped early, so nothing was judged.")
    return result


def _check_options(over: str | None, speed: float | None, own_devices: bool, draws: int) -> None:
    for name, given in (("--speed", speed), ("--own-devices", own_devices)):
        if given and over is None:
            raise InputError(name, "", "is for a run in real time", "Add --over modbus, or opcua.")
    if own_devices and (speed or draws):
        problem = "takes the plant as it is, in real time"
        raise InputError("--own-devices", "", problem, "Drop --speed and --draws.")
