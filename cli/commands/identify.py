"""The identify command."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimoloop.cli.data_options import (
    DateOrderOption,
    Inputs,
    Outputs,
    Period,
    Setpoints,
    Sheet,
    TimeColumn,
    TimeUnitOption,
    column_names,
)
from mimoloop.cli.options import Json, Report, check_output, save_report
from mimoloop.cli.output import printing, tables
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json, say, show
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import MimoloopError
from mimoloop.files import is_file

if TYPE_CHECKING:
    from mimoloop.tuner.identification import FittedElement, Identification


def identify(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, TSV or xlsx file.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="LOOP", help="One that exists gets the new model."),
    ],
    inputs: Inputs = None,
    outputs: Outputs = None,
    disturbances: Annotated[
        str | None, typer.Option(metavar="E,F", help="The measured disturbances' columns, alike.")
    ] = None,
    setpoints: Setpoints = None,
    base: Annotated[
        Path | None,
        typer.Option("--loop", metavar="LOOP", help="Take all but the model from this loop file."),
    ] = None,
    integrating: Annotated[
        str | None, typer.Option(metavar="C,D", help="Outputs that you know to integrate.")
    ] = None,
    time_column: TimeColumn = None,
    time_unit: TimeUnitOption = None,
    period: Period = None,
    date_order: DateOrderOption = None,
    sheet: Sheet = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Fit a model to recorded data, and write it into a loop file."""
    from mimoloop.tuner import identification

    check_output(output, data)
    if report is not None:
        check_output(report, data, output, base or output)
    base = base or (output if is_file(output) else None)
    old = None if base is None else load_loop(base)
    with showing_progress(f"reading {data}"):
        record = identification.read_record(
            data,
            column_names("--inputs", inputs, old),
            column_names("--outputs", outputs, old),
            time_column=time_column,
            time_unit=time_unit,
            date_order=date_order,
            period=period,
            sheet=sheet,
            loop=old,
            disturbances=disturbances and column_names("--disturbances", disturbances, None),
            setpoints=setpoints and column_names("--setpoints", setpoints, None),
        )
    known = column_names("--integrating", integrating, None) if integrating else ()
    try:
        with showing_progress("fitting") as progress:
            model = identification.identify(record, integrating=known, progress=progress)
    except MimoloopError as refusal:
        printing.warn(record.warnings)
        if report is not None:
            with showing_progress("drawing the report"):
                from mimoloop.cli.report.identification import render_refusal

                save_report(report, render_refusal(record, refusal))
        raise
    loop = identification.save_model(model, output, base)
    if json:
        print_json(_document(model))
    else:
        show(tables.elements(model))
        show(tables.fits(model))
        printing.warn(model.warnings)
        say(f"Wrote {output}. Next: mimoloop tune {output} -o controller.json")
    if report is not None:
        with showing_progress("drawing the report"):
            from mimoloop.cli.report import render_identification

            save_report(report, render_identification(loop, model))


def _document(model: "Identification") -> dict[str, object]:
    outputs = {
        name: {
            "fit": output.fit,
            "held_out_fit": output.held_out_fit,
            "start": output.start,
            "elements": {u: _element_document(each) for u, each in output.elements.items()},
        }
        for name, output in model.outputs.items()
    }
    return {
        "time_unit": model.record.time_unit,
        "outputs": outputs,
        "operating_point": model.operating_point,
        "scales": model.scales,
        "uncertainty": {"actuator_gain": model.actuator_gain, "extra_delay": model.extra_delay},
        "warnings": model.warnings,
    }


def _element_document(element: "FittedElement") -> dict[str, object]:
    values = {field.name: getattr(element, field.name) for field in fields(element)}
    estimates = {key: value._asdict() for key, value in values.items() if hasattr(value, "low")}
    return values | estimates | {"lags": [x._asdict() for x in element.lags], "form": element.form}
