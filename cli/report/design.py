"""The report on a design."""

import numpy as np

from mimoloop.arrays import rank
from mimoloop.cli.output import limits, tables
from mimoloop.cli.output.text_table import TextTable
from mimoloop.cli.report import design_plots as plots
from mimoloop.cli.report import feedforward_plots, schedule_plots
from mimoloop.cli.report.drawing import MOST_ROWS
from mimoloop.cli.report.page import render
from mimoloop.cli.report.verdict import verdict
from mimoloop.cli.report.worst_steps import step_tables, worst_steps
from mimoloop.config.loop import Loop, has_a_local_plant
from mimoloop.config.loop_part import controlled_part
from mimoloop.control.controller import Controller
from mimoloop.roles import Suffix
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner import Design, Verification, rest, verify
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, relative_gains
from mimoloop.tuner.analysis.step_response import StepResponseSolver
from mimoloop.tuner.feedforward.study import Study
from mimoloop.tuner.linear_plants import at_the_main_point, with_plants

MAX_DRAWN = 65  # cases; beyond, those in which S peaks highest

_MOST_STEPS = 4  # that fit side by side


def render_design(
    loop: Loop, design: Design | Controller, verification: Verification | None = None
) -> str:
    """The report on a design, or on any controller, which is verified unless that is given."""
    tuned = design if isinstance(design, Design) else None
    whole = (design.controller if isinstance(design, Design) else design).matched_to(loop)
    verification = tuned.verification if tuned else verification or verify(loop, whole)
    written, schedule = loop, controlled_part(with_plants(loop)).schedule
    given, controller = at_the_main_point(loop, whole)
    loop = as_tuned(given, controller)

    stable = [n for n, case in enumerate(verification.cases) if case.stable]
    stable.sort(key=lambda n: (n > 0, -verification.cases[n].peaks["S"].value))
    stable = [n for n in stable if verification.cases[n].peaks["S"].value < np.inf]
    cases, drawn = open_loops(loop), stable[:MAX_DRAWN] if 0 in stable else []
    solvers = [StepResponseSolver(cases[n], controller) for n in drawn]
    durations = [solver.duration() for solver in solvers]
    own = [solver.responses(time) for solver, time in zip(solvers, durations, strict=True)]

    pictures, steps = dict[str, object](), list[TextTable]()
    if drawn:
        # One slow corner must not squeeze the nominal response out of sight.
        shown = [solver.responses(min(max(durations), 5 * durations[0])) for solver in solvers]
        sweeps = [solver.swept for solver in solvers]
        pictures["gains"] = plots.singular_values(loop, sweeps, tuned.limits if tuned else {})
        if len(loop.measurements) > _MOST_STEPS or len(loop.actuators) > MOST_ROWS:
            pictures["worst"], steps = worst_steps(loop, shown), step_tables(loop, own)
        else:
            pictures["measurements"] = plots.steps(loop, shown, actuators=False)
            pictures["actuators"] = plots.steps(loop, shown, actuators=True)

    fed, shaped = [], any(path.source.endswith(Suffix.SETPOINT) for path in controller.feedforward)
    if controller.feedforward and verification.passed and drawn:
        study = Study(given, controller)
        if paths := study.modelled(controller.feedforward):
            fed = tables.feedforward(loop, (tuned and tuned.feedforward) or study.assess(paths))
            pictures["feedforward"] = feedforward_plots.responses(study, paths)
        own = list(study.setpoint_steps(paths)) if shaped else own

    along = {}
    if schedule is not None:
        along = {
            "main": schedule.where(schedule.main),
            "gains": schedule_plots.gains(loop, schedule, whole),
            "margins": schedule_plots.margins(loop, schedule, verification),
            "checks": tables.gains_along(loop, schedule, whole, verification),
            "plants": tables.plants_along(given, schedule),
            "caveat": tables.FROZEN_ONLY,
        }

    return render(
        "design.html",
        written,
        whole,
        schedule=along,
        origin=given.local_model.how if given.local_model and has_a_local_plant(given) else "",
        passed=verification.passed and not verification.fragility,
        verdict=verdict(loop, verification, own),
        warnings=[*(tuned.warnings if tuned else ()), *verification.warnings],
        gains=tables.gains(loop, controller),
        filter_note=tables.filter_note(controller),
        method=tables.method(loop, tuned) if tuned else None,
        continuous_limits=bool(tuned and tuned.limits and tuned.continuous),
        cases=tables.cases(loop, verification),
        breaks=tables.breaks(loop, verification) if verification.passed else None,
        losses=tables.losses(loop, verification) if verification.losses else None,
        limits=limits.overrides(written, whole, verification),
        holds=tables.holds_note(loop),
        no_interlock=limits.NO_INTERLOCK,
        drift=limits.drift_note(written, whole),
        rest=limits.rest(written, rest(written)) if written.goals else None,
        feedforward=fed,
        shaped=shaped,
        steps=steps,
        held=verification.held_on_main_gains,
        plant=_plant_tables(loop),
        pictures=pictures,
        drawn=len(drawn),
        case_count=len(verification.cases),
    )


def _plant_tables(loop: Loop) -> list[TextTable]:
    signals, found = (loop.measurements, loop.actuators), []
    if (steady := loop.require_plant().steady_gain) is not None:
        found.append(tables.matrix("Steady gain", steady, *signals))
    if rank(gain := low_frequency_gain(loop)) == min(gain.shape):
        found.append(
            tables.matrix("Relative gain (RGA)", np.round(relative_gains(gain), 4), *signals)
        )
    return found
