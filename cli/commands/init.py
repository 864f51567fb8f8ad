"""The init command."""

from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.examples import example_path
from mimoloop.cli.options import Example
from mimoloop.cli.output.terminal import say
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import InputError
from mimoloop.files import is_file, read_text, writing


def init(
    example: Example,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LOOP", help="Default: EXAMPLE.toml.")
    ] = None,
) -> None:
    """Write a commented loop file to start from, and its model if it has one."""
    source = example_path(example)
    output = output or Path(source.name)
    files = {output: read_text(source)}
    if is_file(output):
        raise InputError(str(output), "", "exists already", "Name another file with -o.")
    if (model := load_loop(source).model_file) is not None:
        beside, text = output.with_name(model.path.name), read_text(model.path)
        if beside == output or (is_file(beside) and read_text(beside) != text):
            remedy = "Move it, or name a loop file in another folder with -o."
            raise InputError(str(beside), "", "would be replaced by the example's model", remedy)
        files[beside] = text
    for path, text in files.items():
        with writing(path) as file:
            file.write(text)
    say(f"Wrote {' and '.join(map(str, files))}. Next: mimoloop tune {output} -o controller.json")
