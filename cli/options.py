"""The arguments and options that several commands share, and what is done with them."""

import logging
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.errors import InputError
from mimoloop.files import is_file, writing

if TYPE_CHECKING:
    from mimoloop.config.tables.devices import FieldProtocol

_log = logging.getLogger(__name__)


def positive(value: float | None) -> float | None:
    """Refuse an option's value unless it is above zero."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("give a finite number above 0.")
    return value


LoopPath = Annotated[Path, typer.Argument(metavar="LOOP", help="The loop file (TOML).")]
ControllerPath = Annotated[
    Path, typer.Option("--controller", "-c", metavar="C.json", help="The controller file.")
]
Example = Annotated[
    str,
    typer.Argument(
        metavar="EXAMPLE",
        help="wind-tunnel, wood-berry, fractionator, splitter, column, column-a or ph-tank.",
    ),
]
Approve = Annotated[
    bool, typer.Option("--approve", help="Record the verdict in the controller file.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Report = Annotated[
    Path | None, typer.Option("--report", metavar="R.html", help="Also write a report.")
]
ScenarioName = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="Run this scenario alone.")
]
Speed = Annotated[
    float | None,
    typer.Option(metavar="FACTOR", callback=positive, help="Run this much faster than real time."),
]
Duration = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=positive, help="Stop after this long."),
]
StateDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For state and recording. Default: LOOP.state beside LOOP."),
]
Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Serve the operator page, as at 127.0.0.1:8080."),
]

PROTOCOL_NAMES: dict["FieldProtocol", str] = {"modbus": "Modbus TCP", "opcua": "OPC UA"}


def protocol_of(over: str) -> "FieldProtocol":
    """What --over names."""
    for protocol in PROTOCOL_NAMES:
        if over == protocol:
            return protocol
    raise InputError("--over", "", f"{over!r:.40} is not a protocol", "Use modbus or opcua.")


def state_folder(loop_path: Path, given: Path | None) -> Path:
    """--state-dir, or its default. That follows a link, so that one loop has one folder."""
    if given is not None:
        return given
    if not is_file(loop_path):
        raise InputError(
            str(loop_path), "", "is not a file", "Check the path, or give --state-dir."
        )
    path = loop_path.resolve() if loop_path.is_symlink() else loop_path
    return path.with_name(f"{path.name.removesuffix('.toml')}.state")


def check_output(output: Path, *inputs: Path) -> None:
    """Before any work is done, refuse an output that cannot be written or is also an input."""
    remedy = "Name another file, in a folder that exists."
    if os.path.isdir(output) or not os.path.isdir(output.parent):  # noqa: PTH112, never raises
        raise InputError(str(output), "", "cannot be written", remedy)
    if any(output.resolve() == path.resolve() for path in inputs):
        raise InputError(
            str(output), "", "is an input of this command, or another of its outputs", remedy
        )


def save_report(path: Path, html: str) -> None:
    """Write what --report names."""
    with writing(path) as file:
        file.write(html)
    _log.info("wrote %s", path)
