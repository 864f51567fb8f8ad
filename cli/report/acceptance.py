"""The report on an acceptance campaign."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimoloop.arrays import Array
from mimoloop.cli.output import tables
from mimoloop.cli.report.drawing import (
    LIMIT,
    MOST_ROWS,
    NOMINAL,
    OTHER,
    WORST,
    as_data_url,
    in_groups,
    style,
    wrapped,
)
from mimoloop.cli.report.page import render
from mimoloop.config.loop import Loop
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.control.controller import Controller
from mimoloop.sim import Acceptance, Run
from mimoloop.sim.acceptance.accept import MAX_PLOTTED
from mimoloop.sim.acceptance.results import ThinnedTrace
from mimoloop.sim.scenarios.episodes import episodes
from mimoloop.sim.scenarios.lookup import find_scenario

_CUT_OFF: dict[str, Any] = {"color": LIMIT, "fontsize": 8, "ha": "right", "va": "top"}


def render_acceptance(loop: Loop, controller: Controller, acceptance: Acceptance) -> str:
    """Each scenario's checks, and its responses with the limits drawn in."""
    sections = [
        {
            "name": name,
            "status": runs.status,
            "tally": tables.tally(runs),
            "checks": tables.checks(runs),
            "remarks": tables.remarks(runs, most=40),
            "pictures": _responses(loop, find_scenario(loop, name), runs),
        }
        for name, runs in acceptance.by_scenario.items()
    ]
    return render(
        "acceptance.html",
        loop,
        controller.matched_to(loop),
        acceptance=acceptance,
        tally=tables.tally(acceptance),
        sections=sections,
        corners={run.corner: run.verdict.case for run in acceptance.runs if run.corner},
        most=MAX_PLOTTED,
    )


@style()
def _responses(loop: Loop, scenario: Scenario, runs: Acceptance) -> list[str]:
    """In a large loop: the few signals that matter most, and then the others side by side."""
    nominal, worst = runs.runs[0], runs.worst
    if (usual := nominal.sketch) is None:
        return []
    others = [run for run in runs.runs[1:MAX_PLOTTED] if run is not worst]
    layers = [*((run, OTHER, 0.7) for run in others), (worst, WORST, 1.3), (nominal, NOMINAL, 1.5)]
    limits, count = list(_limits(loop, scenario)), len(loop.measurements)

    lowest, highest = _reach(loop, usual, [run.sketch for run, *_ in layers if run.sketch])

    def draw(axes: Axes, index: int) -> None:
        own = [line for line in limits if line[0] == index]
        for run, color, width in layers:
            if run.sketch is not None:
                shown = np.clip(run.sketch.signals[:, index], lowest[index], highest[index])
                axes.plot(run.sketch.time, shown, color=color, linewidth=width)
                if np.any(np.isin(shown, (lowest[index], highest[index]))):
                    axes.text(1, 1, "cut off at the edge", transform=axes.transAxes, **_CUT_OFF)
        if index < count:
            axes.plot(usual.time, usual.setpoints[:, index], "--", color="black", linewidth=0.7)
        elif index < len(loop.signals):  # an actuator, whose limits are drawn where they are near
            low, high = axes.get_ylim()
            ends = (end[index - count] for end in loop.actuator_limits)
            own += [(index, 0, scenario.duration, end) for end in ends if low <= end <= high]
        for _, start, end, level in own:
            axes.plot([start, end], [level, level], "--", color=LIMIT, linewidth=1.1)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_xlim(0, scenario.duration)

    solid = {nominal.verdict.case: NOMINAL}
    solid |= {f"worst: {worst.verdict.case:.50}": WORST} if worst is not nominal else {}
    solid |= {"other cases": OTHER} if others else {}

    def picture(indices: Sequence[int], columns: int) -> str:
        rows = math.ceil(len(indices) / columns)
        figure = Figure(figsize=(9.6, 0.8 + 1.6 * rows))
        for place, index in enumerate(indices):
            draw(axes := figure.add_subplot(rows, columns, place + 1), index)
            name = tables.label(loop.all_signals[index])
            axes.set(title=wrapped(name, 34)) if columns > 1 else axes.set(ylabel=wrapped(name, 18))
            is_lowest = place + columns >= len(indices)
            axes.set(xlabel=loop.time_unit * is_lowest)
            axes.tick_params(labelbottom=is_lowest)
        figure.align_ylabels()
        return as_data_url(figure, solid, {"set point": "black", "limit": LIMIT})

    moves = np.ptp(usual.signals, axis=0)  # a disturbance that stands still is left out
    drawn = [n for n in range(len(loop.all_signals)) if n < len(loop.signals) or moves[n]]
    if len(drawn) <= MOST_ROWS:
        return [picture(drawn, 1)]
    large = _foremost(loop, worst, (worst.sketch or usual).signals)
    rest = in_groups([index for index in drawn if index not in large], 3 * (MOST_ROWS - 1))
    return [picture(large, 1), *(picture(each, 3) for each in rest)]


def _foremost(loop: Loop, worst: Run, signals: Array) -> list[int]:
    """Three measurements and an actuator: those that fail a check, then those that move most."""
    failed = [f"{check.what} " for check in worst.verdict.checks if not check.passed]
    sizes = np.ptp(signals, axis=0) / [signal.scale for signal in loop.all_signals]

    def urgency(n: int) -> tuple[bool, float]:
        return not any(f" {loop.signals[n].name} " in f" {what}" for what in failed), -sizes[n]

    order, count = sorted(range(len(loop.signals)), key=urgency), len(loop.measurements)
    return [n for n in order if n < count][:3] + [n for n in order if n >= count][:1]


def _reach(loop: Loop, nominal: ThinnedTrace, sketches: list[ThinnedTrace]) -> tuple[Array, Array]:
    """How far each signal is drawn, so that a run which diverges does not flatten the rest."""
    count, scales, first = len(loop.measurements), loop.measurement_scales, nominal.signals[0]
    far = 10 * scales * max(np.ptp(np.nan_to_num(nominal.setpoints) / scales, axis=0).max(), 1.0)
    moves = np.abs(np.vstack([sketch.signals for sketch in sketches]) - first)
    calm = moves[(moves[:, :count] < far).all(axis=1)]
    others = np.array([signal.scale for signal in loop.all_signals[count:]])
    far = np.append(far, 2 * calm[:, count:].max(axis=0, initial=0.0) + 10 * others)
    return first - far, first + far


def _limits(loop: Loop, scenario: Scenario) -> Iterator[tuple[int, float, float, float]]:
    """Level lines that no response should cross: the signal's index, from, until, and where."""
    expect, scales = scenario.expect, loop.measurement_scales
    for index, signal in enumerate(loop.signals):
        yield from (
            (index, 0, scenario.duration, end) for end in expect.within.get(signal.name, ())
        )
    for name, goal in loop.goals.items():
        events = sorted((e for e in scenario.events if name in e.goals), key=lambda e: e.at)
        times = pairwise([0, *(event.at for event in events), scenario.duration])
        values = [goal.value, *(event.goals[name] for event in events)]
        if goal.signal in loop.measurements:
            row = loop.signals.index(goal.signal)
            yield from ((row, *span, x) for span, x in zip(times, values, strict=True))
    for part in episodes(loop, scenario):
        if expect.settling_time is not None:
            start = min(part.start + expect.settling_time, part.end)
            for index, band in part.bands(expect.band).items():
                yield from (
                    (index, start, part.end, part.targets[index] + s) for s in (-band, band)
                )
        for index, (step, target) in enumerate(zip(part.steps, part.targets, strict=True)):
            if expect.overshoot is not None and step:
                yield index, part.start, part.end, target + expect.overshoot * step
            if expect.interaction is not None and part.steps.any() and not step:
                move = expect.interaction * part.size * scales[index]
                yield from ((index, part.start, part.end, target + side) for side in (-move, move))
