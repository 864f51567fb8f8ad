"""The report on an identified model, or on data that gave none."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimoloop.arrays import Array
from mimoloop.cli.output import tables
from mimoloop.cli.output.text_table import with_unit
from mimoloop.cli.report.drawing import (
    LIMIT,
    NOMINAL,
    OTHER,
    WORST,
    as_data_url,
    style,
    thinned,
    wrapped,
)
from mimoloop.cli.report.page import render
from mimoloop.config.loop import Loop
from mimoloop.errors import MimoloopError
from mimoloop.tuner.identification import FittedOutput, Identification, Record
from mimoloop.tuner.identification.refusals import RejectedFitError


def render_identification(loop: Loop, model: Identification) -> str:
    """The elements with their intervals, and measured against fitted. `loop` holds the model."""
    return render(
        "identification.html",
        loop,
        None,
        model=model,
        elements=tables.elements(model),
        fits=tables.fits(model),
        picture=_signals(model.record, model.outputs),
    )


def render_refusal(record: Record, refusal: MimoloopError) -> str:
    """Why no model came of the data, with their plots and any fit that was rejected."""
    fitted = refusal.outputs if isinstance(refusal, RejectedFitError) else {}
    return render(
        "no_model.html",
        None,
        None,
        heading=Path(record.source).name,
        reason=str(refusal),
        warnings=record.warnings,
        fitted=bool(fitted),
        picture=_signals(record, fitted),
    )


@style()
def _signals(record: Record, fitted: Mapping[str, FittedOutput]) -> str:
    heights = ([2.0, 0.7] if fitted else [2.0]) * len(record.outputs) + [1.0] * len(record.causes)
    figure = Figure(figsize=(9.6, 0.8 + sum(heights)))
    rows = iter(figure.subplots(len(heights), sharex=True, height_ratios=heights))

    def row(name: str, width: int) -> Axes:
        axes: Axes = next(rows)
        axes.set_ylabel(wrapped(with_unit(name, record.units.get(name, "")), width))
        axes.ticklabel_format(axis="y", useOffset=False)
        return axes

    def known(values: Array) -> tuple[Array, Array]:
        return thinned(record.time[given := np.isfinite(values)], values[given])

    for name, values in record.outputs.items():
        axes, output = row(name, 24), fitted.get(name)
        measured = thinned(output.time, output.measured) if output else known(values)
        axes.plot(*measured, color=OTHER, linewidth=2)
        if np.isfinite(record.setpoints.get(name, np.nan)).sum() > 1:
            axes.step(*known(record.setpoints[name]), "--", color=LIMIT, where="post", linewidth=1)
        if output:
            axes.plot(*thinned(output.time, output.fitted), color=NOMINAL, linewidth=1)
            errors = thinned(output.time, output.measured - output.fitted)
            row("error", 14).plot(*errors, color=WORST, linewidth=0.7)
    for name, values in record.causes.items():
        axes = row(name, 14)
        axes.step(*known(values), "k", where="post", linewidth=1)
    figure.align_ylabels()
    axes.set_xlabel(record.time_unit)
    keys = {"measured": OTHER} | ({"fitted": NOMINAL, "measured − fitted": WORST} if fitted else {})
    return as_data_url(figure, keys, {"set point": LIMIT} if record.setpoints else {})
