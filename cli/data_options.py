"""The options that choose data: columns of a file, or a span of the recording."""

import csv
import datetime
from typing import Annotated

import typer

from mimoloop.cli.options import positive
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.tabular.time_stamps import DateOrder
from mimoloop.time_units import TimeUnit

_TIME_HELP = "such as 2026-03-01T14:30; local time, unless it ends in Z or an offset."

Inputs = Annotated[
    str | None, typer.Option(metavar="A,B", help="The actuators' columns. Default: the loop's.")
]
Outputs = Annotated[
    str | None, typer.Option(metavar="C,D", help="The measurements' columns, alike.")
]
Setpoints = Annotated[
    str | None, typer.Option(metavar="G,H", help="The set points' columns, one for each output.")
]
TimeColumn = Annotated[
    str | None, typer.Option(metavar="NAME", help="If it is not headed like a time.")
]
TimeUnitOption = Annotated[
    TimeUnit | None, typer.Option(help="Of the result, and of times that state none.")
]
Period = Annotated[
    float | None,
    typer.Option(callback=positive, help="From row to row, if there is no time column."),
]
DateOrderOption = Annotated[DateOrder | None, typer.Option(help="For dates such as 03/04/2026.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook.")]
From = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help=f"The start, {_TIME_HELP}")
]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, alike.")]
Last = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=positive, help="Start this long before now."),
]


def column_names(option: str, given: str | None, loop: Loop | None) -> list[str]:
    """What an option lists. --inputs and --outputs default to the signals of a loop."""
    if given is None and loop is not None:
        return [s.name for s in (loop.actuators if option == "--inputs" else loop.measurements)]
    cells = next(csv.reader([" ".join((given or "").split())], skipinitialspace=True), [])
    if not (names := [name.strip() for name in cells if name.strip()]):
        remedy = "Name the columns, divided by commas; or give a loop file that names them."
        raise InputError(option, "", "is missing", remedy)
    return names


def span_of(
    start: str | None, end: str | None, last: float | None
) -> tuple[datetime.datetime | None, datetime.datetime | None]:
    """From --from, --to and --last."""
    first = _moment("--from", start)
    if last is not None:
        if start is not None:
            raise InputError("--last", "", "gives a start too", "Drop it, or --from.")
        first = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=min(last, 1e9))
    return first, _moment("--to", end)


def _moment(option: str, text: str | None) -> datetime.datetime | None:
    try:
        return (
            None if text is None else datetime.datetime.fromisoformat(text).astimezone(datetime.UTC)
        )
    except (ValueError, OverflowError, OSError):
        raise InputError(
            option, "", f"{text!r:.40} is not a time", f"Give one {_TIME_HELP}"
        ) from None
