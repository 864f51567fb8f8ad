"""The results of the offline commands, as tables for people."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mimoloop.arrays import Array
from mimoloop.cli.terminal import make_table, say, show
from mimoloop.controller import GAINS
from mimoloop.device import Quality, Sample
from mimoloop.loop import Loop
from mimoloop.loop_tables import Signal
from mimoloop.runtime.screening import faults

if TYPE_CHECKING:
    from mimoloop.sim import Trace
    from mimoloop.tuner import Conditioning, Design, Verification


def label(signal: Signal) -> str:
    """A signal's name with its unit."""
    return f"{signal.name} [{signal.unit}]" if signal.unit else signal.name


def _matrix(title: str, values: Array, rows: Sequence[Signal], columns: Sequence[Signal]) -> None:
    sizes = np.abs(values)  # show as zero what is only rounding
    values = np.where(sizes < 1e-13 * np.minimum.outer(sizes.max(1), sizes.max(0)), 0.0, values)
    lines = [[label(s), *(f"{x:.4g}" for x in row)] for s, row in zip(rows, values, strict=True)]
    show(make_table([title, *map(label, columns)], lines))


def show_loop(loop: Loop, steady: Conditioning | None) -> None:
    """What the loop file says, and how hard its plant is to control."""
    say(
        f"{loop.name}: {len(loop.measurements)} measurement(s), {len(loop.actuators)} actuator(s), "
        f"sampled every {loop.sample_time:g} {loop.time_unit}\n"
    )
    if steady is None:
        say("There is no model." if loop.plant is None else "The plant integrates, or is unstable.")
        return
    _matrix("Steady gain", steady.steady_gain, loop.measurements, loop.actuators)
    _matrix("Relative gain (RGA)", steady.rga, loop.measurements, loop.actuators)
    values = ", ".join(f"{value:.4g}" for value in steady.singular_values)
    say(f"Scaled singular values {values}; condition number {steady.condition_number:.4g}.")
    if steady.condition_number > 100:
        say(
            "The plant is ill-conditioned. Check each signal's `scale`, and give an [uncertainty] "
            "table, since small gain errors matter here.",
            "yellow",
        )


def show_readings(loop: Loop, sample: Sample) -> None:
    """What each tag holds."""
    rows, bad = [], faults(loop, sample)
    for signal in loop.signals:
        reading = sample.readings[signal.name]
        value = f"{reading.value:.7g}" if reading.quality is Quality.GOOD else "-"
        rows.append(
            [label(signal), str(signal.tag), value, "BAD" if signal.name in bad else "good"]
        )
    say()
    show(make_table(["Signal", "Tag", "Value", "Quality"], rows))


def show_design(loop: Loop, design: Design) -> None:
    """The gains, how they meet the method's limits, and their verification."""
    controller = design.controller
    for key in GAINS:
        if (gain := getattr(controller, key)).any():
            _matrix(key.capitalize(), gain, loop.actuators, loop.measurements)
    if controller.kd.any():
        say(f"Derivative filter time {controller.filter_time:g} {loop.time_unit}.")
    held = ", ".join(f"{k} {design.peaks[k]:.4g} of {v:.4g}" for k, v in design.limits.items())
    problem = "continuous" if loop.tune.continuous else "sampled"
    say(f"Tuned by {controller.method} in {design.iterations} iterations, for the {problem} loop.")
    say(f"Peaks against their limits: {held}.\n")
    show_verification(loop, design.verification)


def show_verification(loop: Loop, verification: Verification) -> None:
    """Stability, peaks and margins in each case."""
    rows = []
    for number, case in enumerate(verification.cases):
        cells = ["UNSTABLE", "-", "-", "-", "-", "-"]
        if (margins := case.margins) is not None:
            cells = ["stable", *(f"{case.peaks[name].value:.4g}" for name in "STQ")]
            cells.append(f"{margins.lowest_gain:.2f} to {margins.highest_gain:.2f}")
            cells.append(f"{margins.phase_degrees:.0f}°")
        rows.append([f"{number} {case.name}", *cells])
    show(make_table(["Sampled loop", "", "S", "T", "Q", "Gain margin", "Phase"], rows))
    objective = verification.low_frequency_sensitivity
    if objective is not None and verification.cases[0].stable:
        say(f"Integrated error after a unit step, |(P(0) Ki)^-1|: {objective:.4g} {loop.time_unit}")
    for warning in verification.warnings:
        say(f"Warning: {warning}.", "yellow")
    if verification.passed:
        say("Verified: stable in every case above.", "green")


def show_trace(trace: Trace) -> None:
    """Where each measurement ended, and its integrated error."""
    columns = (trace.setpoints[-1], trace.measurements[-1], trace.late_error, trace.iae)
    rows = [
        [label(signal), *(f"{column[index]:.5g}" for column in columns)]
        for index, signal in enumerate(trace.loop.measurements)
    ]
    say(f"Scenario '{trace.scenario}', {trace.time[-1]:g} {trace.loop.time_unit}")
    show(make_table(["Measurement", "Set point", "At the end", "Error in last 10%", "IAE"], rows))
