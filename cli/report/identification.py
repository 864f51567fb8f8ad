"""The report on an identified model."""

import numpy as np
from matplotlib.figure import Figure

from mimoloop.arrays import Array
from mimoloop.cli.output import tables
from mimoloop.cli.report.drawing import NOMINAL, OTHER, WORST, as_data_url, style, wrapped
from mimoloop.cli.report.page import render
from mimoloop.config.loop import Loop
from mimoloop.tuner.identification import Identification

_MOST_POINTS = 3000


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
        axes.plot(*_thinned(output.time, output.measured), color=OTHER, linewidth=2)
        axes.plot(*_thinned(output.time, output.fitted), color=NOMINAL, linewidth=1)
        axes.set_ylabel(title(name, 24))
        axes.ticklabel_format(axis="y", useOffset=False)
        errors = _thinned(output.time, output.measured - output.fitted)
        below.plot(*errors, color=WORST, linewidth=0.7)
        below.set_ylabel("error")
    for (name, values), axes in zip(record.causes.items(), rows, strict=True):
        given = np.isfinite(values)
        axes.step(*_thinned(record.time[given], values[given]), "k", where="post", linewidth=1)
        axes.set_ylabel(title(name, 14))
        axes.ticklabel_format(axis="y", useOffset=False)
    figure.align_ylabels()
    axes.set_xlabel(record.time_unit)
    return as_data_url(
        figure, {"measured": OTHER, "fitted": NOMINAL, "measured − fitted": WORST}, {}
    )


def _thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """Each block's lowest and highest point, so that no peak is lost. A gap breaks the line."""
    blocks = np.array_split(np.arange(len(time)), min(len(time), _MOST_POINTS // 2))
    rows = np.unique([(b[values[b].argmin()], b[values[b].argmax()], b[-1]) for b in blocks])
    gaps = 1 + np.flatnonzero(np.diff(time[rows]) > 20 * np.quantile(np.diff(time[rows]), 0.9))
    return np.insert(time[rows], gaps, np.nan), np.insert(values[rows].astype(float), gaps, np.nan)
