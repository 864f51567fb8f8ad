"""One set of gains with and without feedforward: on the linear loop, and in the simulator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.control.feedforward import Feedforward
from mimoloop.control.saturation import Limits
from mimoloop.model.plant import Plant
from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction, Evaluation
from mimoloop.sim.plants.disturbances import disturbance_model
from mimoloop.sim.plants.models.linearising import with_local_models
from mimoloop.sim.scenarios.episodes import last_sample
from mimoloop.sim.scenarios.lookup import find_scenario
from mimoloop.tuner.analysis.as_simulated import as_simulated
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.step_response import StepResponses
from mimoloop.tuner.feedforward.responses import LoopResponses
from mimoloop.tuner.feedforward.sources import Source, plain_scenarios, sources_of

_MAX_NUMBERS = 50_000_000  # of all cases' responses, which stay in memory
_MAX_PLAYED_SAMPLES = 20_000  # of a scenario, in all the cases that it is played in
_LEAST_GAIN = 0.02  # of the error


class Errors(NamedTuple):
    """The IAE, summed over the scaled measurements: on the nominal plant, and at worst."""

    nominal: float
    worst: float


@dataclass(frozen=True, eq=False)
class Benefit:
    """After a `step` in one source, on the linear loop. `noise_gains` are in engineering units."""

    source: str
    step: float
    without: Errors
    with_it: Errors
    noise_gains: Array

    @property
    def is_worthwhile(self) -> bool:
        """Whether the error alone is a reason to have it."""
        return sum(self.with_it) < (1 - _LEAST_GAIN) * sum(self.without)


class Played(NamedTuple):
    """A scenario in a few cases: its errors, and how many checks it misses."""

    errors: Errors
    misses: int


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a controller's feedforward gains. `scenarios` are those that `Study.play` compares."""

    benefits: tuple[Benefit, ...]
    scenarios: dict[str, tuple[Played, Played]]

    def record(self) -> dict[str, object]:
        """For the controller file, and for JSON."""
        sources = {
            each.source: {
                "step": each.step,
                "iae_without": each.without._asdict(),
                "iae": each.with_it._asdict(),
                "noise_gains": each.noise_gains.tolist(),
            }
            for each in self.benefits
        }
        scenarios = {
            name: {"iae_without": before.errors._asdict(), "iae": after.errors._asdict()}
            for name, (before, after) in self.scenarios.items()
        }
        return {"sources": sources, "scenarios": scenarios}


class Study:
    """The gains must be stable. `loop` is in their scales, with any nonlinear model's loads."""

    def __init__(
        self, loop: Loop, gains: Controller, rehearse: EvaluateFunction = evaluate.rehearse
    ) -> None:
        self._given, self._gains, self._rehearse = loop, gains.matched_to(loop), rehearse
        loop = with_local_models(loop)
        model, modelled = disturbance_model(loop)
        self.loop = replace(as_tuned(loop, gains), disturbance_model=model)
        self.sources = {source.name: source for source in sources_of(self.loop, modelled)}
        self._runs: dict[tuple[object, ...], Evaluation] = {}
        self._errors = cache(self._errors_in_each_case)

    @cached_property
    def cases(self) -> dict[int, LoopResponses]:
        """By their numbers. Past a limit of memory, they are an even sample."""
        cases = as_simulated(self.loop)
        nominal = LoopResponses.until_at_rest(cases[0], self._gains)
        most = min(max(_MAX_NUMBERS // nominal.size, 2), len(cases))
        numbers = np.linspace(0, len(cases) - 1, most).round().astype(int).tolist()
        found = {n: LoopResponses(cases[n], self._gains, nominal.samples) for n in numbers[1:]}
        return {0: nominal} | found

    def responses(self, source: Source, path: Feedforward | None) -> list[Array]:
        """To a unit step in each case, scaled."""
        taps = source.scaled_taps(path)
        return [case.to_step(source.number, taps) for case in self.cases.values()]

    def setpoint_steps(self, paths: Sequence[Feedforward]) -> Iterator[StepResponses]:
        """In each case, with these paths."""
        by_source = {path.source: path for path in paths}
        stepped = [source for source in self.sources.values() if source.column is not None]
        for case in zip(*(self.responses(s, by_source.get(s.name)) for s in stepped), strict=True):
            outputs, commands = np.split(np.stack(case, axis=2), [len(stepped)], axis=1)
            time = self.loop.sample_time * np.arange(len(outputs))
            yield StepResponses(time, outputs, commands, outputs[-1])

    def benefit(self, path: Feedforward) -> Benefit:
        """Of one path."""
        source = self.sources[path.source]
        without, with_it = (self._errors(source, each) for each in (None, path))
        errors = (Errors(each[0], max(each)) for each in (without, with_it))
        return Benefit(source.name, source.step, next(errors), next(errors), path.noise_gains)

    def scenarios_of(self, path: Feedforward) -> list[str]:
        """Those that move its source, as noise does in all, and can be played in a modest time."""
        plants = (self.loop.plant, self.loop.disturbance_model, *self.loop.other_plants.values())
        if not all(plant is None or isinstance(plant, Plant) for plant in plants):
            return []
        source = self.sources[path.source]
        changed = [change.scenario for change in source.changes]
        scenarios = plain_scenarios(self.loop) if source.noise else changed
        short = (each for each in scenarios if last_sample(self.loop, each) <= _MAX_PLAYED_SAMPLES)
        return list(dict.fromkeys(scenario.name for scenario in short))

    def play(
        self, name: str, paths: Sequence[Feedforward], on_trial: Sequence[Feedforward]
    ) -> tuple[Played, Played] | None:
        """Without the paths on trial, and with all: nominal, and where each is predicted worst.

        None if the linear prediction tells all, since the loop stays linear and passes.
        """
        moved = tuple(path for path in paths if name in self.scenarios_of(path))
        errors = [[self._errors(self.sources[p.source], each) for each in (None, p)] for p in moved]
        worst = [list(self.cases)[n] for n in np.sum(errors, axis=0).argmax(axis=1)]
        samples = last_sample(self.loop, find_scenario(self.loop, name))
        corners = list(dict.fromkeys([0, *worst]))[: _MAX_PLAYED_SAMPLES // samples]
        runs = self._runs_of(name, corners, moved)
        if all(map(self._is_predictable, moved)) and not any(
            run.misses or _meets_a_limit(self.loop, run) for run in runs
        ):
            return None
        others = tuple(path for path in moved if path not in on_trial)
        return self._outcome(self._runs_of(name, corners, others)), self._outcome(runs)

    def modelled(self, paths: Sequence[Feedforward]) -> list[Feedforward]:
        """Without any from a disturbance that has no model."""
        return [path for path in paths if path.source in self.sources]

    def assess(self, paths: Sequence[Feedforward]) -> Assessment:
        """Of those that are modelled."""
        known = self.modelled(paths)
        moved = {name for path in known for name in self.scenarios_of(path)}
        names = [scenario.name for scenario in self.loop.scenarios if scenario.name in moved]
        played = {name: both for name in names if (both := self.play(name, known, known))}
        return Assessment(tuple(map(self.benefit, known)), played)

    def _is_predictable(self, path: Feedforward) -> bool:
        """One that is there to keep a limit gains only what the simulator shows."""
        linear = self._given.simulation.model is None and self._rehearse is evaluate.rehearse
        return linear and not self.sources[path.source].noise and self.benefit(path).is_worthwhile

    def _errors_in_each_case(self, source: Source, path: Feedforward | None) -> list[float]:
        size = self.loop.sample_time * abs(source.step) / source.signal.scale
        responses = (each[:, : len(source.target)] for each in self.responses(source, path))
        return [size * float(np.abs(each - source.target).sum()) for each in responses]

    def _runs_of(
        self, scenario: str, corners: list[int], paths: tuple[Feedforward, ...]
    ) -> list[Evaluation]:
        gains = replace(self._gains, feedforward=paths)
        for corner in corners:
            if (key := (scenario, corner, paths)) not in self._runs:
                self._runs[key] = self._rehearse(self._given, gains, scenario, corner)
        return [self._runs[scenario, corner, paths] for corner in corners]

    def _outcome(self, runs: list[Evaluation]) -> Played:
        scales, h = self.loop.measurement_scales, self.loop.sample_time
        sizes = (np.abs(run.signals[:, : len(scales)] - run.setpoints)[:-1] for run in runs)
        errors = [float(np.nan_to_num(h * np.sum(each / scales), nan=np.inf)) for each in sizes]
        return Played(Errors(errors[0], max(errors)), sum(len(run.misses) for run in runs))


def _meets_a_limit(loop: Loop, run: Evaluation) -> bool:
    limits, commands = Limits.of(loop), run.signals[:, len(loop.measurements) :]
    moves = np.abs(np.diff(commands, axis=0, prepend=[run.first_commands]))
    at_an_end = (commands <= limits.lowest) | (commands >= limits.highest)
    return bool(np.any(at_an_end | (moves >= limits.move * (1 - 1e-9))))
