"""The pictures in the report on a design."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from mimoloop.cli.output.tables import label
from mimoloop.cli.report.drawing import LIMIT, NOMINAL, OTHER, as_data_url, style, wrapped
from mimoloop.config.loop import Loop
from mimoloop.stability.limit import Limit
from mimoloop.stability.response import Response
from mimoloop.tuner.analysis.step_response import StepResponses

_TITLES = {
    "S": "S: disturbance to error",
    "T": "T: noise to measurement",
    "Q": "Q: noise to actuator",
    "R": "R: load to error",
}


@style()
def singular_values(loop: Loop, sweeps: Sequence[Response], limits: Mapping[str, Limit]) -> str:
    """Every singular value of the nominal loop, and the largest of each other case."""
    names = [name for name in _TITLES if name != "R" or name in limits]
    figure = Figure(figsize=(9.6, 3.5))
    nominal, risen = sweeps[0], np.maximum.accumulate(sweeps[0].gain("S")) > 0.02
    lowest = nominal.frequencies[2:][risen[2:]].min(initial=nominal.frequencies[-1] / 100)
    if nominal.gain("S")[0] > 0.02:  # S never gets small, so begin where the loop starts to change
        moved = np.abs(nominal.sensitivity - nominal.sensitivity[0]).max(axis=(1, 2)) > 0.02
        lowest = nominal.frequencies[moved].min(initial=nominal.frequencies[-1] / 100)
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        for sweep in sweeps[1:]:
            at = sweep.frequencies >= lowest
            axes.loglog(sweep.frequencies[at], sweep.gain(name)[at], color=OTHER, linewidth=0.8)
        at = nominal.frequencies >= lowest
        values = np.linalg.svd(nominal.matrix(name)[at], compute_uv=False) + 1e-300
        axes.loglog(nominal.frequencies[at], values[:, 0], color=NOMINAL, linewidth=1.5)
        for lesser in values.T[1:]:
            axes.loglog(nominal.frequencies[at], lesser, color=NOMINAL, linewidth=0.6)
        top = max(1e-30, *(sweep.gain(name).max() for sweep in sweeps))
        if name in limits:
            limit = limits[name].at(nominal.frequencies[at])
            axes.loglog(nominal.frequencies[at], limit, "--", color=LIMIT, linewidth=1.2)
            top = max(top, min(limit.max(), 10 * top))
        axes.set(title=_TITLES[name], xlabel=f"rad/{loop.time_unit}", ylim=(top / 100, 1.6 * top))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    return as_data_url(figure, _cases(len(sweeps)), {"limit": LIMIT} if limits else {})


@style()
def steps(loop: Loop, responses: Sequence[StepResponses], actuators: bool) -> str:
    """A row per signal, and a column per set point that steps by one of its own units."""
    signals, stepped = loop.actuators if actuators else loop.measurements, loop.measurements
    figure = Figure(figsize=(9.6, 0.9 + 1.55 * len(signals)))
    grid = figure.subplots(len(signals), len(stepped), sharex=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        to_units = signals[row].scale / stepped[column].scale
        for number, case in reversed(list(enumerate(responses))):
            values = to_units * (case.actuators if actuators else case.measurements)[:, row, column]
            color, width = (OTHER, 0.8) if number else (NOMINAL, 1.5)
            axes.plot(np.append(0, case.time), np.append(0, values), color=color, linewidth=width)
        if not actuators:
            axes.axhline(float(row == column), color="black", linestyle="--", linewidth=0.6)
        # An axis spans at least a tenth of the step's own size, so that no ripple looks large.
        least = 0.05 * to_units * (responses[0].largest_move if actuators else 1.0)
        axes.set_ylim(min(axes.get_ylim()[0], -least), max(axes.get_ylim()[1], least))
    for axes, signal in zip(grid[:, 0], signals, strict=True):
        axes.set_ylabel(wrapped(label(signal), 18))
    for top, bottom, target in zip(grid[0], grid[-1], stepped, strict=True):
        top.set_title(wrapped(f"{target.name} +1 {target.unit}", 22))
        bottom.set_xlabel(loop.time_unit)
    return as_data_url(figure, _cases(len(responses)), {} if actuators else {"set point": "black"})


def _cases(count: int) -> dict[str, str]:
    return {"nominal": NOMINAL} | ({"other cases": OTHER} if count > 1 else {})
