"""The report on a loop's health."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, num2date
from matplotlib.figure import Figure

from mimoloop.cli.output.text_table import with_unit
from mimoloop.cli.report.drawing import (
    LIMIT,
    MOST_ROWS,
    NOMINAL,
    OTHER,
    WORST,
    as_data_url,
    in_groups,
    style,
    thinned,
    with_gaps,
    wrapped,
)
from mimoloop.cli.report.page import render
from mimoloop.config.loop import Loop
from mimoloop.roles import Suffix
from mimoloop.time_units import SECONDS
from mimoloop.tuner.health import Health
from mimoloop.tuner.health.findings import Curves, folded
from mimoloop.tuner.health.stretches import in_auto, spells
from mimoloop.tuner.identification import Record

_MOST_SPELLS = 500
_GOALS = (Suffix.LOW, Suffix.HIGH, Suffix.TARGET)


def render_health(health: Health, loop: Loop | None = None) -> str:
    """The verdict, each finding with its picture, and the signals against time."""
    record = health.record
    names = [*record.outputs, *record.causes]
    return render(
        "health.html",
        loop,
        None,
        heading=Path(record.source).name,
        health=health,
        findings=[
            (each, each.curves and _evidence(record, each.curves, each.kind != "model"))
            for each in health.findings
        ],
        undecided=folded(health.undecided),
        span=_span(record),
        pictures=[_signals(health, some) for some in in_groups(names, MOST_ROWS)],
    )


@style()
def _evidence(record: Record, curves: Curves, in_the_record: bool) -> str:
    """Its time is that of the record, or else that since a step."""
    figure, legend = Figure(figsize=(9.6, 0.8 + 1.6 * len(curves.panels))), dict[str, str]()
    rows = figure.subplots(len(curves.panels), sharex=True, squeeze=False)[:, 0]
    for axes, lines, second in zip(rows, curves.panels, (WORST, LIMIT), strict=False):
        (name, values), *others = lines.items()
        axes.plot(curves.time, values, color=NOMINAL, linewidth=1)
        for label, values in others:
            axes.plot(curves.time, values, color=legend.setdefault(label, second), linewidth=1)
        axes.set_ylabel(wrapped(with_unit(name, record.units.get(name, "")), 22), color=NOMINAL)
        axes.ticklabel_format(axis="y", useOffset=False)
    _label_time(axes, record) if in_the_record else axes.set_xlabel(record.time_unit)
    return as_data_url(figure, legend, {})


@style()
def _signals(health: Health, names: Sequence[str]) -> str:
    record = health.record
    signals = {name: {**record.outputs, **record.causes}[name] for name in names}
    partners = {**record.setpoints, **record.readbacks}
    limits = {
        each.signal: each.evidence["limit"] for each in health.findings if each.kind == "saturation"
    }
    figure = Figure(figsize=(9.6, 0.8 + 1.4 * len(signals)))
    out = sorted(spells(~in_auto(record)), key=lambda spell: spell.start - spell.stop)[
        :_MOST_SPELLS
    ]
    for axes, (name, values) in zip(
        figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0],
        signals.items(),
        strict=True,
    ):
        for each, color in ((values, NOMINAL), (partners.get(name, np.zeros(0)), WORST)):
            if np.isfinite(each).sum() > 1:
                line = thinned(*with_gaps(record.time, np.asarray(each, float)))
                axes.plot(*line, color=color, linewidth=0.9)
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
    _label_time(axes, record)
    solid = {"signal": NOMINAL} | ({"set point or read-back": WORST} if partners else {})
    solid |= {"not in auto": OTHER} if out else {}
    dashed = {"limit or target": LIMIT} if record.goals else {"limit": LIMIT} if limits else {}
    return as_data_url(figure, solid, dashed)


def _clock_at(record: Record, began: datetime.datetime, time: float) -> datetime.datetime:
    """In this PC's zone, or as the data have it if they name none."""
    moment = began + datetime.timedelta(seconds=float(time) * SECONDS[record.time_unit])
    return moment.astimezone() if moment.tzinfo else moment


def _span(record: Record) -> str:
    if record.began is None:
        return ""
    ends = (_clock_at(record, record.began, time) for time in record.time[[0, -1]])
    return "They run from {} to {}.".format(
        *(f"{end:%Y-%m-%d %H:%M:%S %Z}".strip() for end in ends)
    )


def _label_time(axes: Axes, record: Record) -> None:
    """With round times of the clock, where the data have one."""
    if (began := record.began) is None:
        axes.set_xlabel(f"{record.time_unit} from the start")
        return
    first, last = (_clock_at(record, began, time) for time in axes.get_xlim())
    zone = first.tzinfo or datetime.UTC
    start, end = first.replace(tzinfo=zone), first.replace(tzinfo=zone) + (last - first)
    ticks = AutoDateLocator(zone, minticks=3, maxticks=8).tick_values(start, end)  # type: ignore[no-untyped-call]
    moments = [each for each in num2date(ticks, zone) if start <= each <= end]  # type: ignore[no-untyped-call]
    places = [
        axes.get_xlim()[0] + (each - start).total_seconds() / SECONDS[record.time_unit]
        for each in moments
    ]
    form = "%H:%M" + ":%S" * any(each.second for each in moments)
    form += "\n%Y-%m-%d" * (first.date() != last.date())
    axes.set_xticks(places, [each.strftime(form) for each in moments])
    axes.set_xlabel(f"{first:%Y-%m-%d}" * (first.date() == last.date()) + f" {first:%Z}")
