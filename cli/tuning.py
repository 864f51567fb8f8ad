"""The commands that design and verify: tune, analyze and compare."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli import printing
from mimoloop.cli.campaign import campaign, conclude, run_documents
from mimoloop.cli.options import ControllerPath, Json, LoopPath, Report, check_output, save_report
from mimoloop.cli.terminal import print_json, say
from mimoloop.controller import Controller
from mimoloop.controller_file import controller_document, load_controller, save_controller
from mimoloop.errors import DesignError
from mimoloop.loop import Loop
from mimoloop.loop_file import load_loop
from mimoloop.rehearsal import Rehearsal

if TYPE_CHECKING:
    from mimoloop.tuner import Design, Entry, Verification

_log = logging.getLogger(__name__)


def tune(
    loop_path: LoopPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="C.json", help="The controller to write.")
    ],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="M", help="lmi, lq-pid, lqr-pi, ltr-pi, pi-p or spec. Default: the file's."
        ),
    ] = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Design a controller, and write it if it passes verification."""
    from mimoloop import tuner

    loop = load_loop(loop_path)
    check_output(output, loop_path)
    if report is not None:
        check_output(report, loop_path, output)
    design = tuner.tune(loop, method, progress=_log.info, rehearse=_rehearse)
    accepted = campaign(loop, design.controller) if design.controller.method == "spec" else None
    if accepted is not None:
        conclude(accepted, quiet=True)
    save_controller(design.controller, output)
    if json:
        objective = design.verification.low_frequency_sensitivity
        document = controller_document(design.controller) | {"objective": objective}
        runs = [] if accepted is None else run_documents(accepted)
        print_json(document | _figures(design) | ({"runs": runs} if runs else {}))
    else:
        printing.show_design(loop, design)
        if accepted is not None:
            say()
            printing.show_acceptance(accepted)
            conclude(accepted)
        say(f"Wrote {output}.")
    if report is not None:
        _write_report(report, loop, design)


def analyze(
    loop_path: LoopPath, controller_path: ControllerPath, report: Report = None, json: Json = False
) -> None:
    """Verify any controller, also one typed by hand."""
    from mimoloop.tuner import verify

    loop, controller = load_loop(loop_path), load_controller(controller_path)
    if report is not None:
        check_output(report, loop_path, controller_path)
    verification = verify(loop, controller)
    if json:
        print_json(verification.as_dict())
    else:
        printing.show_verification(loop, verification)
    if report is not None:
        _write_report(report, loop, controller, verification)
    if not verification.passed:
        raise DesignError("\n  ".join([f"do not run {controller_path}:", *verification.failures]))


def compare(loop_path: LoopPath, json: Json = False) -> None:
    """Tune by every method that applies, and show the designs side by side."""
    from mimoloop import tuner

    loop = load_loop(loop_path)
    entries = tuner.compare(loop, progress=_log.info, rehearse=_rehearse)
    if json:
        print_json({"methods": {entry.method: _entry_document(entry) for entry in entries}})
    else:
        printing.show_comparison(loop, entries)
    if not any(entry.design for entry in entries):
        raise DesignError("no method gave a design for this loop.")


def _rehearse(loop: Loop, controller: Controller, scenario: str, corner: int) -> Rehearsal:
    from mimoloop.sim import rehearse  # which the other methods need not wait for

    return rehearse(loop, controller, scenario, corner)


def _entry_document(entry: "Entry") -> dict[str, object]:
    if entry.design is None or entry.scores is None:
        return {"refusal": entry.refusal}
    return asdict(entry.scores) | {"controller": controller_document(entry.design.controller)}


def _figures(design: "Design") -> dict[str, object]:
    return {key: figure.value for key, figure in design.figures.items()}


def _write_report(
    path: Path, loop: Loop, design: "Design | Controller", verified: "Verification | None" = None
) -> None:
    from mimoloop.cli.report import render_design

    save_report(path, render_design(loop, design, verified))
