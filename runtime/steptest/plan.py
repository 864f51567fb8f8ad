"""What a step test will do, as changes from wherever the actuators or set points are found."""

import bisect
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.loop import MAX_SAMPLES, Loop, sample_at
from mimoloop.config.loop_part import controlled_part
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Signal
from mimoloop.control.holds import holds
from mimoloop.errors import InputError
from mimoloop.model.plant import Plant, just_above_zero
from mimoloop.roles import Suffix

_SHARE_OF_RANGE, _SHARE_OF_SCALE = 0.05, 0.5
_HOLD_SAMPLES = 200  # without a model
_HOLD_RESULTS = 12  # at the least, of an analyser
_FEWEST_RESULTS = 3  # that can show a gain, a lag and a delay
_BITS_PER_HOLD = 5

_log = logging.getLogger(__name__)


class Stage(NamedTuple):
    """Until this sample, the actuators or the set points are so far from their starting values."""

    end: int
    changes: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class StepPlan:
    """`sizes` are by actuator, or in a closed loop by each measurement that has a set point.

    `ranges` are by measurement, and by any other signal that guards the test. In open loop they
    lie within a measurement's limits; in a closed loop it is the law that keeps those. Times are
    in the loop's unit.
    """

    loop: Loop
    hold: float
    sizes: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    stages: tuple[Stage, ...]
    closed_loop: bool

    @property
    def duration(self) -> float:
        """Of the whole test."""
        return self.stages[-1].end * self.loop.sample_time

    def stage_at(self, sample: int) -> Stage:
        """For a sample before the end."""
        return self.stages[bisect.bisect_right(self.stages, sample, key=lambda stage: stage.end)]

    def out_of_range(self, readings: Mapping[str, float], goals: Mapping[str, float]) -> str:
        """Why these signals abort the test, with these limits in force; empty if not."""
        for name, value in readings.items():
            lowest, highest = narrowed(self.ranges[name], name, {} if self.closed_loop else goals)
            if not lowest <= value <= highest:
                return f"{name} reads {value:g}, outside its range of {lowest:g} to {highest:g}"
        return ""

    def unwatched(self, ages: Mapping[str, float]) -> str:
        """Why it aborts, if a guard has not been good for this long. The loop would not trip."""
        longest = (self.loop.max_bad_cycles - 0.5) * self.loop.sample_time
        lost = (name for name, age in ages.items() if age > longest)
        return next((f"{name} guards the test, and cannot be read" for name in lost), "")

    @cached_property
    def other_guards(self) -> list[Signal]:
        """The signals with a range that are no measurements."""
        others = (*self.loop.actuators, *self.loop.disturbances)
        return [signal for signal in others if signal.name in self.ranges]

    def warn_of_blind_spots(self) -> None:
        """Log each measurement that no range would abort the test on, or that is too seldom new."""
        for signal in self.loop.measurements:
            if not (signal.has_limits or any(map(math.isfinite, self.ranges[signal.name]))):
                _log.warning("nothing guards %s: give it a range in [steptest] within", signal.name)
            if signal.update_every and self.hold < _FEWEST_RESULTS * signal.update_every:
                text = "%s gives under %d results in a step: give a longer `hold` in [steptest]"
                _log.warning(text, signal.name, _FEWEST_RESULTS)


def narrowed(
    ends: tuple[float, float], name: str, goals: Mapping[str, float]
) -> tuple[float, float]:
    """The part of this range that lies within that measurement's limits."""
    low, high = goals.get(name + Suffix.LOW, -math.inf), goals.get(name + Suffix.HIGH, math.inf)
    return max(ends[0], low), min(ends[1], high)


def plan_step_test(loop: Loop, closed_loop: bool = False) -> StepPlan:
    """From [steptest]. It begins and ends with a rest, and goes equally far to both sides."""
    settings = loop.step_test
    ranges = {
        signal.name: _allowed(loop, signal)
        for signal in loop.all_signals
        if isinstance(signal, Measurement) or signal.alarms or signal.name in settings.within
    }
    goals = {name: goal.value for name, goal in loop.goals.items()}
    kept = {name: narrowed(ends, name, goals) for name, ends in ranges.items()}
    sizes = {s.name: settings.size.get(s.name) or _size(loop, s, kept) for s in loop.actuators}
    if closed_loop:
        sizes = _setpoint_sizes(loop, kept, list(sizes.values()))
    else:
        ranges = kept
    hold = max(sample_at(loop, settings.hold) if settings.hold else _usual_hold(loop), 2)
    rest, together = np.zeros(len(sizes)), [settings.together.get(name, 0.0) for name in sizes]
    steps = [np.array(together)] * any(together)
    if settings.pattern == "steps":
        moves, steps = [], [*np.diag(list(sizes.values())), *steps]
    else:
        bit = max(hold // _BITS_PER_HOLD, 1)
        moves = [(bit, signs * list(sizes.values())) for signs in _prbs(len(sizes)).T]
    moves += [(hold, sign * step) for step in steps for sign in (1, -1, 0)]
    moves = [(hold // 2, rest), *moves * settings.repeats, *[(hold, rest)] * (not steps)]
    ends = np.cumsum([float(samples) for samples, _ in moves])
    if ends[-1] > MAX_SAMPLES:
        problem = f"would take {ends[-1]:,.0f} samples, over the limit of {MAX_SAMPLES:,}"
        raise InputError(loop.source, "steptest", problem, "Give a shorter `hold`.")
    stages = (
        Stage(int(end), (*move.tolist(),)) for end, (_, move) in zip(ends, moves, strict=True)
    )
    return StepPlan(loop, hold * loop.sample_time, sizes, ranges, tuple(stages), closed_loop)


def _allowed(loop: Loop, signal: Signal) -> tuple[float, float]:
    """`within`, or else the alarm limits; and never beyond `valid`."""
    low, high = (getattr(signal.alarms, key, None) for key in ("low", "high"))
    alarms = (-math.inf if low is None else low, math.inf if high is None else high)
    lowest, highest = loop.step_test.within.get(signal.name, alarms)
    valid = getattr(signal, "valid", None) or (-math.inf, math.inf)
    return max(lowest, valid[0]), min(highest, valid[1])


def _size(loop: Loop, signal: Actuator, ranges: Mapping[str, tuple[float, float]]) -> float:
    """A share of its range, or less if a model says that this would move a measurement too far."""
    size = _SHARE_OF_RANGE * signal.span if signal.span else signal.scale
    if loop.plant is not None and (gains := loop.plant.steady_gain) is not None:
        for each, gain in zip(
            loop.measurements, gains[:, loop.actuators.index(signal)], strict=True
        ):
            room = _room(each, ranges)
            most = each.scale if "scale" in each.model_fields_set else math.inf
            size = min(size, (min(most, room) if room > 0 else most) / (abs(gain) + 1e-300))
    return significant(size, 2)


def _setpoint_sizes(
    loop: Loop, ranges: Mapping[str, tuple[float, float]], moves: Sequence[float]
) -> dict[str, float]:
    """Half its scale, or less if that nears a limit or would take more than an actuator's step."""
    stepped = controlled_part(loop)
    if len(loop.actuators) > len(stepped.measurements):
        problem = "outnumber the set points, whose steps then cannot show what each does"
        raise InputError(loop.source, "actuators", problem, "Test without --closed-loop.")
    for name in loop.step_test.setpoint_size.keys() - {s.name for s in stepped.measurements}:
        place = f"steptest.setpoint_size.{name}"
        raise InputError(loop.source, place, "has no set point to go with", "Remove it.")
    per_setpoint = _moves_per_setpoint(stepped)
    needs = np.abs(per_setpoint) / np.array(moves)[:, None]
    needs = np.vstack([needs, *_room_per_setpoint(loop, ranges, per_setpoint)])
    sizes = {}
    for signal, need in zip(stepped.measurements, needs.max(axis=0), strict=True):
        if size := loop.step_test.setpoint_size.get(signal.name):
            sizes[signal.name] = size
            continue
        size = _SHARE_OF_SCALE * signal.scale if "scale" in signal.model_fields_set else math.inf
        ends = np.array([ranges[signal.name], signal.setpoint_limits or (-math.inf, math.inf)])
        room = float(((ends - signal.initial_setpoint) * [-1, 1]).min())
        size = min(size, 1 / need if need > 1e-6 / signal.scale else math.inf)
        if size == math.inf:
            place, remedy = f"steptest.setpoint_size.{signal.name}", "Give it, or give --size."
            raise InputError(loop.source, place, "is missing, and nothing suggests one", remedy)
        sizes[signal.name] = significant(min(size, room / 2) if room > 0 else size, 2)
    return sizes


def _moves_per_setpoint(loop: Loop) -> Array:
    """How far each actuator must go to hold a set point one unit away; zero without a model."""
    if (plant := loop.plant) is None:
        return np.zeros(loop.gain_scales.shape)
    scaled = loop.scaled(plant)
    if isinstance(scaled, Plant):
        gains = scaled.response(just_above_zero(loop.sample_time, scaled))[0].real
    else:
        gains = scaled.steady_gain
    return np.asarray(np.linalg.pinv(gains) * loop.gain_scales)


def _room_per_setpoint(
    loop: Loop, ranges: Mapping[str, tuple[float, float]], moves: Array
) -> Iterator[Array]:
    """For each measurement without a set point: the share of its room that those moves take."""
    if loop.plant is not None and (gains := loop.plant.steady_gain) is not None:
        for signal, row in zip(loop.measurements, gains, strict=True):
            if not signal.has_setpoint and (room := _room(signal, ranges)) > 0:
                yield np.abs(row @ moves) / room


def _room(signal: Measurement, ranges: Mapping[str, tuple[float, float]]) -> float:
    """Half the way from its operating point to the nearer end of its range."""
    lowest, highest = ranges[signal.name]
    return min(signal.nominal - lowest, highest - signal.nominal) / 2


def _usual_hold(loop: Loop) -> int:
    results = math.ceil(_HOLD_RESULTS * holds(loop).max())
    if loop.plant is None:
        return max(_HOLD_SAMPLES, results)
    return max(sample_at(loop, significant(4 * loop.plant.slowest_time, 2)), 20, results)


def _prbs(signals: int) -> np.ndarray:
    """A row of ±1 for each signal: maximum-length sequences of different shift registers."""
    for order in count(6):
        rows = list(islice(_sequences(order), signals)) if 2**order > 12 * signals else []
        if len(rows) == signals:
            break
    return np.array([np.roll(row, 7 * number) for number, row in enumerate(rows)])


def _sequences(order: int) -> Iterator[list[int]]:
    """Of every feedback mask that takes the register through all its states."""
    for mask in range(1 << order - 1, 1 << order):
        state, signs = 1, list[int]()
        while not signs or state != 1:
            signs.append(1 if state & 1 else -1)
            state = state >> 1 ^ mask * (state & 1)
        if len(signs) == (1 << order) - 1:
            yield signs
