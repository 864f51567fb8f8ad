"""The report on an identified model."""

import numpy as np
from matplotlib.figure import Figure

from mimoloop.cli.output import tables
from mimoloop.cli.report.drawing import NOMINAL, OTHER, WORST, as_data_url, style, thinned, wrapped
from mimoloop.cli.report.page import render
from mimoloop.config.loop import Loop
from mimoloop.tuner.identification import Identification


def render_identification(loop: Loop, model: Identification) -> str:
    """The elements with their intervals, and measured against fitted. `loop` holds the model."""
    return render(
        "identification.html",
        loop,
        None,
        model=model,
        elements=tables.elements(model),
        fits=tables.fits(model),
        picture=_signals(model),
    )


@style()
def _signals(model: Identification) -> str:
    record = model.record
    heights = [2.0, 0.7] * len(record.outputs) + [1.0] * len(record.causes)
    figure = Figure(figsize=(9.6, 0.8 + sum(heights)))
    rows = iter(figure.subplots(len(heights), sharex=True, height_ratios=heights))

    def title(name: str, width: int) -> str:
        return wrapped(tables.with_unit(name, record.units.get(name, "")), width)

    for name, output in model.outputs.items():
        axes, below = next(rows), next(rows)
        axes.plot(*thinned(output.time, output.measured), color=OTHER, linewidth=2)
        axes.plot(*thinned(output.time, output.fitted), color=NOMINAL, linewidth=1)
        axes.set_ylabel(title(name, 24))
        axes.ticklabel_format(axis="y", useOffset=False)
        errors = thinned(output.time, output.measured - output.fitted)
        below.plot(*errors, color=WORST, linewidth=0.7)
        below.set_ylabel("error")
    for (name, values), axes in zip(record.causes.items(), rows, strict=True):
        given = np.isfinite(values)
        axes.step(*thinned(record.time[given], values[given]), "k", where="post", linewidth=1)
        axes.set_ylabel(title(name, 14))
        axes.ticklabel_format(axis="y", useOffset=False)
    figure.align_ylabels()
    axes.set_xlabel(record.time_unit)
    return as_data_url(
        figure, {"measured": OTHER, "fitted": NOMINAL, "measured − fitted": WORST}, {}
    )
