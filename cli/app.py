"""The list of commands, and the one place where an error becomes an exit code.

Commands import the tuner and the simulator when they run, so that `run` never loads a solver.
"""

import errno
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from mimoloop.cli.commands import (
    accept,
    analyze,
    certificate,
    check,
    compare,
    demo,
    export,
    health,
    identify,
    init,
    operator,
    restart,
    run,
    serve,
    simulate,
    steptest,
    tune,
)
from mimoloop.cli.edge import is_edge_install, needs_full_install
from mimoloop.cli.output.terminal import logging_to_stderr, stderr
from mimoloop.cli.restarting import RestartError, become_successor
from mimoloop.errors import InputError, MimoloopError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    init.init,
    check.check,
    steptest.steptest,
    identify.identify,
    tune.tune,
    analyze.analyze,
    compare.compare,
    simulate.simulate,
    accept.accept,
    serve.serve,
    run.run,
    restart.restart,
    operator.status,
    operator.setpoint,
    operator.output,
    operator.auto,
    operator.manual,
    operator.reset,
    export.export,
    health.health,
    certificate.certificate,
):
    _negative_values = _command in (operator.setpoint, operator.output)  # -5 is then no option
    app.command(context_settings={"ignore_unknown_options": _negative_values})(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mimoloop {version('mimoloop')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Tune a multivariable PID controller, prove it in simulation, and run it beside a PLC.

    Exit codes: 0 success, 1 the design or test fell short, 2 bad input, 3 device failure.
    """


def main() -> None:
    """Run the command in `sys.argv`, and exit."""
    try:
        with logging_to_stderr():
            try:
                app(prog_name="mimoloop")
            except ModuleNotFoundError:
                if not is_edge_install():
                    raise
                raise needs_full_install(sys.argv[1]) from None
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the exit would fail on it again
                raise InputError("stdout", "", "the disk is full", "Make room.") from None
    except RestartError as handed_over:
        become_successor(handed_over.handoff)
    except MimoloopError as error:
        stderr.print(f"error: {error}", style="red", soft_wrap=True)
        sys.exit(error.exit_code)
