"""The export command."""

import datetime
from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.options import LoopPath, StateDir, check_output, positive, state_folder
from mimoloop.cli.output.terminal import stderr
from mimoloop.errors import InputError
from mimoloop.runtime import export_recording

_TIME_HELP = "such as 2026-03-01T14:30; local time, unless it ends in Z or an offset."


def export(
    loop_path: LoopPath,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="X.csv", help="The CSV file.")],
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help=f"The start, {_TIME_HELP}")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, alike.")] = None,
    last: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", callback=positive, help="Start this long before now."),
    ] = None,
    events: Annotated[bool, typer.Option("--events", help="The events, not the cycles.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Write a span of the recording as CSV; by default all of it. The loop may be running."""
    folder = state_folder(loop_path, state_dir)
    check_output(output, loop_path)
    first = _moment("--from", start)
    if last is not None:
        if start is not None:
            raise InputError("--last", "", "gives a start too", "Drop it, or --from.")
        first = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=min(last, 1e9))
    rows = export_recording(folder, output, start=first, end=_moment("--to", end), events=events)
    stderr.print(f"Wrote {rows} row(s) to {output}.", soft_wrap=True)


def _moment(option: str, text: str | None) -> datetime.datetime | None:
    try:
        return (
            None if text is None else datetime.datetime.fromisoformat(text).astimezone(datetime.UTC)
        )
    except (ValueError, OverflowError, OSError):
        raise InputError(
            option, "", f"{text!r:.40} is not a time", f"Give one {_TIME_HELP}"
        ) from None
