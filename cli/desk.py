"""The commands of the engineer's desk: init and check."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli import connection, printing
from mimoloop.cli.examples import example_path
from mimoloop.cli.options import Example, Json, LoopPath
from mimoloop.cli.terminal import print_json, say
from mimoloop.errors import InputError
from mimoloop.files import is_file, read_text, writing
from mimoloop.loop_file import load_loop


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


def check(
    loop_path: LoopPath,
    connect: Annotated[bool, typer.Option("--connect", help="Read every tag; write none.")] = False,
    json: Json = False,
) -> None:
    """Validate a loop file, and show its gains, RGA and conditioning."""
    from mimoloop.tuner import conditioning

    loop = load_loop(loop_path)
    steady = None if loop.plant is None else conditioning(loop)
    if loop.plant is not None and loop.tune.lmi.model_fields_set:
        from mimoloop.tuner.lmi.problem import pose

        pose(loop)  # refuses settings that no controller can meet
    findings = connection.inspect(loop) if connect else []
    if json:
        document: dict[str, object] = {
            "name": loop.name,
            "time_unit": loop.time_unit,
            "sample_time": loop.sample_time,
            "measurements": [signal.name for signal in loop.measurements],
            "actuators": [signal.name for signal in loop.actuators],
        }
        if steady is not None:
            document |= asdict(steady) | {"condition_number": steady.condition_number}
        print_json(document | ({"readings": connection.document(findings)} if connect else {}))
    else:
        printing.show_loop(loop, steady)
        if connect:
            connection.show_findings(loop, findings)
    connection.fail_on_problems(loop, findings)
