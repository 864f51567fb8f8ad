"""Rule 11: whether a sensor slid away before it failed, as a transmitter behind a filter does."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Sensor
from mimoloop.device import Quality
from mimoloop.time_units import SECONDS

_WHILE_SECONDS, _WHILE_SAMPLES = 5.0, 10  # whichever is longer
_MOST_SAMPLES = 20_000  # that are kept
_SLIDE = 0.05  # of the way to the end of `valid`
_NOISE = 0.1  # of a slide, and of its pace


def a_while(loop: Loop) -> float:
    """How far back a slide is looked for, and how long a signal must be good to come back.

    It allows for rounding.
    """
    time = max(_WHILE_SECONDS / SECONDS[loop.time_unit], _WHILE_SAMPLES * loop.sample_time)
    return time * (1 - 1e-9)


def samples_to_keep(loop: Loop) -> int:
    """A failure is acted on after bad cycles, and a sensor that freezes is found out late."""
    late = max(max(each.frozen_after or 0.0, each.stale_after or 0.0) for each in loop.sensors)
    samples = math.ceil((a_while(loop) + late) / loop.sample_time) + 2 * loop.max_bad_cycles
    return min(samples + 2, _MOST_SAMPLES)


class Slide(NamedTuple):
    """The sensor was last right at `time`, with `value`. It then took so many samples to `end`."""

    time: float
    value: float
    samples: int
    end: float


def slide_in(
    readings: Sequence[tuple[float, float]],
    signal: Sensor,
    failure: Quality,
    setpoint: float | None,
    look_back: float,
) -> Slide | None:
    """From its good readings, each with its time. A move towards its set point is the plant's."""
    if not readings or failure in (Quality.NO_LINK, Quality.FORCED):
        return None  # neither is a transmitter's doing
    count, end = len(readings), readings[-1][1]
    while failure is Quality.FROZEN and count > 1 and readings[count - 2][1] == end:
        count -= 1
    earliest = readings[count - 1][0] - look_back * (1 + 1e-6)
    times, values = zip(*(each for each in readings[:count] if each[0] >= earliest), strict=True)
    way = 1 if end - min(values) > max(values) - end else -1
    rising = [way * value for value in values]
    start = min(rising) if setpoint is None else max(min(rising), way * setpoint)
    least = _SLIDE * (way * signal.valid[way > 0] - start) if signal.valid else signal.scale
    if not rising[-1] - start > least:
        return None
    near = min(rising) + _NOISE * (rising[-1] - min(rising))
    first = max(n for n, value in enumerate(rising) if value <= near)
    pace = (rising[-1] - rising[first]) / (len(rising) - 1 - first)
    while first and rising[first] - rising[first - 1] > _NOISE * pace:
        first -= 1
    return Slide(times[first], values[first], len(values) - 1 - first, end)
