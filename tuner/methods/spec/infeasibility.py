"""Why no gains were found: what the nearest miss, and what holds them back."""

import math
from contextlib import suppress

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.sim.acceptance.evaluate import Miss
from mimoloop.sim.acceptance.verdict import SETTLING, TRIP_TIME
from mimoloop.tuner.methods.spec.rounds import MARGIN, Expectation, Surrogate
from mimoloop.tuner.methods.spec.scenario_runner import (
    OutOfTimeError,
    ScenarioRunner,
    SimulatedCandidate,
)

_AT_ITS_LIMIT = -1.1 * MARGIN  # the search stops at −MARGIN
_MOST_LINES = 12
_BISECTIONS = 5


def soonest_settled(runner: ScenarioRunner, best: SimulatedCandidate) -> SimulatedCandidate:
    """The gains that meet the rest, with the settling times stretched as little as will do.

    Gains that strive for a settling time far out of reach tell nothing, as they may never settle.
    """
    loop, nearest = runner.problem.form.loop, best
    stretches = [s.duration / time for s in loop.scenarios if (time := s.expect.settling_time)]
    if not _settling_excess(best):
        return best
    low, high, trial = 1.0, max(*stretches, 1.0), best.score.trial
    with suppress(OutOfTimeError):
        runs = runner.without_limits(trial.gains)
        predictions = runner.linear(trial.gains, runs)
        for _ in range(_BISECTIONS):
            settling_factor = math.sqrt(low * high)
            surrogate = Surrogate(
                runner.problem, runner.constraints(runs, True, settling_factor), predictions
            )
            found = surrogate.descend(trial, lambda _: runner.check_time())
            if found.worst <= 0 and found.trial.s_peak <= found.s_max:
                high, trial = settling_factor, found.trial
                nearest = min(nearest, runner.judge(trial), key=_settling_excess)
            else:
                low = settling_factor
    return nearest


def _settling_excess(evaluated: SimulatedCandidate) -> float:
    misses = (each for run in evaluated.runs.values() for each in run.misses.items())
    return max((miss.excess for what, miss in misses if what.startswith(SETTLING)), default=0.0)


def explain_infeasibility(loop: Loop, evaluated: SimulatedCandidate, in_time: bool) -> str:
    """The message. Each expectation is given in its worst case."""
    nearest, runs = evaluated.score, evaluated.runs
    cases, missed = loop.cases(), dict[Expectation, tuple[Miss, int]]()
    for (scenario, case), run in runs.items():
        for what, miss in run.misses.items():
            if (scenario, what) not in missed or miss.excess > missed[scenario, what][0].excess:
                missed[scenario, what] = miss, case
    misses = [
        f"'{scenario}', {miss.text}, in the case '{cases[case].name}'"
        for (scenario, _), (miss, case) in missed.items()
    ]
    binding = [
        f"'{scenario}', {label}"
        for (scenario, label), excess in nearest.excesses.items()
        if _AT_ITS_LIMIT < excess <= 0 and (scenario, label) not in missed
    ]
    peak = f"the peak of S: {nearest.trial.s_peak:.4g} (tune.spec.s_max is {nearest.s_max:.4g})"
    if nearest.trial.s_peak > nearest.s_max:
        misses.insert(0, peak)
    elif nearest.trial.s_peak > 0.97 * nearest.s_max:
        binding.insert(0, peak)

    commands = np.vstack([run.signals[:, len(loop.measurements) :] for run in runs.values()])
    binding += [
        f"the actuator {signal.name}, which reaches {limit:g}"
        for signal, values in zip(loop.actuators, commands.T, strict=True)
        for limit in signal.limits
        if limit in values and not all(scenario.expect.a_trip for scenario in loop.scenarios)
    ]
    if any(what == TRIP_TIME for _, what in missed):
        binding = [f"max_bad_cycles = {loop.max_bad_cycles}, which no gains change", *binding]

    lines = ["spec found no gains that meet every expectation. The nearest miss:", *_listed(misses)]
    if binding:
        lines += ["They conflict with these, which are at or near their limits:", *_listed(binding)]
    remedy = "Relax some of these. The search is local, so gains in [tune.start] may also help."
    if not in_time:
        remedy = f"It was cut off at tune.spec.seconds = {loop.tune.spec.seconds:g}. {remedy}"
    return "\n".join([*lines, remedy])


def _listed(items: list[str]) -> list[str]:
    rest = [f"and {len(items) - _MOST_LINES} more"] if len(items) > _MOST_LINES else []
    return [f"  {item}" for item in items[:_MOST_LINES] + rest]
