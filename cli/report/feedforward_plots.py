"""The responses with and without feedforward, for the report on a design."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from mimoloop.cli.output.tables import label, step_in
from mimoloop.cli.report.drawing import (
    MOST_ROWS,
    NOMINAL,
    OTHER,
    WORST,
    as_data_url,
    in_groups,
    style,
    wrapped,
)
from mimoloop.control.feedforward import Feedforward
from mimoloop.tuner.feedforward.responses import time_to_rest
from mimoloop.tuner.feedforward.study import Study

_POINTS, _CASES, _SOURCES = 400, 33, 4


def responses(study: Study, paths: Sequence[Feedforward]) -> list[str]:
    """A row per signal, and a column per source."""
    return [_picture(study, some) for some in in_groups(paths, _SOURCES)]


@style()
def _picture(study: Study, paths: Sequence[Feedforward]) -> str:
    loop, sizes = study.loop, np.zeros(len(study.loop.signals))
    for path, with_it in product(paths, (False, True)):
        nominal = study.responses(study.sources[path.source], path if with_it else None)[0]
        sizes = np.maximum(sizes, np.abs(nominal).max(axis=0)[: len(sizes)])
    drawn = sorted(np.argsort(-sizes)[:MOST_ROWS].tolist())
    signals = [loop.signals[index] for index in drawn]
    figure = Figure(figsize=(9.6, 0.9 + 1.55 * len(signals)))
    grid = figure.subplots(len(signals), len(paths), sharex="col", squeeze=False)
    for column, path in zip(grid.T, paths, strict=True):
        source = study.sources[path.source]
        without, cases = study.responses(source, None)[0], study.responses(source, path)[:_CASES]
        last = min(max(map(time_to_rest, (without, cases[0]))) + 10, len(without) - 1)
        rows = np.unique(np.append(np.linspace(0, last, _POINTS), path.samples.clip(0, last)))
        rows, size = rows.astype(int), source.step / source.signal.scale
        layers = [*((each, OTHER, 0.7) for each in cases[1:]), (without, WORST, 1.3)]
        for index, axes, signal in zip(drawn, column, signals, strict=True):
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
