"""The health command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli.data_options import (
    DateOrderOption,
    From,
    Inputs,
    Last,
    Outputs,
    Period,
    Setpoints,
    Sheet,
    TimeColumn,
    TimeUnitOption,
    To,
    column_names,
    span_of,
)
from mimoloop.cli.options import Json, Report, StateDir, check_output, save_report, state_folder
from mimoloop.cli.output.printing import warn
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import InputError
from mimoloop.runtime.storage.spans import READING

if TYPE_CHECKING:
    from mimoloop.tuner.health import Health

_DATA_FILES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls")


def health(
    source: Annotated[
        Path,
        typer.Argument(metavar="LOOP|DATA", help="A loop file, for its recording; or an export."),
    ],
    start: From = None,
    end: To = None,
    last: Last = None,
    state_dir: StateDir = None,
    inputs: Inputs = None,
    outputs: Outputs = None,
    setpoints: Setpoints = None,
    readbacks: Annotated[
        str | None, typer.Option(metavar="I,J", help="The valves' positions, one for each input.")
    ] = None,
    mode: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that says auto or manual.")
    ] = None,
    auto: Annotated[
        str | None, typer.Option(metavar="K,L", help="The values of that column that mean auto.")
    ] = None,
    loop_path: Annotated[
        Path | None,
        typer.Option("--loop", metavar="LOOP", help="For DATA: the limits, and the model."),
    ] = None,
    time_column: TimeColumn = None,
    time_unit: TimeUnitOption = None,
    date_order: DateOrderOption = None,
    period: Period = None,
    sheet: Sheet = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Tell whether a loop is healthy. Exits with 1 if there is any finding."""
    from mimoloop.tuner.health import assess, assess_recording
    from mimoloop.tuner.identification import read_record

    if report is not None:
        check_output(report, source, loop_path or source)
    of_recording = {"--from": start, "--to": end, "--last": last, "--state-dir": state_dir}
    of_data = {"--inputs": inputs, "--outputs": outputs, "--setpoints": setpoints}
    of_data |= {"--readbacks": readbacks, "--mode": mode, "--time-column": time_column}
    of_data |= {"--time-unit": time_unit, "--date-order": date_order, "--sheet": sheet}
    of_data |= {"--auto": auto, "--period": None if period is None else str(period)}
    of_data |= {"--loop": None if loop_path is None else str(loop_path)}
    suffix = source.suffix.lower()
    is_data = suffix != ".toml" and (suffix in _DATA_FILES or any(of_data.values()))
    for flag, given in (of_recording if is_data else of_data).items():
        if given is not None:
            problem = "is for a loop's own recording" if is_data else "is for a file of data"
            raise InputError(flag, "", f"{problem}, and not for {source}", "Leave it out.")

    if is_data:
        loop = None if loop_path is None else load_loop(loop_path)
        with showing_progress(f"reading {source}") as progress:
            record = read_record(
                source,
                column_names("--inputs", inputs, loop),
                column_names("--outputs", outputs, loop),
                setpoints=setpoints and column_names("--setpoints", setpoints, None),
                readbacks=readbacks and column_names("--readbacks", readbacks, None),
                mode=mode,
                auto=None if auto is None else [code for code in auto.split(",") if code.strip()],
                loop=loop,
                time_column=time_column,
                time_unit=time_unit,
                date_order=date_order,
                period=period,
                sheet=sheet,
            )
            result = assess(record, loop, progress=progress)
    else:
        loop, (first, until) = load_loop(source), span_of(start, end, last)
        folder = state_folder(source, state_dir)
        with showing_progress(READING) as progress:
            result = assess_recording(loop, folder, start=first, end=until, progress=progress)

    print_json(_document(result)) if json else _show(result)
    if report is not None:
        with showing_progress("drawing the report"):
            from mimoloop.cli.report import render_health

            save_report(report, render_health(result, loop))
    if result.findings:
        raise typer.Exit(1)


def _show(result: "Health") -> None:
    from mimoloop.tuner.health.findings import folded

    say(result.verdict, "bold red" if result.findings else "bold")
    for finding in result.findings:
        say(f"\n{finding.kind}: {finding.summary}.", "yellow")
        say(f"  Next: {finding.next_step}")
    if result.limits:
        say("\nAt the limits, which is no fault:")
    for limit in result.limits:
        say(f"  {limit.summary}.")
    if result.undecided:
        say("\nCannot tell:")
    for kind, signals, reason in folded(result.undecided):
        say(f"  {kind}, {signals}: {reason}.")
    warn(result.record.warnings)


def _document(result: "Health") -> dict[str, object]:
    keys = ("kind", "signal", "summary", "evidence", "next_step")
    return {
        "verdict": result.verdict,
        "time_unit": result.record.time_unit,
        "duration": float(result.record.time[-1] - result.record.time[0]),
        "findings": [{key: getattr(each, key) for key in keys} for each in result.findings],
        "limits": list(map(vars, result.limits)),
        "cannot_tell": list(map(vars, result.undecided)),
        "warnings": result.record.warnings,
    }
