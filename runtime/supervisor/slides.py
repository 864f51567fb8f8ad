"""Rule 11: whether a sensor slid away before it failed, as a transmitter behind a filter does."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mimoloop.arrays import Array, Mask
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Sensor
from mimoloop.device import Quality
from mimoloop.time_units import SECONDS

_WHILE_SECONDS, _WHILE_SAMPLES = 5.0, 10  # whichever is longer
_LONGEST_SECONDS = 30.0  # of a slide that is followed back to its start
_SAMPLES_KEPT = 100, 20_000  # the least, for an overshoot to end; and the most
_SLIDE, _WIDE_SLIDE = 0.05, 0.03  # of the way to the end of `valid`; and of all of that
_SCALES = 10  # in place of those, without `valid`
_FAR = 8  # times the least slide, from which on one may rest before it fails
_EDGE = 0.02  # of `valid`
_OVERSHOOT = 0.5  # of a set point's latest moves
_RIPPLE = 0.1  # of a slide, and of its pace
_NOISE = 4  # times the median bend in the readings, which is about 7 standard deviations

Series: TypeAlias = Sequence[tuple[float, float]]  # times, each with its value


def a_while(loop: Loop) -> float:
    """Within which a slide must show, and for which a signal must be good to come back.

    It allows for rounding.
    """
    time = max(_WHILE_SECONDS / SECONDS[loop.time_unit], _WHILE_SAMPLES * loop.sample_time)
    return time * (1 - 1e-9)


def look_back(loop: Loop) -> float:
    """How far back a slide may have begun."""
    return max(a_while(loop), _LONGEST_SECONDS / SECONDS[loop.time_unit]) * (1 + 1e-6)


def samples_to_keep(loop: Loop) -> int:
    """A failure is acted on after bad cycles, and a sensor that freezes is found out late."""
    late = max(max(each.frozen_after or 0.0, each.stale_after or 0.0) for each in loop.sensors)
    samples = math.ceil((look_back(loop) + late) / loop.sample_time) + 2 * loop.max_bad_cycles
    return min(max(samples + 2, _SAMPLES_KEPT[0]), _SAMPLES_KEPT[1])


class Slide(NamedTuple):
    """The sensor was last right at `time`, with `value`. It slid to `end` in so many samples."""

    time: float
    value: float
    samples: int
    end: float


@np.errstate(over="ignore", invalid="ignore")
def slide_in(
    readings: Series, setpoints: Series, signal: Sensor, failure: Quality, loop: Loop
) -> Slide | None:
    """From its good readings, and any set points that the law has followed."""
    if not readings or failure in (Quality.NO_LINK, Quality.FORCED):
        return None  # neither is a transmitter's doing
    if failure is Quality.FROZEN and getattr(signal, "update_every", None):
        return None  # an analyser's last result was true when it came
    times, values = np.transpose(readings)
    end, frozen = float(values[-1]), failure is Quality.FROZEN
    if frozen:  # it has failed where it came to a standstill
        times, values = (each[: _start_of_last_run(values == end) + 1] for each in (times, values))
    recent = times >= times[-1] - look_back(loop)
    times, values = times[recent], values[recent]
    last = min(_start_of_last_run(_is_off_scale(values, signal)), len(values) - 1)
    for count in (last + 1, len(values)):
        oldest = int(np.searchsorted(times, times[count - 1] - a_while(loop) * (1 + 1e-6)))
        aims = _aims(setpoints, times[oldest], times[count - 1])
        if (first := _last_right(values[:count], oldest, signal, aims)) is not None:
            farthest = float(max(values[first:], key=lambda each: abs(each - values[first])))
            return Slide(float(times[first]), float(values[first]), count - 1 - first, farthest)
    errors = (abs(setpoint - end) for time, setpoint in setpoints if time >= times[-1])
    if frozen and max(errors, default=0.0) > _RIPPLE * _least_slide(signal, end, rising=True):
        before = max(len(values) - 2, 0)  # the integral has run on that error ever since
        return Slide(float(times[before]), float(values[before]), _WHILE_SAMPLES, end)
    return None


def _aims(setpoints: Series, since: float, until: float) -> list[float]:
    """Where its set points may have taken a healthy measurement in this time."""
    earlier = [value for time, value in setpoints if time <= until]
    present = [value for time, value in setpoints if since <= time <= until] or earlier[-1:]
    overshoot = _OVERSHOOT * (max(earlier) - min(earlier)) if earlier else 0.0
    return [min(present) - overshoot, max(present) + overshoot] if present else []


def _last_right(values: Array, oldest: int, signal: Sensor, aims: list[float]) -> int | None:
    """Before they first left the way from where they were at `oldest` to those aims.

    None unless they end well off it, and have neither come to rest nor turned back.
    """
    start = float(np.median(values[oldest : oldest + (3 if len(values) > oldest + 4 else 1)]))
    lowest, highest = min([start, *aims]), max([start, *aims])
    beyond = (values - np.clip(values, lowest, highest))[oldest:]
    bends = np.abs(np.diff(values, 2))
    noise = _NOISE * float(np.quantile(bends, 0.5, method="lower")) if len(bends) > 7 else 0.0
    least = max(_least_slide(signal, start, rising=beyond[-1] > 0), noise)
    if not abs(beyond[-1]) > least:
        return None
    at_rest = len(values) > 3 and np.ptp(values[-4:]) <= noise + _RIPPLE**2 * abs(beyond[-1])
    if at_rest and abs(beyond[-1]) < _FAR * least:
        return None
    recovering = abs(beyond[-1]) < (1 - _RIPPLE) * max(np.sign(beyond[-1]) * beyond) - noise
    if recovering and abs(values[-1] - values[-2]) <= least:
        return None
    size = np.abs(beyond).max()
    off = int(np.argmax(np.abs(beyond) > max(_RIPPLE * size, noise)))
    way, first = np.sign(beyond[off]), max(oldest + off - 1, 0)
    rises, pace = way * np.diff(values), size / max(int(np.abs(beyond).argmax()) - off + 1, 1)
    while first and rises[first - 1] > _RIPPLE * pace:
        if first <= oldest and aims and way * (values[first] - np.mean(aims)) <= 0:
            break  # before that, it was on its way to the set point
        first -= 1
    return first


def _least_slide(signal: Sensor, start: float, rising: bool) -> float:
    if signal.valid is None:
        return _SCALES * signal.scale
    lowest, highest = signal.valid
    way = highest - start if rising else start - lowest
    return min(_SLIDE * way, _WIDE_SLIDE * (highest - lowest))


def _is_off_scale(values: Array, signal: Sensor) -> Mask:
    """Where a dead transmitter may rest for a time, before it is known to be dead."""
    lowest, highest = signal.valid or (-math.inf, math.inf)
    room: Array = np.minimum(values - lowest, highest - values)
    return room < _EDGE * (highest - lowest)


def _start_of_last_run(flags: Mask) -> int:
    """From where on they are all set."""
    return int(np.flatnonzero(~flags).max(initial=-1)) + 1
