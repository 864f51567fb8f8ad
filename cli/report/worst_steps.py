"""Set-point steps of a large loop: the worst few as pictures, and all of them as tables."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimoloop.arrays import Array
from mimoloop.cli.output.tables import figure, label
from mimoloop.cli.output.text_table import TextTable
from mimoloop.cli.report.drawing import NOMINAL, OTHER, as_data_url, style, wrapped
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.tuner.analysis.step_response import StepResponses


def step_tables(loop: Loop, responses: Sequence[StepResponses]) -> list[TextTable]:
    """The worst over these cases. A row of each is a step in that measurement's set point."""
    settling, overshoot, upsets, moves = _worst(responses)
    rows = [
        [signal.name, figure(settling[n]), f"{overshoot[n]:.0%}", f"{upsets[:, n].max():.0%}"]
        for n, signal in enumerate(loop.measurements)
    ]
    header = ["Step in", f"Settles in [{loop.time_unit}]", "Overshoot", "Others move by"]

    def matrix(title: str, values: Array, signals: Sequence[Signal]) -> TextTable:
        cells = [[f"{x:.0%}" if x >= 0.005 else "·" for x in row] for row in values.T]
        lines = [[each.name, *row] for each, row in zip(loop.measurements, cells, strict=True)]
        return TextTable([title, *(signal.name for signal in signals)], lines)

    return [
        TextTable(header, rows),
        matrix("Largest upset, after a step in", upsets, loop.measurements),
        matrix("Largest move, after a step in", moves, loop.actuators),
    ]


@style()
def worst_steps(loop: Loop, responses: Sequence[StepResponses]) -> str:
    """A row for each: the stepped measurement, the one most upset, and the busiest actuator."""
    settling, overshoot, upsets, moves = _worst(responses)
    measures = {"slowest": settling, "most overshoot": overshoot, "most upsetting": upsets.max(0)}
    reasons: dict[int, list[str]] = {}
    for reason, values in measures.items():
        reasons.setdefault(int(values.argmax()), []).append(reason)
    picture = Figure(figsize=(9.6, 0.7 + 2.3 * len(reasons)))
    grid = picture.subplots(len(reasons), 3, sharex=True, squeeze=False)
    for row, (n, why) in zip(grid, reasons.items(), strict=True):
        stepped, other, busiest = loop.measurements[n], upsets[:, n].argmax(), moves[:, n].argmax()
        titles = f"Step of +1: {', '.join(why)}", "The one most upset", "The busiest actuator"
        signals = stepped, loop.measurements[other], loop.actuators[busiest]
        curves = [[each.measurements[:, k, n] for each in responses] for k in (n, other)]
        curves.append([each.actuators[:, busiest, n] for each in responses])
        for axes, title, signal, values in zip(row, titles, signals, curves, strict=True):
            _draw(axes, responses, [signal.scale / stepped.scale * each for each in values])
            axes.set_title(f"{wrapped(title, 34)}\n{wrapped(label(signal), 34)}")
        row[0].axhline(1, color="black", linestyle="--", linewidth=0.6)
    for axes in grid[-1]:
        axes.set_xlabel(loop.time_unit)
    cases = {"nominal": NOMINAL} | ({"other cases": OTHER} if len(responses) > 1 else {})
    return as_data_url(picture, cases, {"set point": "black"})


def _draw(axes: Axes, responses: Sequence[StepResponses], curves: Sequence[Array]) -> None:
    for number, (case, values) in reversed([*enumerate(zip(responses, curves, strict=True))]):
        color, width = (OTHER, 0.8) if number else (NOMINAL, 1.5)
        axes.plot(np.append(0, case.time), np.append(0, values), color=color, linewidth=width)


def _worst(responses: Sequence[StepResponses]) -> tuple[Array, ...]:
    """For each step: settling time and overshoot; and a column of upsets, and one of moves."""

    def of(case: StepResponses) -> tuple[Array, ...]:
        passed = np.diagonal(case.measurements - case.final, axis1=1, axis2=2)
        upsets = np.abs(case.measurements).max(axis=0) * (1 - np.eye(len(case.final)))
        moves = np.abs(case.actuators).max(axis=0)
        return case.own_settling_times, passed.max(axis=0, initial=0.0), upsets, moves

    return tuple(np.max(each, axis=0) for each in zip(*map(of, responses), strict=True))
