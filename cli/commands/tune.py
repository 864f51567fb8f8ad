"""The tune command."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli.options import Json, LoopPath, Report, check_output, save_report
from mimoloop.cli.output import printing
from mimoloop.cli.output.acceptance import conclude, counting_runs, run_documents
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.config.approval import with_acceptance
from mimoloop.config.controller_file import controller_document, save_controller
from mimoloop.config.loop_file import load_loop

if TYPE_CHECKING:
    from mimoloop.tuner import Design


def tune(
    loop_path: LoopPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="C.json", help="The controller to write.")
    ],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="M", help="iae, lmi, lq-pid, lqr-pi, ltr-pi, pi-p or spec. Default: the file's."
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
    with showing_progress("tuning") as progress:
        design, accepted = tuner.tune(loop, method, progress=progress), None
        if design.controller.method == "spec":  # which has passed every run; this shows by how much
            from mimoloop import sim

            accepted = sim.accept(loop, design.controller, progress=counting_runs(progress))
            conclude(accepted, quiet=True)
            if accepted.record is not None:
                design = replace(
                    design, controller=with_acceptance(design.controller, accepted.record)
                )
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
        with showing_progress("drawing the report"):
            from mimoloop.cli.report import render_design

            save_report(report, render_design(loop, design))


def _figures(design: "Design") -> dict[str, object]:
    return {key: figure.value for key, figure in design.figures.items()}
