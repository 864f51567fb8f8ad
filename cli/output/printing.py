"""The results of the offline commands, as tables for people."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from mimoloop.cli.output import limits, tables
from mimoloop.cli.output.tables import label
from mimoloop.cli.output.terminal import say, show
from mimoloop.cli.output.text_table import TextTable
from mimoloop.config.loop import Loop, has_a_local_plant
from mimoloop.config.loop_part import controlled_part
from mimoloop.control.controller import Controller

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance, Trace, Verdict
    from mimoloop.tuner import Conditioning, Design, Entry, Rest, Verification
    from mimoloop.tuner.feedforward.study import Assessment


def show_loop(loop: Loop) -> None:
    """What the loop file says."""
    counts = f"{len(loop.measurements)} measurement(s), {len(loop.actuators)} actuator(s)"
    counts += f", {len(loop.disturbances)} disturbance(s)" * bool(loop.disturbances)
    say(f"{loop.name}: {counts}, sampled every {loop.sample_time:g} {loop.time_unit}\n")


def show_conditioning(loop: Loop, steady: Conditioning | None) -> None:
    """How hard its plant is to control."""
    if (local := loop.local_model) is not None and local.how and has_a_local_plant(loop):
        values = ", ".join(f"{name} = {value:.6g}" for name, value in local.rest.items())
        say(f"The plant is {local.how}, at rest with {values}.\n")
    if (schedule := loop.schedule) is not None and schedule.models:
        show(tables.plants_along(loop, schedule))
        say(f"At {schedule.where(schedule.main)}:")
    elif schedule is not None:
        warn(["[schedule] has no plants, so `tune` needs those or a [simulation] model"])
    elif local is not None and loop.plant is not None and has_a_local_plant(loop):
        time = f"{tables.figure(loop.plant.slowest_time)} {loop.time_unit}"
        say(f"Its longest lag and dead time add up to {time}.\n")
    if steady is None:
        say("There is no model." if loop.plant is None else "The plant integrates, or is unstable.")
        return
    show(tables.matrix("Steady gain", steady.steady_gain, loop.measurements, loop.actuators))
    if (model := loop.disturbance_model) is not None and model.steady_gain is not None:
        show(tables.matrix("Steady gain", model.steady_gain, loop.measurements, loop.disturbances))
    show(tables.matrix("Relative gain (RGA)", steady.rga, loop.measurements, loop.actuators))
    values = ", ".join(f"{value:.4g}" for value in steady.singular_values)
    say(f"Scaled singular values {values}; condition number {steady.condition_number:.4g}.")
    if steady.condition_number > 100:
        say(
            "The plant is ill-conditioned. Check each signal's `scale`, and give an [uncertainty] "
            "table, since small gain errors matter here.",
            "yellow",
        )


def show_rest(loop: Loop, rest: Rest | None) -> None:
    """Of a loop with limits or targets."""
    if rest is not None:
        say()
        show(limits.rest(loop, rest))


def show_design(loop: Loop, design: Design) -> None:
    """The gains, what their method has to say, and their verification."""
    _lead_with_fragility(design.verification)
    _say_where(loop)
    for table in tables.gains(controlled_part(loop), design.controller):
        show(table)
    if note := tables.filter_note(design.controller):
        say(f"{note}\n")
    show(tables.method(loop, design))
    show_feedforward(loop, design.feedforward)
    _show_checks(loop, design.controller, design.verification, design.warnings)


def show_feedforward(loop: Loop, found: Assessment | None) -> None:
    """What it gains, if there is any."""
    for table in tables.feedforward(loop, found) if found else ():
        show(table)


def show_verification(loop: Loop, controller: Controller, verification: Verification) -> None:
    """Stability, peaks and margins in each case, and at each loop break."""
    _lead_with_fragility(verification)
    _say_where(loop)
    _show_checks(loop, controller, verification, ())


def _say_where(loop: Loop) -> None:
    if (schedule := loop.schedule) is not None:
        say(f"At the schedule's main point, {schedule.where(schedule.main)}:\n", "bold")


def _lead_with_fragility(verification: Verification) -> None:
    if verification.fragility:
        say(f"{verification.fragility.capitalize()}.\n", "bold red")


def _show_checks(
    loop: Loop, controller: Controller, verification: Verification, warnings: Sequence[str]
) -> None:
    show(tables.cases(loop, verification))
    if loop.schedule is not None:
        say("Along the schedule, in the worst case:\n", "bold")
        show(tables.gains_along(controlled_part(loop), loop.schedule, controller, verification))
    if verification.passed:
        show(tables.breaks(loop, verification))
    if note := tables.holds_note(loop):
        say(note)
    if verification.losses:
        show(tables.losses(loop, verification))
    if (table := limits.overrides(loop, controller, verification)).rows:
        show(table)
        say(limits.NO_INTERLOCK)
    if note := limits.drift_note(loop, controller):
        say(note)
    objective = verification.low_frequency_sensitivity
    if objective is not None and verification.cases[0].stable and not loop.schedule:
        say(f"Integrated error after a unit step, |(P(0) Ki)^-1|: {objective:.4g} {loop.time_unit}")
    unstable = [held.actuator for held in verification.held_on_main_gains if held.unstable_in]
    if verification.passed and (
        stable := [h.actuator for h in verification.held if h.actuator not in unstable]
    ):
        say(f"The rest of the loop stays stable with one of these held: {', '.join(stable)}.")
    if verification.passed and (least := verification.least_detune) < 1:
        say(f"A run can `detune` these gains, down to a factor of {least:g}.")
    elif verification.passed:
        say("A run cannot `detune` these gains: with less the loop would ring, or not be stable.")
    warn([*warnings, *verification.warnings])
    if verification.passed and loop.schedule is not None:
        say(tables.FROZEN_ONLY)
    if verification.fragility:
        say("Stable but fragile: do not rely on it with a real plant.", "bold red")
    elif verification.passed and verification.reservations:
        say(
            f"Stable in every case above, but {'; and '.join(verification.reservations)}.", "yellow"
        )
    elif verification.passed:
        say("Verified: stable in every case above.", "green")


def show_comparison(loop: Loop, entries: Sequence[Entry]) -> None:
    """The methods side by side, their warnings or refusals, and last the one to use."""
    _say_where(loop)
    if any(entry.design for entry in entries):
        show(tables.comparison(loop, entries))
        say("Signals are scaled. Settling (to 5 %) and the three rows below it follow a unit step")
        say("in each set point, without the actuators' limits. IAE counts each measurement's error")
        say("in its own response time. single-loops is the yardstick.\n")
    for entry in entries:
        if entry.design is None:
            say(f"No design by {entry.method}: {entry.refusal}")
        else:
            found = [*entry.design.warnings, *entry.design.verification.warnings]
            warn(f"{entry.method}: {warning}" for warning in found)
    for entry in entries:
        if entry.recommended:
            say(f"Recommended: --method {entry.method}, since {entry.recommended}.", "bold green")


def warn(warnings: Iterable[str]) -> None:
    """Each on a line of the result."""
    for warning in warnings:
        say(f"Warning: {warning}.", "yellow")


def show_trace(trace: Trace, verdict: Verdict) -> None:
    """Where each measurement ended, its integrated error, and what the scenario expects."""
    loop = trace.loop
    columns = (trace.setpoints[-1], trace.measurements[-1], trace.late_error, trace.iae)
    rows = [
        [label(signal), *(f"{column[index]:.5g}" for column in columns)]
        for index, signal in enumerate(loop.measurements)
    ]
    for row, measurement in zip(rows, loop.measurements, strict=True):
        row[1:] = row[1:] if measurement.has_setpoint else ["none", row[2], "-", "-"]
    say(f"Scenario '{trace.scenario}', {trace.time[-1]:g} {loop.time_unit}, case '{trace.case}'")
    show(TextTable(["Measurement", "Set point", "At the end", "Error in last 10%", "IAE"], rows))
    if shown := [check for check in verdict.checks if check.asked or not check.passed]:
        rows = [[c.what, *c.texts, "ok" if c.passed else "FAILED"] for c in shown]
        show(TextTable(["Expectation", "Measured", "Required", ""], rows))
    for signal, time in zip(loop.actuators, trace.time_at_limits, strict=True):
        if time:
            say(f"{signal.name} was at a limit for {time:g} {loop.time_unit}.")
    beyond = zip(loop.measurements, trace.time_beyond_limits, trace.beyond_limits.T, strict=True)
    for measurement, time, excess in beyond:
        if time and measurement.has_limits:
            most = f"{excess.max():.3g} {measurement.unit}".strip()
            lasted = f"{time:g} {loop.time_unit}"
            say(f"{measurement.name} was beyond a limit for {lasted}, by up to {most}.")
    warn(verdict.notes)


def show_acceptance(acceptance: Acceptance) -> None:
    """For each scenario: the worst of every check, and the runs that did not pass."""
    for name, scenario in acceptance.by_scenario.items():
        style = {"passed": "green", "failed": "bold red"}.get(scenario.status, "yellow")
        say(f"Scenario '{name}': {tables.tally(scenario)}", style)
        if (table := tables.checks(scenario)).rows:
            show(table)
        for line in tables.remarks(scenario):
            say(f"  {line}")
    warn(acceptance.notes)
