"""The responses with and without feedforward, for the report on a design."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mimoloop.cli.output.tables import label, step_in
from mimoloop.cli.report.drawing import NOMINAL, OTHER, WORST, as_data_url, style, wrapped
from mimoloop.control.feedforward import Feedforward
from mimoloop.tuner.feedforward.responses import time_to_rest
from mimoloop.tuner.feedforward.study import Study

_POINTS, _CASES = 400, 33


@style()
def responses(study: Study, paths: Sequence[Feedforward]) -> str:
    """A row per signal, and a column per source."""
    loop, signals = study.loop, study.loop.signals
    figure = Figure(figsize=(max(9.6, 2.2 * len(paths)), 0.9 + 1.55 * len(signals)))
    grid = figure.subplots(len(signals), len(paths), sharex="col", squeeze=False)
    for column, path in zip(grid.T, paths, strict=True):
        source = study.sources[path.source]
        without, cases = study.responses(source, None)[0], study.responses(source, path)[:_CASES]
        last = min(max(map(time_to_rest, (without, cases[0]))) + 10, len(without) - 1)
        rows = np.unique(np.append(np.linspace(0, last, _POINTS), path.samples.clip(0, last)))
        rows, size = rows.astype(int), source.step / source.signal.scale
        layers = [*((each, OTHER, 0.7) for each in cases[1:]), (without, WORST, 1.3)]
        for index, (axes, signal) in enumerate(zip(column, signals, strict=True)):
            for response, color, width in (*layers, (cases[0], NOMINAL, 1.5)):
                values = np.append(0, size * signal.scale * response[rows, index])
                axes.plot(loop.sample_time * np.append(0, rows), values, color, linewidth=width)
            if index < len(source.target):
                target = source.step * source.target[index]
                axes.axhline(target, color="black", linestyle="--", linewidth=0.6)
        column[0].set_title(wrapped(step_in(loop, source.name, source.step), 26))
        column[-1].set_xlabel(loop.time_unit)
    for axes, signal in zip(grid[:, 0], signals, strict=True):
        axes.set_ylabel(wrapped(label(signal), 18))
    figure.align_ylabels()
    solid = {"with feedforward": NOMINAL, "feedback alone": WORST}
    solid |= {"with it, in other cases": OTHER} if len(study.cases) > 1 else {}
    return as_data_url(figure, solid, {"set point": "black"})
