"""A scenario's episodes: the stretches between its changes of set point or load."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop, sample_at
from mimoloop.config.tables.scenarios import Scenario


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


def last_sample(loop: Loop, scenario: Scenario) -> int:
    """The samples run from 0 to this."""
    return math.floor(scenario.duration / loop.sample_time + 1e-9)


def moves_a_disturbance(loop: Loop, scenario: Scenario) -> bool:
    """Whether any of its loads is measured."""
    return any(d.name in (e.load or ()) for e in scenario.events for d in loop.disturbances)


def episodes(loop: Loop, scenario: Scenario) -> list[Episode]:
    """In order of time. A scenario that changes nothing is one episode."""
    names, last = [signal.name for signal in loop.measurements], last_sample(loop, scenario)
    steps: dict[int, Array] = defaultdict(lambda: np.zeros(len(names)))
    for event in scenario.events:
        for changes in filter(None, (event.step, event.ramp)):
            steps[sample_at(loop, event.at)] += [changes.get(name, 0.0) for name in names]
        for time in (
            (event.at, event.at + (event.duration or 0.0)) if event.load or event.goals else ()
        ):
            if sample_at(loop, time) < last:
                steps[sample_at(loop, time)] += 0.0
    samples, found = sorted(steps) or [0], []
    targets = np.array([signal.initial_setpoint for signal in loop.measurements])
    for first, following in zip(samples, [*samples[1:], last], strict=True):
        targets = targets + steps[first]
        start, end = first * loop.sample_time, max(first, following) * loop.sample_time
        found.append(Episode(start, end, steps[first], targets, loop.measurement_scales))
    return found
