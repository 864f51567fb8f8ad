"""What a step test will do, as changes from wherever the actuators are found."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import significant
from mimoloop.config.loop import MAX_SAMPLES, Loop, sample_at
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.errors import InputError

_SHARE_OF_RANGE = 0.05
_HOLD_SAMPLES = 200  # without a model
_BITS_PER_HOLD = 5

_log = logging.getLogger(__name__)


class Stage(NamedTuple):
    """Until this sample, the actuators are so far from their starting values."""

    end: int
    changes: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class StepPlan:
    """`sizes` are by actuator, and `ranges` by measurement. Times are in the loop's unit."""

    loop: Loop
    hold: float
    sizes: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    stages: tuple[Stage, ...]

    @property
    def duration(self) -> float:
        """Of the whole test."""
        return self.stages[-1].end * self.loop.sample_time

    def warn_of_unguarded(self) -> None:
        """Log each measurement that no range would abort the test on."""
        for name, ends in self.ranges.items():
            if not any(map(math.isfinite, ends)):
                _log.warning("nothing guards %s: give it a range in [steptest] within", name)


def plan_step_test(loop: Loop) -> StepPlan:
    """From [steptest]. It begins and ends with a rest, and goes equally far to both sides."""
    settings, ranges = loop.step_test, {s.name: _allowed(loop, s) for s in loop.measurements}
    sizes = {s.name: settings.size.get(s.name) or _size(loop, s, ranges) for s in loop.actuators}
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
    return StepPlan(loop, hold * loop.sample_time, sizes, ranges, tuple(stages))


def _allowed(loop: Loop, signal: Measurement) -> tuple[float, float]:
    """`within`, or else the alarm limits; and never beyond `valid`."""
    low, high = (getattr(signal.alarms, key, None) for key in ("low", "high"))
    alarms = (-math.inf if low is None else low, math.inf if high is None else high)
    lowest, highest = loop.step_test.within.get(signal.name, alarms)
    valid = signal.valid or (-math.inf, math.inf)
    return max(lowest, valid[0]), min(highest, valid[1])


def _size(loop: Loop, signal: Actuator, ranges: Mapping[str, tuple[float, float]]) -> float:
    """A share of its range, or less if a model says that this would move a measurement too far."""
    size = _SHARE_OF_RANGE * signal.span if signal.span else signal.scale
    if loop.plant is not None and (gains := loop.plant.steady_gain) is not None:
        for each, gain in zip(
            loop.measurements, gains[:, loop.actuators.index(signal)], strict=True
        ):
            room = min(each.nominal - ranges[each.name][0], ranges[each.name][1] - each.nominal) / 2
            most = each.scale if "scale" in each.model_fields_set else math.inf
            size = min(size, (min(most, room) if room > 0 else most) / (abs(gain) + 1e-300))
    return significant(size, 2)


def _usual_hold(loop: Loop) -> int:
    if loop.plant is None:
        return _HOLD_SAMPLES
    return max(sample_at(loop, significant(4 * loop.plant.slowest_time, 2)), 20)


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
