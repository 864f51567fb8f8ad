"""Every method on one loop, judged by the same measures."""

import math
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from mimoloop.config.loop import MAX_SAMPLES, Loop
from mimoloop.config.loop_part import controlled_part, loop_at
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.errors import DesignError, InputError
from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.sim.scenarios.episodes import last_sample
from mimoloop.sim.scenarios.lookup import find_scenario
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.scales import with_scales
from mimoloop.tuner.analysis.steady_gain import badly_scaled, conditioning
from mimoloop.tuner.analysis.step_response import StepResponseSolver
from mimoloop.tuner.design import METHODS, STARTS_FOR_SPEC, design_by, with_feedforward
from mimoloop.tuner.linear_plants import with_plants
from mimoloop.tuner.method import Method
from mimoloop.tuner.methods import blt, spec
from mimoloop.tuner.methods.iae.errors import worst_errors
from mimoloop.tuner.progress import Progress, silent
from mimoloop.tuner.recommendation import Candidate, recommend
from mimoloop.tuner.result import Design


@dataclass(frozen=True)
class Scores:
    """Each is the worst of all cases, on the sampled linear loop between the scaled signals.

    Settling and the three after it follow a unit step in each set point in turn. The two IAE are
    as the method `iae` counts them.
    """

    s_peak: float
    disk_margin: float
    delay_margin: float
    q_peak: float
    settling_time: float
    overshoot: float
    interaction: float
    largest_move: float
    setpoint_iae: float
    load_iae: float


@dataclass(frozen=True)
class Entry:
    """A method's design and scores, or its reason for having none.

    One entry says why it is `recommended`, if any that `tune` offers has a design.
    """

    method: str
    design: Design | None = None
    scores: Scores | None = None
    refusal: str | None = None
    recommended: str | None = None


def compare(
    loop: Loop, progress: Progress | None = None, *, rehearse: EvaluateFunction | None = None
) -> list[Entry]:
    """Tune by each method with the loop's own settings, and last by single PI loops.

    `spec` is among them if the loop has scenarios. `rehearse` is as for `tune`. A loop with a
    schedule is compared at its main point, without the scenarios. Limits on measurements and
    targets play no part.
    """
    loop, progress = controlled_part(loop_at(with_plants(loop))), progress or silent
    conditioning(loop)  # no method can help a singular plant
    with threadpool_limits(1):
        entries = [_entry(loop, method, progress) for method in METHODS.values()]
        if loop.scenarios:
            designs = {entry.method: entry.design for entry in entries}
            starts = [(name, d.controller) for name in STARTS_FOR_SPEC if (d := designs[name])]
            entries.append(_entry(loop, spec.method(rehearse, lambda _: starts), progress))
        entries = _with_recommendation(loop, entries, rehearse or evaluate.rehearse)
        return [*entries, _entry(loop, blt.METHOD, progress)]


def _with_recommendation(
    loop: Loop, entries: list[Entry], rehearse: EvaluateFunction
) -> list[Entry]:
    designs = {entry.method: entry.design for entry in entries if entry.design}
    candidates = [
        Candidate(entry.method, s.disk_margin, math.sqrt(s.setpoint_iae * s.load_iae))
        for entry in entries
        if (s := entry.scores)
    ]
    judged = _scenarios_to_pass(loop)

    def passes(method: str) -> bool:
        controller = with_feedforward(loop, designs[method], rehearse, silent).controller
        return not any(evaluate.misses(loop, controller, judged, rehearse))

    if not candidates:
        return entries
    method, reason = recommend(candidates, passes if judged else None)
    return [replace(e, recommended=reason) if e.method == method else e for e in entries]


def _scenarios_to_pass(loop: Loop) -> list[Scenario]:
    """None, unless all can be played in a modest time."""
    try:
        loop.require_equations(loop.require_plant())
        kept = [find_scenario(loop, s.name) for s in spec.on_the_main_gains(loop) if s.expect.any]
    except InputError:  # which spec gives as its refusal
        return []
    samples = len(loop.cases()) * sum(last_sample(loop, each) for each in kept)
    return kept if samples <= MAX_SAMPLES else []


def _entry(loop: Loop, method: Method, progress: Progress) -> Entry:
    if (obstacle := method.obstacle(loop)) is not None:
        return Entry(method.name, refusal=f"it {obstacle}.")
    try:
        design = design_by(method, loop, progress)
    except (DesignError, InputError) as error:
        return Entry(method.name, refusal=str(error))
    return Entry(method.name, design, _scores(loop, design))


def _scores(loop: Loop, design: Design) -> Scores:
    """In the loop file's scales, unless those would make every figure meaningless."""
    verification, controller, filled_in = design.verification, design.controller, with_scales(loop)
    steady = loop.scaled(loop.require_plant()).steady_gain
    cases = open_loops(filled_in if steady is not None and badly_scaled(steady) else loop)
    closed = [ClosedLoop(case, controller) for case in cases]
    solvers = (StepResponseSolver(case, controller) for case in cases)
    steps = [solver.responses(solver.duration()) for solver in solvers]
    errors = (math.inf,) * 2
    if not verification.leaves_offset:
        errors = worst_errors(open_loops(filled_in), controller)
    return Scores(
        s_peak=max(each.peaks("S")[0].value for each in closed),
        disk_margin=verification.disk_margin,
        delay_margin=min(case.margins.delay for case in verification.cases if case.margins),
        q_peak=max(each.peaks("Q")[0].value for each in closed),
        settling_time=max(each.settling_time for each in steps),
        overshoot=max(each.overshoot for each in steps),
        interaction=max(each.interaction for each in steps),
        largest_move=max(each.largest_move for each in steps),
        setpoint_iae=errors[0],
        load_iae=errors[1],
    )
