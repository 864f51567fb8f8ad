"""Results as tables of text, for the terminal and for the report alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.cli.output.text_table import TextTable, with_unit
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import GAINS, Controller
from mimoloop.model.plant import just_above_zero
from mimoloop.roles import Suffix

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance
    from mimoloop.tuner import Design, Entry, Verification
    from mimoloop.tuner.analysis.verification import Stop
    from mimoloop.tuner.feedforward.study import Assessment, Errors
    from mimoloop.tuner.identification import Identification


def label(signal: Signal) -> str:
    """A signal's name with its unit."""
    return with_unit(signal.name, signal.unit)


def figure(number: float) -> str:
    """Three digits, written out in full up to a million."""
    return "inf" if number == math.inf else f"{significant(number, 3):g}"


def matrix(
    title: str, values: Array, rows: Sequence[Signal], columns: Sequence[Signal]
) -> TextTable:
    """A matrix between two groups of signals."""
    sizes = np.abs(values)  # show as zero what is only rounding
    values = np.where(sizes < 1e-13 * np.minimum.outer(sizes.max(1), sizes.max(0)), 0.0, values)
    lines = [
        [label(s), *(f"{x + 0:.4g}" for x in row)] for s, row in zip(rows, values, strict=True)
    ]
    return TextTable([title, *map(label, columns)], lines)


def gains(loop: Loop, controller: Controller) -> list[TextTable]:
    """Each matrix that is not zero, in engineering units."""
    return [
        matrix(gain_title(loop, key), gain, loop.actuators, loop.measurements)
        for key in GAINS
        if (gain := getattr(controller, key)).any()
    ]


def gain_title(loop: Loop, key: str) -> str:
    """The name of one of `GAINS`, with its unit of time."""
    titles = {"ki": f"Ki [1/{loop.time_unit}]", "kd": f"Kd [{loop.time_unit}]"}
    return titles.get(key, key.capitalize())


def filter_note(controller: Controller) -> str:
    """What `filter_time` does in this controller, if anything."""
    time = f"{controller.filter_time:g} {controller.time_unit}"
    if controller.roll_off:
        return f"Second-order roll-off with the time constant {time}."
    acts = f"The derivative acts on the {controller.derivative_on}, with the filter time {time}."
    return acts if controller.kd.any() else ""


def method(loop: Loop, design: Design) -> TextTable:
    """What the method found or chose, and how it meets its limits."""
    rows = [[found.label, str(found)] for found in design.figures.values()]
    for name, limit in design.limits.items():
        rows.append([f"Share used of the limit {name} <= {limit}", f"{design.reached[name]:.1%}"])
    problem = "with continuous = true" if design.continuous else "for the sampled loop"
    return TextTable([f"Tuned by {design.controller.method}, {problem}", ""], rows)


FROZEN_ONLY = (
    "That holds while the loop stays at one place on the schedule, or moves slowly. It proves "
    "nothing about quick moves: let `mimoloop accept` judge those."
)


def step_in(loop: Loop, source: str, step: float) -> str:
    """A step in a disturbance or a set point, in words."""
    name = source.removesuffix(Suffix.SETPOINT)
    unit = next(signal.unit for signal in loop.sensors if signal.name == name)
    return f"{name}{' set point' * (name != source)} {step:+g} {unit}".strip()


def feedforward(loop: Loop, found: Assessment) -> list[TextTable]:
    """What it gains after each step and in the scenarios, and its gain at high frequency."""
    several, unit = loop.case_count > 1, loop.time_unit

    def row(name: str, without: Errors, with_it: Errors) -> list[str]:
        pairs = [(without.nominal, with_it.nominal)] + [(without.worst, with_it.worst)] * several
        return [name, *(figure(number) for pair in pairs for number in pair)]

    header = ["Feedback\nalone", "With\nfeedforward"]
    header += ["Worst case,\nalone", "Worst case,\nwith it"] * several
    steps = [row(step_in(loop, b.source, b.step), b.without, b.with_it) for b in found.benefits]
    played = [row(name, runs[0].errors, runs[1].errors) for name, runs in found.scenarios.items()]
    noise = [[each.source, *map(figure, each.noise_gains)] for each in found.benefits]
    shown = [
        TextTable([f"IAE [{unit}] after a step,\nin the linear loop", *header], steps),
        TextTable([f"IAE [{unit}] in a scenario,\nas simulated", *header], played),
        TextTable(["Feedforward's gain at\nhigh frequency", *map(label, loop.actuators)], noise),
    ]
    return [table for table in shown if table.rows]


def cases(loop: Loop, verification: Verification) -> TextTable:
    """Stability, peaks, and the margins of all loops at once."""
    rows = []
    for number, case in enumerate(verification.cases):
        cells = ["UNSTABLE", *"-----"]
        if (margins := case.margins) is not None:
            cells = ["stable", *(f"{case.peaks[name].value:.4g}" for name in "STQ")]
            cells += [figure(margins.disk), figure(margins.delay)]
        rows.append([f"{number} {case.name}", *cells])
    margins_of_all = ["Disk\nmargin", f"Delay\nmargin\n[{loop.time_unit}]"]
    return TextTable(["Sampled loop", "", "S", "T", "Q", *margins_of_all], rows)


def plants_along(loop: Loop, schedule: Schedule) -> TextTable:
    """At each point: where the actuators rest, if a nonlinear model tells, and the plant's size."""
    single, rows = len(loop.signals) == 2, []
    resting = [signal for signal in loop.actuators if schedule.models[schedule.main].rest]
    for point in schedule.at:
        local, gain = schedule.models[point], "-"
        if (steady := local.plant.steady_gain) is not None:
            sizes = steady[0] if single else np.linalg.svd(steady * loop.gain_scales.T)[1]
            gain = ", ".join(map(figure, sizes))
        elif single and np.count_nonzero(local.plant.poles == 0) == 1:
            s = just_above_zero(loop.sample_time, local.plant)
            gain = f"{figure((s * local.plant.response(s)).real.item())} per {loop.time_unit}"
        values = (f"{local.rest[signal.name]:.5g}" for signal in resting)
        rows.append([f"{point:g}", *values, gain, figure(local.plant.slowest_time)])
    gains = "Steady gain" if single else "Scaled singular\nvalues"
    time = f"Longest lag and\ndead time [{loop.time_unit}]"
    return TextTable(
        [with_unit(schedule.on, schedule.unit), *map(label, resting), gains, time], rows
    )


def gains_along(
    loop: Loop, schedule: Schedule, controller: Controller, verification: Verification
) -> TextTable:
    """The worst case at each point, and on the way to the next. A single loop has its gains too."""
    points = [controller.gains_at(point) for point in schedule.at]
    keys = [k for k in GAINS if len(loop.signals) == 2 and any(getattr(p, k).any() for p in points)]

    def worst(stops: Sequence[Stop]) -> list[str]:
        if not all(stop.fixed.passed for stop in stops):
            return ["UNSTABLE", "-"]
        disks = (stop.fixed.disk_margin for stop in stops)
        return [figure(max(stop.peak for stop in stops)), figure(min(disks))]

    rows = []
    for point, following, own in zip(
        schedule.at, [*schedule.at[1:], -math.inf], points, strict=True
    ):
        here = [stop for stop in verification.schedule if stop.value == point]
        between = [stop for stop in verification.schedule if point < stop.value < following]
        reverses = any(stop.reverses for stop in here + between)
        on_the_way = ["UNSTABLE", "-"] if reverses else worst(between) if between else ["-", "-"]
        numbers = (f"{getattr(own, key).item():.4g}" for key in keys)
        rows.append([f"{point:g}", *numbers, *worst(here), *on_the_way])
    header = [with_unit(schedule.on, schedule.unit), *(gain_title(loop, key) for key in keys)]
    return TextTable(
        [*header, "S", "Disk\nmargin", "S up to\nthe next", "Disk margin\nup to it"], rows
    )


def losses(loop: Loop, verification: Verification) -> TextTable:
    """For each signal that may be lost: what is still controlled, and how well at worst."""
    rows = []
    for loss in verification.losses:
        cells = [", ".join(loss.controlled), loss.method or "-", *"---"]
        if (rest := loss.rest) is not None and (loss.runs_away or not rest.passed):
            cells[2] = "UNSTABLE"
        elif rest is not None:
            slowness = rest.low_frequency_sensitivity
            cells[2:] = figure(rest.worst.peaks["S"].value), figure(rest.disk_margin), "-"
            cells[4] = "-" if slowness is None else figure(slowness)
        cells[0] = "nothing: it trips" if loss.trips else cells[0]
        rows.append([loss.signal, *cells])
    figures = ["S", "Disk\nmargin", f"Integrated\nerror [{loop.time_unit}]"]
    return TextTable(["Without", "Still controlled", "Gains", *figures], rows)


def holds_note(loop: Loop) -> str:
    """Which figures are exact, if the loop has an analyser; else empty."""
    names = ", ".join(signal.name for signal in loop.measurements if signal.update_every)
    return (
        f"Stability and the gain margins hold for the loop as it is sampled. The other figures are "
        f"estimates, which count the wait for each result of {names} as dead time."
    ) * bool(names)


def breaks(loop: Loop, verification: Verification) -> TextTable:
    """The margins at each loop break, in a verification that passed."""
    from mimoloop.tuner.analysis.margins import GAIN_CEILING

    rows = []
    for each in verification.least_break_margins:
        highest = figure(each.highest_gain) + "+" * (each.highest_gain == GAIN_CEILING)
        phase = "inf" if each.phase_degrees == math.inf else f"{each.phase_degrees:.0f}°"
        gain = f"{figure(each.lowest_gain)} to {highest}"
        rows.append([each.signal, gain, phase, figure(each.delay), figure(each.disk)])
    title = "Loop broken at" + "\n(worst case)" * (len(verification.all_cases) > 1)
    kinds = ["Gain\nmargin", "Phase\nmargin", f"Delay margin\n[{loop.time_unit}]", "Disk\nmargin"]
    return TextTable([title, *kinds], rows)


def comparison(loop: Loop, entries: Sequence[Entry]) -> TextTable:
    """A column for each method that gave a design."""
    scored = {entry.method: entry.scores for entry in entries if entry.scores is not None}
    titles = {
        "s_peak": "Peak of S",
        "disk_margin": "Disk margin",
        "delay_margin": f"Delay margin [{loop.time_unit}]",
        "setpoint_iae": "IAE, set points",
        "load_iae": "IAE, loads",
        "settling_time": f"Settling time [{loop.time_unit}]",
        "overshoot": "Overshoot",
        "interaction": "Interaction",
        "largest_move": "Largest move",
        "q_peak": "Peak of Q",
    }
    rows = []
    for key, title in titles.items():
        values = [getattr(scores, key) for scores in scored.values()]
        share = key in ("overshoot", "interaction")
        rows.append([title, *(f"{value:.0%}" if share else figure(value) for value in values)])
    return TextTable(["Worst case", *scored], rows)


def elements(model: Identification) -> TextTable:
    """Each element's form and figures, with their intervals."""
    rows, unit = [], model.record.time_unit
    for output, fitted in model.outputs.items():
        for name, element in fitted.elements.items():
            titles = [f"{name} → {output}", f"  {element.form}{', DOUBTFUL' * bool(element.doubt)}"]
            cells = [
                [what + f" [{unit}]" * (what in ("lag", "lead", "delay")), *estimate.texts]
                for what, estimate in element.figures
            ]
            for title, line in zip_longest(titles, cells):
                rows.append([title or "", *(line or [""] * 3)])
    return TextTable(["Element", "", "Value", "95 % interval"], rows)


def fits(model: Identification) -> TextTable:
    """How well each output is reproduced."""
    rows = [
        [
            name,
            f"{y.fit:.1f} %",
            "-" if y.held_out_fit is None else f"{y.held_out_fit:.1f} %",
            y.start,
        ]
        for name, y in model.outputs.items()
    ]
    return TextTable(["Output", "Fit", "Held out", "The record starts"], rows)


def tally(acceptance: Acceptance) -> str:
    """The status, and how many runs have each."""
    counts = ", ".join(f"{count} {status}" for status, count in acceptance.counts.items())
    return f"{acceptance.status.upper()} ({counts})"


def checks(scenario: Acceptance) -> TextTable:
    """Each expectation at its worst, and any other check that failed."""
    rows = []
    for check, run in scenario.worst_checks:
        if check.passed and not check.asked:
            continue
        where = (
            f"draw {run.draw}" if run.draw else f"corner {run.corner}" if run.corner else "nominal"
        )
        where = (
            where if len(scenario.runs) > 1 and (check.kind != "flag" or not check.passed) else ""
        )
        outcome = "ok" if check.passed else "in doubt" if run.verdict.doubt else "FAILED"
        rows.append([check.what, *check.texts, where, outcome])
    return TextTable(["Expectation", "Worst", "Required", "In", ""], rows)


def remarks(scenario: Acceptance, most: int = 8) -> list[str]:
    """Why runs did not pass, and what is to be said of those that did."""
    verdicts = [run.verdict for run in scenario.runs]
    lines = [str(v) for v in verdicts if v.failures or not v.checks]
    lines += dict.fromkeys(
        note for v in verdicts if v.checks and not v.failures for note in v.notes
    )
    if overran := sum(bool(v.doubt and v.checks and not v.failures) for v in verdicts):
        lines.append(f"cycles overran in {overran} run(s), which kept their limits even so")
    if scenario.worst_checks and not any(check.asked for check, _ in scenario.worst_checks):
        lines.insert(
            0, "it expects nothing that can be judged, so it cannot pass: add a limit to `expect`"
        )
    return lines[:most] + [f"and {len(lines) - most} more"] * (len(lines) > most)
