"""A lasting swing of the control error, found by its autocorrelation at each time scale.

A swing repeats, so one period on it resembles itself. The ringing of a sound loop under loads does
so too, by chance and for a while. So the fewer cycles a window holds, the more alike they must be.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend

from mimoloop.arrays import Array
from mimoloop.tuner.health.findings import (
    Curves,
    Finding,
    Results,
    Undecided,
    amount_text,
    duration_text,
    share_text,
)
from mimoloop.tuner.health.stretches import (
    LEAST_SAMPLES,
    Stretch,
    in_auto,
    noise_of,
    setpoint_of,
    stretches,
    too_short,
)
from mimoloop.tuner.identification import Record

_WINDOW, _COARSER = 256, 3  # samples; and how many of them make one of the next scale
_LEAST_CYCLES = 5
_ALIKE, _BY_CHANCE = 0.3, 1.1  # the correlation needed is the first + the second / √cycles
_DECAYED = 0.4  # the end of a window over its start, below which a swing is only ringing out
_LASTING, _MANY_CYCLES, _MANY_WINDOWS = 0.3, 50, 3  # of the time; or so many in a row
_SHOWN_CYCLES = 12


class _Swing(NamedTuple):
    start: float
    length: float
    period: float
    amplitude: float
    with_setpoint: bool
    window: Stretch | None  # kept only where a report may draw it


class Oscillation:
    """Of one measurement, with its scale if that is known."""

    def __init__(self, name: str, scale: float) -> None:
        self._name, self._scale = name, scale
        self._by_scale, self._total = list[list[_Swing]](), 0.0
        self._longest, self._least = 0.0, 0.0  # a stretch's length, and its least amplitude

    def add(self, part: Record) -> None:
        """The next."""
        if not (found := self._stretches(part)):
            return
        self._total += sum(len(each) * each.interval for each in found)
        least, longest = _least(found, self._scale), max(map(len, found)) * found[0].interval
        self._longest, self._least = max((self._longest, self._least), (longest, least))
        for scale, coarse in enumerate(_scales(found)):
            if scale == len(self._by_scale):
                self._by_scale.append([])
            self._by_scale[scale] += _swings_of(coarse, least)

    def add_means(self, means: Record) -> None:
        """Of all parts, at the scales whose windows outlast any stretch of one."""
        for coarse in _scales(self._stretches(means)):
            if _WINDOW * coarse[0].interval > self._longest > 0:
                self._by_scale.append(_swings_of(coarse, self._least))

    def results(self, record: Record, sticky: list[str]) -> Results:
        """Its largest. `sticky` are the valves that were found to be so."""
        name, by_scale, total = self._name, self._by_scale, self._total
        if not by_scale:
            yield Undecided("oscillation", name, too_short())
        elif swings := _largest([[s for s in at if not s.with_setpoint] for at in by_scale], total):
            yield _finding(record, name, swings, total, sticky)
        elif swings := _largest(by_scale, total):
            period, amplitude = _usual(swings)
            reason = (
                f"its error swings by ±{amount_text(record, name, amplitude)} with a period of "
                f"{duration_text(record, period)}, but so does its set point. Put its master in "
                "manual: if the swing goes on, this loop causes it"
            )
            yield Undecided("oscillation", name, reason)

    def _stretches(self, record: Record) -> list[Stretch]:
        readings, setpoint = record.outputs[self._name], setpoint_of(record, self._name)
        return stretches(record.time, in_auto(record), [readings], [setpoint])


def _scales(parts: list[Stretch]) -> Iterator[list[Stretch]]:
    while parts:
        yield parts
        parts = [p.averaged(_COARSER) for p in parts if len(p) >= _COARSER * LEAST_SAMPLES]


def _swings_of(parts: list[Stretch], least: float) -> list[_Swing]:
    swings = [swing for part in parts for swing in _swings(part, least)]
    shown = _alike([each for each in swings if not each.with_setpoint])[0][-1:]
    return [s if any(s is each for each in shown) else s._replace(window=None) for s in swings]


def _largest(by_scale: list[list[_Swing]], total: float) -> list[_Swing]:
    """Of those that last."""
    lasting = (_lasting(swings, total) for swings in by_scale)
    return max(lasting, key=lambda each: sum(s.amplitude * s.length for s in each))


def _usual(swings: list[_Swing]) -> list[float]:
    """The period and the amplitude."""
    return list(map(float, np.median([(s.period, s.amplitude) for s in swings], axis=0)))


def _finding(
    record: Record, name: str, swings: list[_Swing], total: float, sticky: list[str]
) -> Finding:
    period, amplitude = _usual(swings)
    share = min(_length(swings) / total, 1.0)
    summary = (
        f"{name} swings by ±{amount_text(record, name, amplitude)} with a period of "
        f"{duration_text(record, period)}, for {share_text(share)} of the time"
    )
    step = f"Mend {' and '.join(sticky)} first: a sticky valve makes a loop swing."
    if not sticky:
        step = (
            "Put the loop in manual for a few periods. If the swing goes on, it comes from "
            "elsewhere. If it stops, try the valve with small steps; if that is free, tune again."
        )
    evidence = {"period": period, "amplitude": amplitude, "share": share}
    curves = None
    if last := next((each.window for each in reversed(swings) if each.window), None):
        shown = last.part(0, round(_SHOWN_CYCLES * period / last.interval))
        labels = [name, "set point"][: 1 + (name in record.setpoints)]
        curves = Curves(shown.time, [dict(zip(labels, shown.values, strict=False))])
    return Finding("oscillation", name, summary, evidence, step, curves)


def _least(parts: list[Stretch], scale: float) -> float:
    """The amplitude below which a swing is lost in the noise, or is only rounding."""
    readings = max(parts, key=len).values[0][-20_000:]
    steps = np.diff(np.unique(readings.round(12)))
    noise, rounding = noise_of(readings), 0.8 * steps.min() if len(steps) else np.inf
    return float(
        max(noise / 3, rounding, 1e-6 * np.abs(readings).max(), 1e-4 * max(scale, steps.sum()))
    )


def _swings(part: Stretch, least: float) -> Iterator[_Swing]:
    count = max(len(part) // _WINDOW, 1)
    size = len(part) // count
    readings, setpoints = part.values[:, len(part) - count * size :].reshape(2, count, size)
    errors = detrend(readings - setpoints)
    most = 2.5 * np.quantile(np.abs(errors), 0.75, axis=1, keepdims=True)
    errors = detrend(np.clip(errors, -most, most))  # or one step would hide all else
    power = np.abs(np.fft.rfft(errors, 2 * size)) ** 2
    covariance = np.fft.irfft(power)[:, : size // _LEAST_CYCLES + 2]
    covariance /= size - np.arange(covariance.shape[1])
    alike = covariance / (covariance[:, :1] + 1e-300)
    turned = np.minimum.accumulate(alike, axis=1) < -_ALIKE
    for row in np.flatnonzero((alike * turned).max(axis=1) > _ALIKE).tolist():
        peaks = turned[row, 1:-1] & (alike[row, 1:-1] > _ALIKE) & (np.diff(alike[row])[1:] <= 0)
        if not peaks.any():
            continue
        lag = 1 + int(np.argmax(peaks))
        lag += int(np.argmax(alike[row, lag : lag + 1 + lag // 4]))  # past a ripple of noise
        early, _, late = (each.std() for each in np.array_split(errors[row], 3))
        amplitude = float(np.sqrt(2 * covariance[row, lag]))
        regular = alike[row, lag] >= _ALIKE + _BY_CHANCE / np.sqrt(size / lag)
        if regular and late >= _DECAYED * early and amplitude > least:
            period, with_setpoint = _period(errors[row], setpoints[row], lag)
            window = part.part(len(part) - (count - row) * size, size)
            times = window.start, size * part.interval, period * part.interval
            yield _Swing(*times, amplitude, with_setpoint, window)


def _period(errors: Array, setpoints: Array, lag: int) -> tuple[float, bool]:
    """To a fraction of a sample; and whether the set point swings with it."""
    periods = np.linspace(max(0.85 * lag - 0.5, 2), 1.15 * lag + 0.5, 60)
    waves = np.exp(-2j * np.pi * np.arange(len(errors)) / periods[:, None])
    strength = np.abs(waves @ errors)
    best, moves = strength.argmax(), np.count_nonzero(np.diff(setpoints))
    swings = abs(waves[best] @ detrend(setpoints)) > strength[best] / 4
    return float(periods[best]), bool(swings and moves > len(errors) / lag / 2)


def _alike(swings: list[_Swing]) -> tuple[list[_Swing], float]:
    """Those of the usual period, and that period."""
    usual = np.quantile([s.period for s in swings], 0.5, method="nearest") if swings else 0.0
    return [swing for swing in swings if abs(swing.period / usual - 1) < 0.3], float(usual)


def _lasting(swings: list[_Swing], total: float) -> list[_Swing]:
    """Those of the usual period, if they last."""
    swings, usual = _alike(swings)
    in_a_row, end = list[_Swing](), -np.inf
    for swing in swings:
        in_a_row = [*in_a_row[-100:], swing] if swing.start < end else [swing]
        end = swing.start + 1.5 * swing.length
        if len(in_a_row) >= _MANY_WINDOWS and _length(in_a_row) >= _MANY_CYCLES * usual:
            return swings
    return swings * (_length(swings) >= _LASTING * total)


def _length(swings: list[_Swing]) -> float:
    return sum(swing.length for swing in swings)
