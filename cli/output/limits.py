"""Limits on measurements and targets for actuators, as tables of text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from mimoloop.cli.output.tables import figure, label
from mimoloop.cli.output.text_table import TextTable
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import Controller

if TYPE_CHECKING:
    from mimoloop.tuner import Rest, Verification

NO_INTERLOCK = (
    "A limit is no interlock. The last column is how far that step takes a measurement past the "
    "limit that it rests on, in the worst case. An actuator at its `rate` or a stop makes it more."
)


def overrides(loop: Loop, controller: Controller, verification: Verification) -> TextTable:
    """For each limit: its gains, and how the loop does while it is in control."""
    alone = {each.signals: each for each in verification.limits if not each.without}
    signals, rows = {signal.name: signal for signal in loop.measurements}, []
    for gains in controller.matched_to(loop).limits:
        signal, found = signals[gains.measurement], alone.get((gains.measurement,))
        cells = ["UNSTABLE" if found else "-", "-"]
        if found and found.peak and found.passing:
            by = f"{figure(found.passing.by)} {signal.unit}".strip()
            cells = [
                figure(found.peak),
                f"{by} after {found.passing.upset} {found.passing.step:+g}",
            ]
        tuning = figure(gains.gain), figure(gains.reset_time)
        rows.append([label(signal), _goals(loop, signal), *tuning, *cells])
    return TextTable(["In control", "", "K", f"Ti [{loop.time_unit}]", "S", "Passed by"], rows)


def drift_note(loop: Loop, controller: Controller) -> str:
    """How quickly the targets are pursued, if there are any."""
    if (targets := controller.matched_to(loop).targets) is None:
        return ""
    time = f"{figure(targets.time)} {loop.time_unit}"
    return f"The drift towards the target of {' and '.join(targets.actuators)} takes about {time}."


def rest(loop: Loop, found: Rest) -> TextTable:
    """Where each signal would rest, beside what is asked of it."""
    asked = {
        s.name: f"set point {s.initial_setpoint:g}" for s in loop.measurements if s.has_setpoint
    }
    rows = []
    for signal in loop.signals:
        value, side = found.values[signal.name], found.held_by.get(signal.name)
        wishes = ", ".join(filter(None, [asked.get(signal.name), _goals(loop, signal)]))
        place = "cannot tell" if math.isnan(value) else f"{value:g}"
        rows.append([label(signal), wishes, place, f"its {side} limit" if side else ""])
    return TextTable(["The nominal plant", "Asked for", "Rests at", "Held by"], rows)


def _goals(loop: Loop, signal: Signal) -> str:
    own = (goal for goal in loop.goals.values() if goal.signal is signal)
    return ", ".join(f"{goal.suffix[1:]} {goal.value:g}" for goal in own)
