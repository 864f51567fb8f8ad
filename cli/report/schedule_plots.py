"""Gains and margins along a schedule, for the report on a design."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimoloop.cli.output.tables import gain_title
from mimoloop.cli.output.text_table import with_unit
from mimoloop.cli.report.drawing import LIMIT, NOMINAL, WORST, as_data_url, style, wrapped
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.control.controller import GAINS, Controller
from mimoloop.tuner import Verification
from mimoloop.tuner.analysis.verification import CaseResult

_NAMED = 10  # entries of a matrix; more have no colours of their own, and no legend


@style()
def gains(loop: Loop, schedule: Schedule, controller: Controller) -> str:
    """A line for each entry of each matrix that is not zero, with a dot at each point."""
    points = [controller.gains_at(value) for value in schedule.at]
    stacks = {key: np.array([getattr(each, key) for each in points]) for key in GAINS}
    stacks = {key: stack for key, stack in stacks.items() if stack.any() or key == "kp"}
    entries = list(np.ndindex(controller.kp.shape))
    colours = [f"C{n}" if 1 < len(entries) <= _NAMED else NOMINAL for n in range(len(entries))]
    figure = Figure(figsize=(9.6, 3.2))
    for axes, (key, stack) in zip(
        figure.subplots(1, len(stacks), squeeze=False)[0], stacks.items(), strict=True
    ):
        for (row, column), colour in zip(entries, colours, strict=True):
            axes.plot(schedule.at, stack[:, row, column], "o-", color=colour, markersize=3)
        axes.axhline(0, color="black", linewidth=0.6)
        _label(axes, schedule, gain_title(loop, key))
    names = (f"{loop.measurements[c].name} → {loop.actuators[r].name}" for r, c in entries)
    legend = {wrapped(name, 16): colour for name, colour in zip(names, colours, strict=True)}
    return as_data_url(figure, legend if len(entries) <= _NAMED else {"each entry": NOMINAL}, {})


@style()
def margins(loop: Loop, schedule: Schedule, verification: Verification) -> str:
    """At every stop, with a dot at each point and a dashed line where some case is unstable."""
    measures: dict[str, tuple[Callable[[CaseResult], float], Callable[..., float]]] = {
        "Peak of S": (lambda case: case.peaks["S"].value, np.max),
        "Disk margin": (lambda case: case.margins.disk if case.margins else np.nan, np.min),
        f"Delay margin [{loop.time_unit}]": (
            lambda case: case.margins.delay if case.margins else np.nan,
            np.min,
        ),
    }
    stops, figure = verification.schedule, Figure(figsize=(9.6, 3.2))
    values, dots = [stop.value for stop in stops], [stop.is_point for stop in stops]
    unstable = [stop.value for stop in stops if stop.reverses or not stop.fixed.passed]
    for axes, (title, (measure, worst)) in zip(
        figure.subplots(1, 3), measures.items(), strict=True
    ):
        table = np.array(
            [[measure(c) if c.stable else np.nan for c in s.fixed.cases] for s in stops]
        )
        for line, colour in ((worst(table, axis=1), WORST), (table[:, 0], NOMINAL)):
            axes.plot(values, line, "o-", color=colour, markersize=3, markevery=dots)
        for value in unstable:
            axes.axvline(value, color=LIMIT, linestyle="--", linewidth=1)
        axes.set_ylim(
            1.0 * (worst is np.max), 1.1 * max(axes.get_ylim()[1], 1.0 * (worst is np.max))
        )
        _label(axes, schedule, title)
    solid = {"nominal": NOMINAL} | ({"worst case": WORST} if loop.case_count > 1 else {})
    return as_data_url(figure, solid, {"unstable": LIMIT} if unstable else {})


def _label(axes: Axes, schedule: Schedule, title: str) -> None:
    room = 0.03 * (schedule.at[-1] - schedule.at[0])
    axes.set(title=title, xlim=(schedule.at[0] - room, schedule.at[-1] + room))
    axes.set_xlabel(wrapped(with_unit(schedule.on, schedule.unit), 40))
