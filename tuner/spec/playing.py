"""The simulator's part: every scenario in every case, within the time budget."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from mimoloop.arrays import Array
from mimoloop.errors import InputError
from mimoloop.loop import Loop
from mimoloop.rehearsal import Rehearsal, Rehearse
from mimoloop.scenario_tables import Expectations
from mimoloop.scenarios import find_scenario, last_sample
from mimoloop.tuner.descent.problem import Trial
from mimoloop.tuner.spec.demands import Demands
from mimoloop.tuner.spec.prediction import Linear, Prediction, Tangent
from mimoloop.tuner.spec.problem import SpecProblem
from mimoloop.tuner.spec.rounds import Outlook, Run, Standing, directions

MAX_VALUES = 20_000_000  # samples times signals, over all scenarios and cases

_TANGENT_RUNS = 4  # the worst; the simulator plays each once for every gain


class OutOfTimeError(Exception):
    """Ends the search from wherever it is."""


@dataclass(frozen=True, eq=False)
class Played:
    """Gains as the simulator finds them."""

    standing: Standing
    runs: Mapping[Run, Rehearsal]

    @property
    def passed(self) -> bool:
        """Whether every run did, with S within its limit."""
        within = self.standing.trial.s_peak <= self.standing.s_max
        return within and not any(run.misses for run in self.runs.values())

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return not self.passed, self.standing.merit


class Player:
    """Plays until `deadline`, on the monotonic clock."""

    def __init__(self, problem: SpecProblem, rehearse: Rehearse, deadline: float) -> None:
        self.problem, self._rehearse, self.deadline = problem, rehearse, deadline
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

    def judge(self, trial: Trial) -> Played:
        """Play the loop as it is."""
        runs = {run: self._play(self._loop, run, trial.gains) for run in self._runs}
        demands = self.demands(runs)
        rows = {run: demands[run].excess(runs[run].signals.T[None])[0] for run in runs}
        return Played(Standing(trial, rows, demands, self.problem), runs)

    def without_limits(self, gains: Array) -> dict[Run, Rehearsal]:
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
        return {run: self._play(unlimited, run, gains) for run in self._runs}

    def demands(
        self, runs: Mapping[Run, Rehearsal], unsaturated: bool = False, patience: float = 1.0
    ) -> dict[Run, Demands]:
        """Of each run."""
        return {
            run: Demands(self._loop, self._scenarios[run[0]], each, unsaturated, patience)
            for run, each in runs.items()
        }

    def linear(self, gains: Array, runs: Mapping[Run, Rehearsal]) -> dict[Run, Prediction]:
        """Predictions from runs that had these gains."""
        form, cases = self.problem.form, self.problem.cases
        return {run: Linear(form, cases[run[1]], gains, each) for run, each in runs.items()}

    def outlook(self, played: Played, tangents: bool) -> Outlook:
        """From these runs; with `tangents`, the worst of them are played on all sides too."""
        trial = played.standing.trial
        predictions = self.linear(trial.gains, played.runs)
        if tangents:
            along = directions(self.problem, trial)
            for run in played.standing.worst_runs[:_TANGENT_RUNS]:
                play = partial(self._play, self._loop, run)
                predictions[run] = Tangent(trial.gains, played.runs[run], along, play)
        return Outlook(self.problem, played.standing.demands, predictions)

    def _play(self, loop: Loop, run: Run, gains: Array) -> Rehearsal:
        self.check_time()
        return self._rehearse(loop, self.problem.form.controller(gains), *run)
