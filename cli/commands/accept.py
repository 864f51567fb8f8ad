"""The accept command."""

import asyncio
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli.approving import record_verdict
from mimoloop.cli.options import (
    Approve,
    ControllerPath,
    Json,
    LoopPath,
    Report,
    ScenarioName,
    Speed,
    StateDir,
    check_output,
    protocol_of,
    save_report,
    state_folder,
)
from mimoloop.cli.output import printing
from mimoloop.cli.output.acceptance import PLAYING, conclude, counting_runs, run_documents
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json
from mimoloop.cli.signals import until_signalled
from mimoloop.config.controller_file import load_controller
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import load_loop
from mimoloop.config.tables.devices import FieldProtocol
from mimoloop.control.controller import Controller
from mimoloop.drivers import connect
from mimoloop.errors import DesignError, InputError

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance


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
    state_dir: StateDir = None,
    json: Json = False,
    approve: Approve = False,
) -> None:
    """Judge the scenarios in every case: exit 0 if the controller is accepted, and 1 if not."""
    from mimoloop import sim

    loop, controller = load_loop(loop_path), load_controller(controller_path)
    outputs = [path for path in (junit, report) if path is not None]
    for index, path in enumerate(outputs):
        check_output(path, loop_path, controller_path, *outputs[:index])
    protocol = None if over is None else protocol_of(over)
    _check_options(over, speed, own_devices, draws)
    if approve and (scenario or nominal or own_devices):
        remedy = "Drop --scenario, --nominal and --own-devices."
        raise InputError("--approve", "", "needs every scenario in every case", remedy)
    if own_devices:
        result = _on_own_devices(
            loop, controller, scenario, protocol, state_folder(loop_path, state_dir)
        )
    else:
        with showing_progress(PLAYING) as progress:
            result = sim.accept(
                loop,
                controller,
                scenario=scenario,
                corners=not nominal,
                draws=draws,
                protocol=protocol,
                speed=speed,
                progress=counting_runs(progress),
            )

    if json:
        runs = run_documents(result)
        print_json(
            {"passed": result.passed, "status": result.status, "notes": result.notes, "runs": runs}
        )
    else:
        printing.show_acceptance(result)
    if junit is not None:
        sim.save_junit(result, junit)
    if report is not None:
        with showing_progress("drawing the report"):
            from mimoloop.cli.report import render_acceptance

            save_report(report, render_acceptance(loop, controller, result))
    if approve and result.record is not None:
        record_verdict(loop, controller, result)
    elif approve:
        _log.warning("there is no verdict, so nothing is recorded in %s", controller_path)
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
    how = " in virtual time, where it can differ" * (over is not None)
    replay = "" if own_devices else f" Replay it{how}: mimoloop {shlex.join(map(str, words))}"
    conclude(result, replay, json)


def _on_own_devices(
    loop: Loop,
    controller: Controller,
    scenario: str | None,
    protocol: FieldProtocol | None,
    folder: Path,
) -> "Acceptance":
    from mimoloop.sim import accept_on_device

    device, urls = connect(loop), ", ".join(loop.devices[name].url for name in loop.require_tags())
    if all(loop.devices[name].protocol != protocol for name in loop.require_tags()):
        remedy = "Check that this is the loop file that you mean."
        raise InputError("--over", "", f"{protocol} is not the protocol of {urls}", remedy)
    _log.warning("this moves the actuators of %s; Ctrl-C writes safe", urls)
    with showing_progress(f"{PLAYING} on the plant"):
        playing = accept_on_device(loop, controller, device, scenario=scenario, state_dir=folder)
        result = asyncio.run(until_signalled(playing))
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
