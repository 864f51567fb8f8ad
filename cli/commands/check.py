"""The check command."""

import asyncio
import math
from dataclasses import asdict
from typing import Annotated

import typer

from mimoloop.cli.edge import is_edge_install
from mimoloop.cli.options import Json, LoopPath
from mimoloop.cli.output import printing
from mimoloop.cli.output.findings import fail_on_problems, findings_document, show_findings
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import load_loop
from mimoloop.config.loop_part import controlled_part
from mimoloop.drivers import survey
from mimoloop.model.local_model import LocalModel


def check(
    loop_path: LoopPath,
    connect: Annotated[bool, typer.Option("--connect", help="Read every tag; write none.")] = False,
    json: Json = False,
) -> None:
    """Validate a loop file, and show its gains, RGA and conditioning."""
    loop, steady, rest, edge = load_loop(loop_path), None, None, is_edge_install()
    warnings: list[str] = []
    unloaded = edge or (connect and loop.model_file is not None)  # in the field, no model is run
    if not unloaded:
        from mimoloop import tuner
        from mimoloop.tuner.linear_plants import model_warnings, with_plants

        with showing_progress("analysing the model"):
            steady, loop = tuner.check(loop), with_plants(loop)
            warnings = model_warnings(loop)
            rest = tuner.rest(loop) if loop.goals and loop.plant is not None else None
    with showing_progress("reading the tags"):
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
        if rest is not None:
            values = {name: None if math.isnan(x) else x for name, x in rest.values.items()}
            document["rest"] = {"values": values, "held_by": rest.held_by}
        document |= _models_document(loop) | ({"warnings": warnings} if warnings else {})
        print_json(document | ({"readings": findings_document(findings)} if connect else {}))
    else:
        printing.show_loop(loop)
        if unloaded:
            say(f"{'An edge install' if edge else '--connect'} does not analyse the model.")
        else:
            printing.show_conditioning(controlled_part(loop), steady)
            printing.show_rest(loop, rest)
            printing.warn(warnings)
        if connect:
            show_findings(loop, findings)
    fail_on_problems(loop, findings)


def _models_document(loop: Loop) -> dict[str, object]:
    def described(local: LocalModel) -> dict[str, object]:
        plant = local.plant
        return {"rest": local.rest, "steady_gain": plant.steady_gain, "delay": plant.delays}

    document: dict[str, object] = {}
    if (local := loop.local_model) is not None and local.how:
        document["model"] = {"how": local.how} | described(local)
    if (schedule := loop.schedule) is not None:
        known = [point for point in schedule.at if point in schedule.models]
        plants = [{"at": point} | described(schedule.models[point]) for point in known]
        document["schedule"] = {"on": schedule.on, "at": schedule.at, "plants": plants}
    return document
