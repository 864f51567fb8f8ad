"""The simulator's part: every scenario in every case, within the time budget."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.scenarios import Expectations
from mimoloop.control.feedforward import Feedforward
from mimoloop.errors import InputError
from mimoloop.sim.acceptance.evaluate import EvaluateFunction, Evaluation
from mimoloop.sim.scenarios.episodes import last_sample
from mimoloop.sim.scenarios.lookup import find_scenario
from mimoloop.tuner.feedforward.design import design_paths
from mimoloop.tuner.feedforward.study import Study
from mimoloop.tuner.methods.spec.constraints import Constraints
from mimoloop.tuner.methods.spec.prediction import LinearPrediction, Prediction, TangentPrediction
from mimoloop.tuner.methods.spec.problem import SpecProblem
from mimoloop.tuner.methods.spec.rounds import ConstraintValues, Run, Surrogate, directions
from mimoloop.tuner.search.descent.problem import Trial

MAX_VALUES = 20_000_000  # samples times signals, over all scenarios and cases

_TANGENT_RUNS = 4  # the worst; the simulator plays each once for every gain


class OutOfTimeError(Exception):
    """Ends the search from wherever it is."""


@dataclass(frozen=True, eq=False)
class SimulatedCandidate:
    """Gains as the simulator finds them."""

    score: ConstraintValues
    runs: Mapping[Run, Evaluation]
    feedforward: tuple[Feedforward, ...]

    @property
    def passed(self) -> bool:
        """Whether every run did, with S within its limit."""
        within = self.score.trial.s_peak <= self.score.s_max
        return within and not any(run.misses for run in self.runs.values())

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Lower is better. Of two that pass, that is the one with feedforward."""
        return not self.passed, self.passed and not self.feedforward, self.score.merit


class ScenarioRunner:
    """Plays until `deadline`, on the monotonic clock. Any gains get the same `feedforward`."""

    def __init__(self, problem: SpecProblem, rehearse: EvaluateFunction, deadline: float) -> None:
        self.problem, self._rehearse, self.deadline = problem, rehearse, deadline
        self.feedforward: tuple[Feedforward, ...] = ()
        loop = self._loop = problem.form.loop
        self._scenarios = {each.name: find_scenario(loop, each.name) for each in loop.scenarios}
        self._runs = [(name, n) for name in self._scenarios for n in range(len(loop.cases()))]
        samples = sum(last_sample(loop, self._scenarios[name]) for name, _ in self._runs)
        self.samples = samples
        if samples > (most := MAX_VALUES // len(loop.signals)):
            excess = (
                f"spec takes at most {most:,} samples over all cases, and these have {samples:,}"
            )
            remedy = "Shorten the scenarios, or lengthen sample_time."
            raise InputError(loop.source, "scenarios", excess, remedy)

    def check_time(self) -> None:
        """Raise `OutOfTimeError` if it is up."""
        if time.monotonic() > self.deadline:
            raise OutOfTimeError

    def judge(self, trial: Trial) -> SimulatedCandidate:
        """Play the loop as it is."""
        runs = {run: self._play(self._loop, run, trial.gains) for run in self._runs}
        constraints = self.constraints(runs)
        rows = {run: constraints[run].excess(runs[run].signals.T[None])[0] for run in runs}
        score = ConstraintValues(trial, rows, constraints, self.problem)
        return SimulatedCandidate(score, runs, self.feedforward)

    def fit_feedforward_to(self, gains: Array) -> None:
        """Design it anew."""
        study = Study(self._loop, self.problem.form.controller(gains), self._rehearse)
        self.feedforward = design_paths(study, lambda _: self.check_time())[0]

    def without_limits(
        self, gains: Array, leave_out: Collection[str] = ()
    ) -> dict[Run, Evaluation]:
        """Play it with nothing that would clip a command, or trip on a reading's size."""
        loop, free = self._loop, dict.fromkeys(("min", "max", "rate"))
        unlimited = replace(
            loop,
            actuators=tuple(signal.model_copy(update=free) for signal in loop.actuators),
            measurements=tuple(m.model_copy(update={"valid": None}) for m in loop.measurements),
            scenarios=tuple(
                s.model_copy(update={"expect": Expectations()}) for s in loop.scenarios
            ),
        )
        return {
            run: self._play(unlimited, run, gains) for run in self._runs if run[0] not in leave_out
        }

    def constraints(
        self,
        runs: Mapping[Run, Evaluation],
        unsaturated: bool = False,
        settling_factor: float = 1.0,
    ) -> dict[Run, Constraints]:
        """Of each run."""
        return {
            run: Constraints(
                self._loop, self._scenarios[run[0]], each, unsaturated, settling_factor
            )
            for run, each in runs.items()
        }

    def linear(self, gains: Array, runs: Mapping[Run, Evaluation]) -> dict[Run, Prediction]:
        """Predictions from runs that had these gains."""
        form, cases = self.problem.form, self.problem.cases
        return {
            run: LinearPrediction(form, cases[run[1]], gains, each) for run, each in runs.items()
        }

    def surrogate(self, evaluated: SimulatedCandidate, tangents: bool) -> Surrogate:
        """From these runs; with `tangents`, the worst of them are played on all sides too."""
        trial = evaluated.score.trial
        predictions = self.linear(trial.gains, evaluated.runs)
        if tangents:
            along = directions(self.problem, trial)
            for run in evaluated.score.worst_runs[:_TANGENT_RUNS]:
                play = partial(self._play, self._loop, run)
                predictions[run] = TangentPrediction(trial.gains, evaluated.runs[run], along, play)
        return Surrogate(self.problem, evaluated.score.constraints, predictions)

    def _play(self, loop: Loop, run: Run, gains: Array) -> Evaluation:
        self.check_time()
        controller = replace(self.problem.form.controller(gains), feedforward=self.feedforward)
        return self._rehearse(loop, controller, *run)
