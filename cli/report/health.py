"""The report on a loop's health."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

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
from mimoloop.roles import Suffix
from mimoloop.tuner.health import Health
from mimoloop.tuner.health.findings import Curves
from mimoloop.tuner.health.stretches import in_auto, spells
from mimoloop.tuner.identification import Record

_MOST_SPELLS = 500
_GOALS = (Suffix.LOW, Suffix.HIGH, Suffix.TARGET)


def render_health(health: Health, loop: Loop | None = None) -> str:
    """The verdict, each finding with its picture, and the signals against time."""
    record = health.record
    return render(
        "health.html",
        loop,
        None,
        heading=Path(record.source).name,
        health=health,
        findings=[
            (each, each.curves and _evidence(record, each.curves)) for each in health.findings
        ],
        picture=_signals(health),
    )


@style()
def _evidence(record: Record, curves: Curves) -> str:
    figure, legend = Figure(figsize=(9.6, 0.8 + 1.6 * len(curves.panels))), dict[str, str]()
    rows = figure.subplots(len(curves.panels), sharex=True, squeeze=False)[:, 0]
    for axes, lines, second in zip(rows, curves.panels, (WORST, LIMIT), strict=False):
        (name, values), *others = lines.items()
        axes.plot(curves.time, values, color=NOMINAL, linewidth=1)
        for label, values in others:
            axes.plot(curves.time, values, color=legend.setdefault(label, second), linewidth=1)
        axes.set_ylabel(wrapped(with_unit(name, record.units.get(name, "")), 22), color=NOMINAL)
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xlabel(record.time_unit)
    return as_data_url(figure, legend, {})


@style()
def _signals(health: Health) -> str:
    record = health.record
    signals = {**record.outputs, **record.causes}
    partners = {**record.setpoints, **record.readbacks}
    limits = {
        each.signal: each.evidence["limit"] for each in health.findings if each.kind == "saturation"
    }
    figure = Figure(figsize=(9.6, 0.8 + 1.4 * len(signals)))
    out = sorted(spells(~in_auto(record)), key=lambda spell: spell.start - spell.stop)[
        :_MOST_SPELLS
    ]
    for axes, (name, values) in zip(
        figure.subplots(len(signals), sharex=True), signals.items(), strict=True
    ):
        for each, color in ((values, NOMINAL), (partners.get(name, np.zeros(0)), WORST)):
            if (given := np.isfinite(each)).sum() > 1:
                axes.plot(
                    *thinned(record.time[given], np.asarray(each)[given]),
                    color=color,
                    linewidth=0.9,
                )
        for spell in out:
            ends = record.time[[spell.start, min(spell.stop, len(record.time) - 1)]]
            axes.axvspan(*ends, color=OTHER, alpha=0.35, linewidth=0)
        for goal in (record.goals[name + end] for end in _GOALS if name + end in record.goals):
            if (given := np.isfinite(goal)).any():
                line = thinned(record.time[given], goal[given])
                axes.plot(*line, color=LIMIT, linestyle="--", linewidth=1)
        if name in limits:
            axes.axhline(limits[name], color=LIMIT, linestyle="--", linewidth=1)
        axes.set_ylabel(wrapped(with_unit(name, record.units.get(name, "")), 20))
        axes.ticklabel_format(axis="y", useOffset=False)
    figure.align_ylabels()
    axes.set_xlabel(f"{record.time_unit} from the start")
    solid = {"signal": NOMINAL} | ({"set point or read-back": WORST} if partners else {})
    solid |= {"not in auto": OTHER} if out else {}
    dashed = {"limit or target": LIMIT} if record.goals else {"limit": LIMIT} if limits else {}
    return as_data_url(figure, solid, dashed)
