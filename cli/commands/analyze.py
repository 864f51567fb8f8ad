"""The analyze command."""

from mimoloop.cli.approving import record_verdict
from mimoloop.cli.options import (
    Approve,
    ControllerPath,
    Json,
    LoopPath,
    Report,
    check_output,
    save_report,
)
from mimoloop.cli.output import printing
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json
from mimoloop.config.controller_file import load_controller
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import DesignError


def analyze(
    loop_path: LoopPath,
    controller_path: ControllerPath,
    report: Report = None,
    json: Json = False,
    approve: Approve = False,
) -> None:
    """Verify any controller, also one typed by hand."""
    from mimoloop.tuner import verify
    from mimoloop.tuner.feedforward.study import Study
    from mimoloop.tuner.linear_plants import at_the_main_point

    loop, controller = load_loop(loop_path), load_controller(controller_path)
    if report is not None:
        check_output(report, loop_path, controller_path)
    with showing_progress("verifying") as progress:
        verification, fed = verify(loop, controller, progress), None
        if controller.feedforward and verification.passed:
            progress("judging the feedforward")
            fixed, gains = at_the_main_point(loop, controller)
            fed = Study(fixed, gains).assess(gains.feedforward)
    if json:
        print_json(verification.as_dict() | ({"feedforward": fed.record()} if fed else {}))
    else:
        printing.show_feedforward(loop, fed)
        printing.show_verification(loop, controller, verification)
    if report is not None:
        with showing_progress("drawing the report"):
            from mimoloop.cli.report import render_design

            save_report(report, render_design(loop, controller, verification))
    if approve:
        record_verdict(loop, controller)
    if not verification.passed:
        raise DesignError("\n  ".join([f"do not run {controller_path}:", *verification.failures]))
