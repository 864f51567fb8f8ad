"""Which scenarios and cases to run, and at which samples their events fall."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.errors import InputError
from mimoloop.loop import Case, Loop
from mimoloop.scenario_tables import Scenario, ScenarioEvent
from mimoloop.schema import suggestion

MAX_SAMPLES = 2_000_000


@dataclass(frozen=True, eq=False)
class Episode:
    """From one change of set points or loads to the next, or to the end. Times are the loop's."""

    start: float
    end: float
    steps: Array  # by how much each set point moves, at once or on a ramp
    targets: Array  # where the set points are heading
    scales: Array

    @property
    def size(self) -> float:
        """The largest step, scaled; zero if no set point moves."""
        return float(np.abs(self.steps / self.scales).max())

    def bands(self, band: float) -> dict[int, float]:
        """How near its target each measurement must settle, by index, for those that are judged."""
        sizes = np.abs(self.steps) if self.steps.any() else self.scales
        return {index: band * size for index, size in enumerate(sizes.tolist()) if size}


def scenarios_of(loop: Loop) -> tuple[Scenario, ...]:
    """The loop's scenarios. Without any: a step of one `scale` in each set point."""
    if loop.scenarios:
        return loop.scenarios
    samples = 10 * loop.require_plant().slowest_time / loop.sample_time
    duration = loop.sample_time * min(max(samples, 2000), 50_000)
    return tuple(
        Scenario(
            name=f"{signal.name[:190]} step",
            duration=significant(duration, 2),
            events=(ScenarioEvent(at=0, step={signal.name: signal.scale}),),
        )
        for signal in loop.measurements
    )


def find_scenario(loop: Loop, name: str | None) -> Scenario:
    """The scenario of this name, or the first, once it is found to fit the loop."""
    by_name = {scenario.name: scenario for scenario in scenarios_of(loop)}
    if name is not None and name not in by_name:
        problem = f"there is no scenario {name!r}"
        raise InputError(loop.source, "scenarios", problem, suggestion(name, by_name))
    scenario = next(iter(by_name.values())) if name is None else by_name[name]
    _check(loop, scenario)
    return scenario


def find_case(loop: Loop, corner: int = 0, draw: int = 0) -> Case:
    """A case by its number in `analyze`, where 0 is nominal, or a random draw by its own."""
    if draw < 0 or (draw and corner):
        raise InputError(
            "draw", "", "is not a usable number", "Give a draw from 1 up, or a corner."
        )
    cases = loop.cases()
    if not 0 <= corner < len(cases):
        remedy = f"Give a number from 0 (nominal) to {len(cases) - 1}; `analyze` lists them."
        raise InputError(loop.source, "uncertainty", f"has no corner {corner}", remedy)
    return loop.drawn_case(draw) if draw else cases[corner]


def sample_at(loop: Loop, time: float) -> int:
    """An event waits for the next sample."""
    return math.ceil(time / loop.sample_time - 1e-9)


def last_sample(loop: Loop, scenario: Scenario) -> int:
    """The samples run from 0 to this."""
    return math.floor(scenario.duration / loop.sample_time + 1e-9)


def episodes(loop: Loop, scenario: Scenario) -> list[Episode]:
    """In order of time. A scenario that changes nothing is one episode."""
    names, last = [signal.name for signal in loop.measurements], last_sample(loop, scenario)
    steps: dict[int, Array] = defaultdict(lambda: np.zeros(len(names)))
    for event in scenario.events:
        for changes in filter(None, (event.step, event.ramp)):
            steps[sample_at(loop, event.at)] += [changes.get(name, 0.0) for name in names]
        for time in (event.at, event.at + (event.duration or 0.0)) if event.load else ():
            if sample_at(loop, time) < last:
                steps[sample_at(loop, time)] += 0.0
    samples, found = sorted(steps) or [0], []
    targets = np.array([signal.initial_setpoint for signal in loop.measurements])
    for first, following in zip(samples, [*samples[1:], last], strict=True):
        targets = targets + steps[first]
        start, end = first * loop.sample_time, max(first, following) * loop.sample_time
        found.append(Episode(start, end, steps[first], targets, loop.measurement_scales))
    return found


def _check(loop: Loop, scenario: Scenario) -> None:
    def mistake(key: str, problem: str, remedy: str) -> InputError:
        return InputError(loop.source, f"scenarios[{scenario.name}]{key}", problem, remedy)

    last = last_sample(loop, scenario)
    if last > MAX_SAMPLES:
        problem = (
            f"{scenario.duration:g} {loop.time_unit} is over the limit of {MAX_SAMPLES:,} samples"
        )
        raise mistake(".duration", problem, "Give the scenario a shorter duration.")
    for event in scenario.events:
        if sample_at(loop, event.at) >= last:
            problem = f"the event at {event.at:g} leaves no sample before the end"
            raise mistake(".events", problem, "Move it, or lengthen `duration`.")
        for signal in loop.actuators:
            if signal.name in (event.output or ()) and not signal.admits(
                (event.output or {})[signal.name]
            ):
                problem = f"the output at {event.at:g} is beyond the limits of {signal.name}"
                raise mistake(".events", problem, "An output is a value, not a change.")
    for episode in episodes(loop, scenario):
        if scenario.expect.judges_episodes and any(
            e.ramp
            and sample_at(loop, e.at) < sample_at(loop, episode.start)
            and episode.start < e.at + (e.duration or 0)
            for e in scenario.events
        ):
            problem = f"the event at {episode.start:g} cuts into a ramp, which then cannot settle"
            raise mistake(".events", problem, "Move it, or judge by `iae` and `within` alone.")
        for measurement, target in zip(loop.measurements, episode.targets, strict=True):
            if refusal := measurement.refuses_setpoint(target):
                problem = f"takes {measurement.name} too far: {refusal}"
                remedy = (
                    "A step is a change of the set point: make it smaller, or widen that range."
                )
                raise mistake("", problem, remedy)
    limited = [signal.name for signal in loop.actuators if signal.has_range]
    for name in scenario.expect.by_name("time_at_limits", limited or [loop.actuators[0].name]):
        if name not in limited:
            raise mistake(".expect.time_at_limits", f"{name} has no limits", "Give min and max.")
