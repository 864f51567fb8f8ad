"""The init command."""

from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.examples import example_path
from mimoloop.cli.options import Example
from mimoloop.cli.output.terminal import say
from mimoloop.errors import InputError
from mimoloop.files import is_file, read_text, writing


def init(
    example: Example,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LOOP", help="Default: EXAMPLE.toml.")
    ] = None,
) -> None:
    """Write a commented loop file to start from."""
    source = example_path(example)
    output = output or Path(source.name)
    if is_file(output):
        raise InputError(str(output), "", "exists already", "Name another file with -o.")
    with writing(output) as file:
        file.write(read_text(source))
    say(f"Wrote {output}. Next: mimoloop tune {output} -o controller.json")
