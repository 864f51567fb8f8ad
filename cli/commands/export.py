"""The export command."""

from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.data_options import From, Last, To, span_of
from mimoloop.cli.options import LoopPath, StateDir, check_output, state_folder
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import stderr
from mimoloop.runtime import export_recording
from mimoloop.runtime.storage.spans import READING


def export(
    loop_path: LoopPath,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="X.csv", help="The CSV file.")],
    start: From = None,
    end: To = None,
    last: Last = None,
    events: Annotated[bool, typer.Option("--events", help="The events, not the cycles.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Write a span of the recording as CSV; by default all of it. The loop may be running."""
    folder = state_folder(loop_path, state_dir)
    check_output(output, loop_path)
    first, until = span_of(start, end, last)
    with showing_progress(READING) as progress:
        rows = export_recording(
            folder, output, start=first, end=until, events=events, progress=progress
        )
    stderr.print(f"Wrote {rows} row(s) to {output}.", soft_wrap=True)
