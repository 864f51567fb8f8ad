"""The list of commands, and the one place where an error becomes an exit code.

Only the command that is given is imported, so `status` loads no numpy and `run` no solver.
"""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Container
from importlib import import_module
from typing import Annotated

import typer

from mimoloop.cli.edge import is_edge_install, needs_full_install
from mimoloop.cli.endings import RestartError, unwinding_on_signals
from mimoloop.cli.memory import reserve_for_blas
from mimoloop.cli.output.terminal import logging_to_stderr, stderr
from mimoloop.errors import InputError, MimoloopError

# Each is the function of its name, in this module of commands/. The text is its line in --help.
_COMMANDS = {
    "demo": ("demo", "Tune an example, accept it, and control it live."),
    "init": ("init", "Write a commented loop file to start from."),
    "check": ("check", "Validate a loop file, and show its gains and RGA."),
    "steptest": ("steptest", "MOVE each actuator in turn, and record the response."),
    "identify": ("identify", "Fit a model to recorded data, and write it into a loop file."),
    "tune": ("tune", "Design a controller, and write it if it passes verification."),
    "analyze": ("analyze", "Verify any controller, also one typed by hand."),
    "compare": ("compare", "Tune by every method that applies, and recommend one."),
    "simulate": ("simulate", "Run the scenarios in virtual time, in one case."),
    "accept": ("accept", "Judge the scenarios in every case."),
    "serve": ("serve", "Be a virtual PLC, with the simulated plant behind it."),
    "run": ("run", "Control the plant."),
    "restart": ("changes", "Have a running loop take up its files anew, without a stop."),
    "history": ("changes", "List the versions of a loop's files, and what each changed."),
    "rollback": ("changes", "Put the last version of the files back, and restart on it."),
    "status": ("operator", "Show a running loop, or several."),
    "setpoint": ("operator", "Move a set point of a running loop."),
    "limit": ("operator", "Move a limit on a measurement of a running loop."),
    "target": ("operator", "Move the target of an actuator of a running loop."),
    "output": ("operator", "MOVE an actuator that is in manual."),
    "detune": ("operator", "Scale the feedback's gains of a running loop."),
    "auto": ("operator", "Hand a running loop's actuators to the control law."),
    "manual": ("operator", "Hold a running loop's actuators where they are."),
    "reset": ("operator", "Clear a trip."),
    "acknowledge": ("operator", "Say that a running loop's alarms have been seen."),
    "export": ("export", "Write a span of the recording as CSV."),
    "health": ("health", "Tell whether a loop is healthy."),
    "certificate": ("certificate", "Make a certificate and its key, for OPC UA or the page."),
}
_WITHOUT_SCIPY = ("init", "steptest", "run", "export", "certificate")
_WITH_A_NUMBER = ("setpoint", "limit", "target", "output", "detune")


def _app_with(loaded: Container[str]) -> typer.Typer:
    """The commands that are not `loaded` are only listed."""
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, (module, summary) in _COMMANDS.items():
        negative_values = name in _WITH_A_NUMBER  # -5 is then no option
        settings = {"ignore_unknown_options": negative_values}
        app.command(name, short_help=summary, context_settings=settings)(
            getattr(import_module(f"mimoloop.cli.commands.{module}"), name)
            if name in loaded
            else lambda: None
        )
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command, for a program that looks at their flags."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _app_with(_COMMANDS)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mimoloop {version('mimoloop')}")
        raise typer.Exit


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
    atexit.register(gc.freeze)  # the interpreter's last sweeps would take a tenth of `status`
    given = [word for word in sys.argv[1:] if word in _COMMANDS][:1]
    if given and _COMMANDS[given[0]][0] not in ("operator", "changes"):
        reserve_for_blas(scipy=given[0] not in _WITHOUT_SCIPY and not is_edge_install())
    try:
        with unwinding_on_signals(), logging_to_stderr():
            try:
                _app_with(given)(prog_name="mimoloop")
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
        handed_over.become_successor()
    except MimoloopError as error:
        stderr.print(f"error: {error}", style="red", soft_wrap=True)
        sys.exit(error.exit_code)
