"""Every method on one loop, judged by the same measures."""

from dataclasses import dataclass

from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError, InputError
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.steady_gain import conditioning
from mimoloop.tuner.analysis.step_response import StepResponseSolver
from mimoloop.tuner.design import METHODS, STARTS_FOR_SPEC, Design, design_by
from mimoloop.tuner.method import Method, Progress
from mimoloop.tuner.methods import blt, spec


@dataclass(frozen=True)
class Scores:
    """Each is the worst of all cases, on the sampled linear loop between the scaled signals.

    The last four follow a unit step in each set point in turn.
    """

    s_peak: float
    disk_margin: float
    delay_margin: float
    q_peak: float
    settling_time: float
    overshoot: float
    interaction: float
    largest_move: float


@dataclass(frozen=True)
class Entry:
    """A method's design and scores, or its reason for having none."""

    method: str
    design: Design | None = None
    scores: Scores | None = None
    refusal: str | None = None


def compare(
    loop: Loop, progress: Progress | None = None, *, rehearse: EvaluateFunction | None = None
) -> list[Entry]:
    """Tune by each method with the loop's own settings, and last by single PI loops.

    `spec` is among them if the loop has scenarios. `rehearse` is as for `tune`.
    """
    conditioning(loop)  # no method can help a singular plant
    entries = [_entry(loop, method, progress) for method in METHODS.values()]
    if loop.scenarios:
        designs = {entry.method: entry.design for entry in entries}
        starts = [(name, d.controller) for name in STARTS_FOR_SPEC if (d := designs[name])]
        entries.append(_entry(loop, spec.method(rehearse, lambda _: starts), progress))
    return [*entries, _entry(loop, blt.METHOD, progress)]


def _entry(loop: Loop, method: Method, progress: Progress | None) -> Entry:
    if (obstacle := method.obstacle(loop)) is not None:
        return Entry(method.name, refusal=f"it {obstacle}.")
    try:
        design = design_by(method, loop, progress)
    except (DesignError, InputError) as error:
        return Entry(method.name, refusal=str(error))
    return Entry(method.name, design, _scores(loop, design))


def _scores(loop: Loop, design: Design) -> Scores:
    cases = design.verification.cases
    margins = [case.margins for case in cases if case.margins is not None]
    solvers = (StepResponseSolver(case, design.controller) for case in open_loops(loop))
    steps = [solver.responses(solver.duration()) for solver in solvers]
    return Scores(
        s_peak=max(case.peaks["S"].value for case in cases),
        disk_margin=design.verification.disk_margin,
        delay_margin=min(each.delay for each in margins),
        q_peak=max(case.peaks["Q"].value for case in cases),
        settling_time=max(each.settling_time for each in steps),
        overshoot=max(each.overshoot for each in steps),
        interaction=max(each.interaction for each in steps),
        largest_move=max(each.largest_move for each in steps),
    )
