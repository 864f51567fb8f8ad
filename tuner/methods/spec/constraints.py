"""A scenario's expectations as numbers that change smoothly with the signals.

Each is an excess: 0 at its limit, and −0.1 with a tenth to spare. They only steer the search;
`mimoloop.sim.acceptance.expectations` says what passes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop, sample_at
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.sim.acceptance.evaluate import Evaluation
from mimoloop.sim.acceptance.verdict import SETTLING
from mimoloop.sim.scenarios.episodes import Episode, episodes, last_sample

# From signals with the shape (variants, signals, samples) to excesses with (variants, rows).
_Measure: TypeAlias = Callable[[Array], Array]

_PARTS = 8  # of a stretch of time; each has a row, so that a peak is seen before it is the highest
_LEAST_SHARE = 0.02  # of a step: the unit of a limit that is nearer to zero


class Constraints:
    """`labels` names the expectation behind each row.

    With `unsaturated`, the actuators must also keep clear of their limits. `settling_factor`
    stretches the settling time.
    """

    def __init__(
        self,
        loop: Loop,
        scenario: Scenario,
        run: Evaluation,
        unsaturated: bool,
        settling_factor: float,
    ) -> None:
        self._loop, self._expect, self._settling_factor = loop, scenario.expect, settling_factor
        self._setpoints, self._first = run.setpoints, run.first_commands
        self._measures: list[_Measure] = []
        self._last, self.labels = last_sample(loop, scenario), list[str]()
        parts = episodes(loop, scenario)
        for part in parts:
            self._episode(part, f" after {part.start:g} {loop.time_unit}" * (len(parts) > 1))
        self._errors()
        self._actuators(unsaturated)
        for column, signal in enumerate(loop.signals):
            if ends := self._expect.within.get(signal.name):
                self._between(f"range of {signal.name}", column, *ends)
        if not self._expect.a_trip:
            self._implicit(parts)

    def excess(self, signals: Array) -> Array:
        """Every row. It is compressed, so that one that is far off does not hide the rest."""
        rows = [np.zeros((len(signals), 0)), *(measure(signals) for measure in self._measures)]
        return np.asarray(np.arcsinh(np.nan_to_num(np.hstack(rows), nan=1e9)))

    def _episode(self, episode: Episode, when: str) -> None:
        loop, expect = self._loop, self._expect
        first, last = sample_at(loop, episode.start), sample_at(loop, episode.end)
        settled = math.floor(0.9 * (last - first))
        if expect.settling_time is not None:
            samples = self._settling_factor * expect.settling_time / loop.sample_time
            settled = min(settled, math.floor(samples + 1e-9))
        for column, band in episode.bands(expect.band).items():
            name, step = loop.measurements[column].name + when, episode.steps[column]
            target = episode.targets[column]
            if expect.settling_time is not None or (step and expect.judges_episodes):
                for unit in (band, -band):
                    label = f"{SETTLING} {name}" if expect.settling_time else f"{name} settles"
                    self._within(label, column, target + unit, unit, first + settled, last)
            if step and expect.overshoot is not None:
                top, unit = expect.overshoot, max(expect.overshoot, _LEAST_SHARE)
                self._within(
                    f"overshoot of {name}", column, target + top * step, unit * step, first, last
                )
            if step and expect.rise_time is not None:
                limit = expect.rise_time / loop.sample_time
                measure = partial(_rise, column, slice(first, last + 1), target - step, step, limit)
                self._add(f"rise time of {name}", measure)
        if expect.interaction is not None and episode.steps.any():
            for column in np.flatnonzero(episode.steps == 0).tolist():
                size = episode.size * loop.measurement_scales[column]
                top, unit = expect.interaction * size, max(expect.interaction, _LEAST_SHARE) * size
                for sign in (1, -1):
                    label = f"interaction{when}"
                    self._within(label, column, sign * top, sign * unit, first, last, moves=True)

    def _errors(self) -> None:
        names, late = [m.name for m in self._loop.measurements], math.ceil(0.9 * self._last)

        def errors(column: int, signals: Array) -> Array:
            return np.asarray(signals[:, column] - self._setpoints[:, column])

        def steady(column: int, signals: Array) -> Array:
            return np.outer(errors(column, signals)[:, late:].mean(axis=1), [1, -1])

        def iae(column: int, signals: Array) -> Array:
            sizes = np.abs(errors(column, signals)[:, :-1])
            return np.asarray(self._loop.sample_time * sizes.sum(axis=1, keepdims=True))

        for name, limit in self._expect.by_name("steady_error", names).items():
            self._at_most(f"steady error of {name}", steady, names.index(name), limit, rows=2)
        for name, limit in self._expect.by_name("iae", names).items():
            self._at_most(f"IAE of {name}", iae, names.index(name), limit)

    def _actuators(self, unsaturated: bool) -> None:
        loop, count = self._loop, len(self._loop.measurements)
        travels = self._expect.by_name("travel", [a.name for a in loop.actuators])
        times = self._expect.by_name("time_at_limits", [a.name for a in loop.actuators])

        def moves(column: int, signals: Array) -> Array:
            return np.abs(np.diff(signals[:, column], prepend=self._first[column - count]))

        def travel(column: int, signals: Array) -> Array:
            return np.asarray(moves(column, signals).sum(axis=1, keepdims=True))

        def fastest(column: int, signals: Array) -> Array:
            return _peaks(moves(column, signals))

        for column, signal in enumerate(loop.actuators, count):
            name, clear = signal.name, unsaturated and not self._expect.a_trip
            if name in travels:
                self._at_most(f"travel of {name}", travel, column, travels[name])
            if clear or times.get(name) == 0:
                self._between(f"time of {name} at its limits", column, *signal.limits)
            elif name in times and signal.has_range:
                allowed = min(math.floor(times[name] / loop.sample_time + 1e-9), self._last)
                measure = partial(_time_beyond, column, signal.limits, signal.scale, allowed)
                self._add(f"time of {name} at its limits", measure)
            if clear and signal.rate is not None:
                limit = signal.rate * loop.sample_time
                self._at_most(
                    f"rate of {name}", fastest, column, limit, len(_edges(self._last + 1))
                )

    def _implicit(self, parts: list[Episode]) -> None:
        """Not to trip, and to come to rest."""
        loop, step = self._loop, max(part.size for part in parts)
        late = self._last - (self._last - sample_at(loop, parts[-1].start)) // 5

        def swing(column: int, signals: Array) -> Array:
            errors = signals[:, column] - self._setpoints[:, column]
            upset = step * loop.measurement_scales[column] or np.abs(errors).max(axis=1) + 1e-300
            return np.asarray(np.ptp(errors[:, late:], axis=1) / upset)[:, None]

        for column, signal in enumerate(loop.measurements):
            if signal.valid is not None:
                self._between(f"valid range of {signal.name}", column, *signal.valid)
            if step and not loop.simulation.noise:
                self._at_most(
                    f"lasting swing of {signal.name}", swing, column, 2 * self._expect.band
                )

    def _add(self, label: str, measure: _Measure, rows: int = 1) -> None:
        self._measures.append(measure)
        self.labels += [label] * rows

    def _at_most(
        self,
        label: str,
        figure: Callable[[int, Array], Array],
        column: int,
        limit: float,
        rows: int = 1,
    ) -> None:
        unit = limit or 1e-6 * self._loop.signals[column].scale
        self._add(label, lambda signals: (figure(column, signals) - limit) / unit, rows)

    def _between(self, label: str, column: int, lowest: float, highest: float) -> None:
        unit = min((highest - lowest) / 10, self._loop.signals[column].scale)
        for limit, sign in ((lowest, -1), (highest, 1)):
            if math.isfinite(limit):
                self._within(label, column, limit, sign * unit, 0, self._last)

    def _within(
        self,
        label: str,
        column: int,
        limit: float,
        unit: float,
        first: int,
        last: int,
        moves: bool = False,
    ) -> None:
        """A limit from above or, with a negative unit, from below; on `moves` since `first`."""

        def measure(signals: Array) -> Array:
            values = signals[:, column, first : last + 1]
            return _peaks((values - (values[:, :1] + limit if moves else limit)) / unit)

        self._add(label, measure, len(_edges(last + 1 - first)))


def _edges(samples: int) -> list[int]:
    """The parts are shorter at first, where most happens."""
    return sorted({int(samples * (part / _PARTS) ** 2.5) for part in range(_PARTS)})


def _peaks(values: Array) -> Array:
    return np.asarray(np.maximum.reduceat(values, _edges(values.shape[1]), axis=1))


def _rise(column: int, when: slice, old: float, step: float, limit: float, signals: Array) -> Array:
    """The rise time in samples. One that never gets to 90 % counts by how far it falls short."""
    times = []
    for share in (signals[:, column, when] - old) / step:
        reached = np.maximum.accumulate(share)
        first = np.minimum(reached.searchsorted([0.1, 0.9]), len(share) - 1)
        before = share[np.maximum(first - 1, 0)]
        crossing = first - (share[first] - [0.1, 0.9]) / np.maximum(share[first] - before, 1e-12)
        ends = np.clip(crossing, 0, len(share))
        times.append(ends[1] - ends[0] + 10 * len(share) * max(0.9 - reached[-1], 0.0))
    return np.asarray(np.array(times)[:, None] / limit - 1)


def _time_beyond(
    column: int, limits: tuple[float, float], scale: float, allowed: int, signals: Array
) -> Array:
    """How far beyond a limit the command is, apart from the samples that are allowed there."""
    beyond = np.maximum(signals[:, column] - limits[1], limits[0] - signals[:, column])
    unit = min((limits[1] - limits[0]) / 10, scale)
    return np.asarray(-np.partition(-beyond, allowed, axis=1)[:, allowed, None] / unit)
