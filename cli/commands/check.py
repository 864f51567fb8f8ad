"""The check command."""

import asyncio
from dataclasses import asdict
from typing import Annotated

import typer

from mimoloop.cli.edge import is_edge_install
from mimoloop.cli.options import Json, LoopPath
from mimoloop.cli.output import printing
from mimoloop.cli.output.findings import fail_on_problems, findings_document, show_findings
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.config.loop_file import load_loop
from mimoloop.drivers import survey


def check(
    loop_path: LoopPath,
    connect: Annotated[bool, typer.Option("--connect", help="Read every tag; write none.")] = False,
    json: Json = False,
) -> None:
    """Validate a loop file, and show its gains, RGA and conditioning."""
    loop, steady, edge = load_loop(loop_path), None, is_edge_install()
    if not edge:
        from mimoloop import tuner

        steady = tuner.check(loop)
    findings = asyncio.run(survey(loop)) if connect else []
    if json:
        document: dict[str, object] = {
            "name": loop.name,
            "time_unit": loop.time_unit,
            "sample_time": loop.sample_time,
            "measurements": [signal.name for signal in loop.measurements],
            "actuators": [signal.name for signal in loop.actuators],
            "disturbances": [signal.name for signal in loop.disturbances],
        }
        if steady is not None:
            document |= asdict(steady) | {"condition_number": steady.condition_number}
        print_json(document | ({"readings": findings_document(findings)} if connect else {}))
    else:
        printing.show_loop(loop)
        if edge:
            say("An edge install does not analyse the model.")
        else:
            printing.show_conditioning(loop, steady)
        if connect:
            show_findings(loop, findings)
    fail_on_problems(loop, findings)
