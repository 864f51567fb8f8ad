"""From one start after another, until the simulator passes the gains or the time is up."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import GAINS, Controller
from mimoloop.errors import DesignError
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.sim.scenarios.episodes import moves_a_disturbance
from mimoloop.stability.limit import Limit, out_of_reach
from mimoloop.tuner.feedforward.design import wants_feedforward
from mimoloop.tuner.method import Figure, Proposal
from mimoloop.tuner.methods.spec.infeasibility import explain_infeasibility, soonest_settled
from mimoloop.tuner.methods.spec.problem import SpecProblem
from mimoloop.tuner.methods.spec.rounds import MARGIN, ConstraintValues, Surrogate, directions
from mimoloop.tuner.methods.spec.scenario_runner import (
    OutOfTimeError,
    ScenarioRunner,
    SimulatedCandidate,
)
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.bandwidth import CORNER_PEAK
from mimoloop.tuner.search.descent.problem import Trial
from mimoloop.tuner.search.descent.slsqp import cautious_start
from mimoloop.tuner.search.starts import drawn_start

Designs: TypeAlias = Callable[[Progress], Iterable[tuple[str, Controller]]]

_SEARCH_SHARE = 0.8  # of the time; the rest is for explaining a failure
_RANDOM_STARTS = 3
_MAX_CORRECTIONS, _REFITS = 12, 2


def propose(
    loop: Loop, progress: Progress, rehearse: EvaluateFunction, designs: Designs
) -> Proposal:
    """Gains with which every scenario passes in every case."""
    settings, began, in_time = loop.tune.spec, time.monotonic(), False
    runner = ScenarioRunner(
        SpecProblem.of(loop), rehearse, began + _SEARCH_SHARE * settings.seconds
    )
    search = _Search(runner, progress)
    with suppress(OutOfTimeError):
        for name, start in search.starts(designs):
            if search.best is None:
                runner.problem = runner.problem.fitted_to(start)
                search.leave_disturbances_to_feedforward(name, start)
            if not search.passed:
                search.follow(name, start)
                search.fit_feedforward()
            if search.passed:
                break
        in_time = True
    if (best := search.best) is None:
        raise DesignError(
            f"spec could try no gains in {settings.seconds:g} s, with {runner.samples:,} samples "
            "to simulate for each. Raise tune.spec.seconds, or shorten the scenarios."
        )
    if not best.passed:
        progress("spec has found nothing that passes, and looks for the nearest")
        runner.deadline, runner.feedforward = began + settings.seconds, best.feedforward
        if not (best := soonest_settled(runner, best)).passed:
            raise DesignError(explain_infeasibility(loop, best, in_time))

    limit, warnings = Limit.of(best.score.s_max), []
    if settings.s_max is None and best.score.s_max > CORNER_PEAK:
        warnings.append(out_of_reach("s_max", Limit.of(CORNER_PEAK), limit))
    if not in_time:
        warnings.append("spec ran out of time, so another run may give other gains")
    gains = runner.problem.form.controller(best.score.trial.gains)
    controller = replace(gains, feedforward=best.feedforward)
    figures = {"start": Figure("Started from", search.origin)}
    return Proposal(controller, {"S": limit}, figures, tuple(warnings))


class _Search:
    """`best` is the best that the simulator has seen, and `origin` the name of its start."""

    def __init__(self, runner: ScenarioRunner, progress: Progress) -> None:
        self._runner, self._progress, self._loop = runner, progress, runner.problem.form.loop
        self.best: SimulatedCandidate | None = None
        self._fitted_to: SimulatedCandidate | None = None
        self.origin = self._following = ""
        self._logged = time.monotonic()

    @property
    def passed(self) -> bool:
        """Whether any gains have."""
        return self.best is not None and self.best.passed

    def starts(self, designs: Designs) -> Iterator[tuple[str, Trial]]:
        """Those that are stable in every case. The last are seeded draws around the best."""
        problem, loop = self._runner.problem, self._loop
        if loop.tune.start is not None:
            yield "[tune.start]", cautious_start(problem)
        for name, design in designs(lambda _: self._runner.check_time()):
            scaled = {key: getattr(design, key) / loop.gain_scales for key in GAINS}
            if (trial := problem.trial(problem.form.stack(**scaled))) is not None:
                yield name, trial
        if self.best is None:
            yield "a slow controller", cautious_start(problem)
        random = np.random.default_rng(loop.tune.spec.seed)
        for number in range(1, _RANDOM_STARTS + 1):
            assert self.best is not None, "a first start is always played"
            around = directions(problem, centre := self.best.score.trial)
            steps = around / math.sqrt(len(around))
            if (trial := drawn_start(centre.gains, steps, problem.trial, random)) is not None:
                yield f"random start {number}", trial

    def follow(self, name: str, start: Trial) -> None:
        """Descend on the loop without its limits, then correct, until that passes.

        It first tries to keep clear of the limits, since the prediction then stays true.
        """
        runner, self._following = self._runner, name
        self._progress(f"spec from {name}")
        runs = runner.without_limits(start.gains)
        predictions, evaluated = runner.linear(start.gains, runs), []
        limited = any(signal.has_range or signal.rate for signal in self._loop.actuators)
        for unsaturated in (True, False) if limited else (False,):
            surrogate = Surrogate(
                runner.problem, runner.constraints(runs, unsaturated), predictions
            )
            found = surrogate.descend(start, self._report)
            if unsaturated or self.best is None or found.merit < self.best.score.merit:
                evaluated.append(self._judge(found.trial))
                if evaluated[-1].passed:
                    return
            start = found.trial
        if evaluated and (found.worst < 0 or abs(evaluated[-1].score.merit - found.merit) > 0.01):
            self._correct(min(evaluated, key=lambda each: each.rank))

    def leave_disturbances_to_feedforward(self, name: str, start: Trial) -> None:
        """A first try, in which the gains do not strain for what a feedforward does with ease."""
        runner, loop, self._following = self._runner, self._loop, name
        fed = {each.name for each in loop.scenarios if moves_a_disturbance(loop, each)}
        if fed and loop.tune.feedforward.disturbances:
            self._progress(f"spec from {name}, at first without the measured disturbances")
            if runs := runner.without_limits(start.gains, leave_out=fed):
                parts = runner.constraints(runs, True), runner.linear(start.gains, runs)
                start = Surrogate(runner.problem, *parts).descend(start, self._report).trial
            self._judge(start)
            self.fit_feedforward()
            runner.feedforward = ()  # in case it is the feedforward that is in the way

    def fit_feedforward(self) -> None:
        """Design one for the best gains, and go on from them with it, while that gives better ones.

        One made for a sluggish start would only be in the way, so the first descent has none.
        """
        runner = self._runner
        for _ in range(_REFITS if wants_feedforward(self._loop) else 0):
            if (best := self.best) is None or best is self._fitted_to:
                break
            self._fitted_to, self._following = best, self.origin
            self._progress("  spec designs feedforward for the best gains yet")
            runner.fit_feedforward_to(best.score.trial.gains)
            if runner.feedforward and not self._judge(best.score.trial).passed:
                self.follow(self.origin, best.score.trial)
            if self.passed:
                break
        runner.feedforward = () if self.best is None else self.best.feedforward

    def _correct(self, now: SimulatedCandidate) -> None:
        """Where the simulator disagrees, predict anew from its runs, and take short steps."""
        radius, tangents = 0.3, False
        for _ in range(_MAX_CORRECTIONS):
            surrogate, before = self._runner.surrogate(now, tangents), now
            for _ in range(3):
                trial = surrogate.step(now.score, radius)
                if trial is not None and (evaluated := self._judge(trial)).rank < now.rank:
                    now, radius = evaluated, min(2 * radius, 1.0)
                    break
                radius /= 3
            else:
                radius = 0.1
            slow = now.score.merit > before.score.merit - 0.01
            if (slow and tangents) or (now.passed and (slow or now.score.worst < -MARGIN / 2)):
                return
            tangents |= slow

    def _judge(self, trial: Trial) -> SimulatedCandidate:
        evaluated = self._runner.judge(trial)
        if self.best is None or evaluated.rank < self.best.rank:
            self.best, self.origin = evaluated, self._following
        passing = sum(not run.misses for run in evaluated.runs.values())
        self._log_progress(
            f"{passing} of {len(evaluated.runs)} simulated runs pass", evaluated.passed
        )
        return evaluated

    def _report(self, score: ConstraintValues) -> None:
        if time.monotonic() > self._runner.deadline and self.best is None:
            self._runner.deadline += (1 / _SEARCH_SHARE - 1) * self._loop.tune.spec.seconds
            self._judge(score.trial)  # so that there is something to tell
            raise OutOfTimeError
        self._runner.check_time()
        worst = math.sinh(score.worst)
        surrogate = f"{worst:.0%} over its limit" if worst > 0 else f"{-worst:.0%} within its limit"
        peak = f"S {score.trial.s_peak:.3g}"
        self._log_progress(f"the worst expectation is predicted {surrogate}, {peak}")

    def _log_progress(self, news: str, important: bool = False) -> None:
        if important or time.monotonic() > self._logged + 1:
            self._logged = time.monotonic()
            self._progress(f"  {news}")
