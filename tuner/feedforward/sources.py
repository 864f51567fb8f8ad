"""What may be fed forward, and what the loop file asks of the response to a step in each."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop, sample_at
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.signals import Signal
from mimoloop.control.feedforward import Feedforward
from mimoloop.control.saturation import Limits
from mimoloop.model.plant import Plant
from mimoloop.roles import Suffix
from mimoloop.sim.plants.linear import rest_at_setpoints

_SPARE = 0.1  # of each limit, for what the linear loop leaves out
_NEARLY = 0.01  # of a response: what may be left of it at the end


class Bound(NamedTuple):
    """From the sample `since`, side · x ≤ limit. x is a column of the scaled unit step response."""

    column: int
    side: int
    limit: float
    since: int = 0


class Change(NamedTuple):
    """A step, a load or a ramp of a scenario. `alone` is whether it is a step, and the only one."""

    scenario: Scenario
    size: float
    alone: bool
    setpoints: Array  # just before it


@dataclass(frozen=True, eq=False)
class Source:
    """A disturbance, or the set point of the measurement in `column`."""

    loop: Loop
    name: str
    number: int  # among the disturbances and then the set points
    signal: Signal
    column: int | None
    changes: tuple[Change, ...]

    @property
    def step(self) -> float:
        """The largest change in the scenarios, or else one `scale`."""
        return max((change.size for change in self.changes), key=abs, default=self.signal.scale)

    @property
    def gain_scales(self) -> Array:
        """What a gain of one from it to each scaled actuator is in engineering units."""
        return self.loop.actuator_scales / self.signal.scale

    def scaled_taps(self, path: Feedforward | None) -> Array | None:
        """Those of a path from it, if there is one."""
        return None if path is None else path.taps() / self.gain_scales[:, None]

    @property
    def noise(self) -> float:
        """That of a disturbance in [simulation], as a share of the step."""
        return self.loop.simulation.noise.get(self.name, 0.0) / abs(self.step)

    @property
    def dead_samples(self) -> int:
        """The longest dead time of a disturbance."""
        if self.column is not None or (model := self.loop.disturbance_model) is None:
            return 0
        return math.ceil(float(model.delays[:, self.number].max()) / self.loop.sample_time)

    @cached_property
    def target(self) -> Array:
        """Where the scaled measurements should go after a unit step."""
        return np.asarray(1.0 * (np.arange(len(self.loop.measurements)) == self.column))

    def bounds(self, at_rest: Array) -> list[Bound]:
        """The tightest of each kind. One that the nominal loop breaks at rest is left out."""
        found: dict[tuple[int, int, int], float] = {}
        nearly = _NEARLY * np.abs(at_rest).max()
        target = np.append(self.target, np.zeros(len(self.loop.actuators)))
        for column, side, limit, since in (*self._limits(), *self._overshoot(), *self._expected()):
            if side * (at_rest[column] - target[column]) <= limit + nearly:
                level, key = side * target[column] + (1 - _SPARE) * limit, (column, side, since)
                found[key] = min(found.get(key, math.inf), level)
        return [Bound(c, side, x, since) for (c, side, since), x in found.items() if x < math.inf]

    @cached_property
    def fastest_moves(self) -> Array:
        """Of each scaled actuator in one sample, for a unit step; infinite without a `rate`."""
        return self._per_unit(Limits.of(self.loop).move)

    @cached_property
    def longest_travels(self) -> Array:
        """The same for the `travel` of a scenario that has no other change."""
        names = [signal.name for signal in self.loop.actuators]
        most = np.full(len(names), np.inf)
        for scenario, size, alone, _ in self.changes:
            if alone and len(scenario.events) == 1 and scenario.events[0].duration is None:
                limits = scenario.expect.by_name("travel", names)
                given = np.array([limits.get(name, np.inf) for name in names])
                most = np.minimum(most, self._per_unit(given) * abs(self.step / size))
        return most

    def _per_unit(self, moves: Array) -> Array:
        return np.asarray((1 - _SPARE) * moves / self.gain_scales / abs(self.step))

    # Each limit below is a distance from where that signal should come to rest.

    def _limits(self) -> Iterator[Bound]:
        count, sizes = len(self.loop.measurements), [change.size for change in self.changes]
        for size in sizes or (self.step, -self.step):
            for column, (signal, rest) in enumerate(
                zip(self.loop.actuators, _resting_actuators(self.loop), strict=True), count
            ):
                yield from self._between(column, np.subtract(signal.limits, rest), size)

    def _overshoot(self) -> Iterator[Bound]:
        if self.column is not None:
            settings = self.loop.tune.feedforward
            asked = [x for c in self.changes if (x := c.scenario.expect.overshoot) is not None]
            if not asked or "overshoot" in settings.model_fields_set:
                asked.append(settings.overshoot)
            yield Bound(self.column, 1, min(asked))

    def _expected(self) -> Iterator[Bound]:
        loop = self.loop
        for scenario, size, _, setpoints in (change for change in self.changes if change.alone):
            expect, scaled = scenario.expect, abs(size) / self.signal.scale
            for column, rest in enumerate([*setpoints, *_resting_actuators(loop)]):
                if ends := expect.within.get(loop.signals[column].name):
                    moved = size * (column == self.column)
                    yield from self._between(column, np.subtract(ends, rest + moved), size)
            for column in range(len(loop.measurements)):
                if expect.settling_time is not None and self.column in (None, column):
                    band = expect.band / (scaled if self.column is None else 1.0)
                    since = math.floor(expect.settling_time / loop.sample_time)
                    yield from (Bound(column, side, band, since) for side in (1, -1))
                if expect.interaction is not None and self.column not in (None, column):
                    yield from (Bound(column, side, expect.interaction) for side in (1, -1))

    def _between(self, column: int, ends: Array, size: float) -> Iterator[Bound]:
        per_unit = ends / self.loop.signals[column].scale * self.signal.scale / size
        yield Bound(column, 1, max(per_unit.max(), 0.0))
        yield Bound(column, -1, max(-per_unit.min(), 0.0))


def sources_of(loop: Loop, disturbances: Collection[str]) -> Iterator[Source]:
    """These disturbances, and every set point."""
    changes = _changes(loop)
    for n, signal in enumerate(loop.disturbances):
        if signal.name in disturbances:
            yield Source(loop, signal.name, n, signal, None, tuple(changes[signal.name]))
    for n, measurement in enumerate(loop.measurements):
        name = measurement.name + Suffix.SETPOINT
        yield Source(loop, name, len(loop.disturbances) + n, measurement, n, tuple(changes[name]))


def plain_scenarios(loop: Loop) -> list[Scenario]:
    """One with a fault or a command is no test of the feedforward."""
    kinds = {"step", "ramp", "load"}
    return [each for each in loop.scenarios if all(e.actions <= kinds for e in each.events)]


def _changes(loop: Loop) -> dict[str, list[Change]]:
    """By the source's name."""
    found: dict[str, list[Change]] = defaultdict(list)
    names = [signal.name for signal in loop.measurements]
    for scenario in plain_scenarios(loop):
        setpoints = np.array([signal.initial_setpoint for signal in loop.measurements])
        samples = [sample_at(loop, event.at) for event in scenario.events]
        for event in sorted(scenario.events, key=lambda event: event.at):
            moves = (event.step or {}) | (event.ramp or {})
            sizes = {name + Suffix.SETPOINT: size for name, size in moves.items()} | (
                event.load or {}
            )
            alone = len(sizes) == samples.count(sample_at(loop, event.at)) == 1 and not event.ramp
            for name, size in sizes.items():
                found[name] += [Change(scenario, size, alone, setpoints)] * bool(size)
            setpoints = setpoints + [moves.get(name, 0.0) for name in names]
    return found


def _resting_actuators(loop: Loop) -> Array:
    """Where they hold the set points, as far as the model tells."""
    rest = rest_at_setpoints(loop, loop.plant) if isinstance(loop.plant, Plant) else None
    return np.array([a.nominal for a in loop.actuators]) if rest is None else rest.actuators
