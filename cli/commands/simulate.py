"""The simulate command."""

from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.options import (
    ControllerPath,
    Json,
    LoopPath,
    ScenarioName,
    check_output,
)
from mimoloop.cli.output import printing
from mimoloop.cli.output.acceptance import PLAYING, counting_runs, verdict_document
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json
from mimoloop.config.controller_file import load_controller
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import DesignError


def simulate(
    loop_path: LoopPath,
    controller_path: ControllerPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="TRACE.csv", help="The trace to write.")
    ] = None,
    scenario: ScenarioName = None,
    corner: Annotated[
        int, typer.Option(metavar="N", help="The case, as numbered by analyze; 0 is nominal.")
    ] = 0,
    draw: Annotated[int, typer.Option(metavar="N", help="Replay this random draw of accept.")] = 0,
    json: Json = False,
) -> None:
    """Run the scenarios in virtual time, in one case."""
    from mimoloop import sim
    from mimoloop.sim.scenarios.lookup import scenarios_of

    loop, controller = load_loop(loop_path), load_controller(controller_path)
    if output is not None:
        check_output(output, loop_path, controller_path)
    names = [each.name for each in scenarios_of(loop)] if scenario is None else [scenario]
    with showing_progress(PLAYING) as progress:
        traces = list[sim.Trace]()
        for name in names:
            counting_runs(progress)(len(traces), len(names))
            traces.append(sim.simulate(loop, controller, name, corner=corner, draw=draw))
        verdicts = [sim.judge(trace) for trace in traces]
    controller.warn_unless_verified(loop)
    if output is not None:
        with showing_progress(f"writing {output}"):
            sim.save_traces(traces, output)
    if json:
        measurements = [signal.name for signal in loop.measurements]
        results = [
            {
                "name": trace.scenario,
                "iae": dict(zip(measurements, trace.iae, strict=True)),
                "final": dict(zip(measurements, trace.measurements[-1], strict=True)),
                "late_error": dict(zip(measurements, trace.late_error, strict=True)),
                "trip_reason": trace.trip_reason,
            }
            | verdict_document(verdict)
            for trace, verdict in zip(traces, verdicts, strict=True)
        ]
        print_json({"scenarios": results})
    else:
        for trace, verdict in zip(traces, verdicts, strict=True):
            printing.show_trace(trace, verdict)
    if broken := [str(each) for each in verdicts if each.broke_down]:
        raise DesignError("\n  ".join(broken))
