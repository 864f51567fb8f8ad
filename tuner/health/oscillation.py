"""A lasting swing of the control error, found by its autocorrelation at each time scale.

A swing repeats, so one period on it resembles itself. The ringing of a sound loop under loads does
so too, by chance and for a while. So the fewer cycles a window holds, the more alike they must be.
"""

from collections.abc import Iterator, Mapping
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
    window: Stretch
    period: float
    amplitude: float
    with_setpoint: bool


def oscillation(record: Record, scales: Mapping[str, float], sticky: list[str]) -> Results:
    """For each measurement its largest. `sticky` are the valves that were found to be so."""
    auto = in_auto(record)
    for name, readings in record.outputs.items():
        parts = stretches(record.time, auto, [readings], [setpoint_of(record, name)])
        if not parts:
            yield Undecided("oscillation", name, too_short())
            continue
        total, least = sum(len(p) * p.interval for p in parts), _least(parts, scales.get(name, 0.0))
        by_scale = []
        while parts:
            by_scale.append([swing for part in parts for swing in _swings(part, least)])
            parts = [p.averaged(_COARSER) for p in parts if len(p) >= _COARSER * LEAST_SAMPLES]
        if swings := _largest([[s for s in at if not s.with_setpoint] for at in by_scale], total):
            yield _finding(record, name, swings, total, sticky)
        elif swings := _largest(by_scale, total):
            period, amplitude = _usual(swings)
            reason = (
                f"its error swings by ±{amount_text(record, name, amplitude)} with a period of "
                f"{duration_text(record, period)}, but so does its set point. Put its master in "
                "manual: if the swing goes on, this loop causes it"
            )
            yield Undecided("oscillation", name, reason)


def _largest(by_scale: list[list[_Swing]], total: float) -> list[_Swing]:
    """Of those that last."""
    lasting = (_lasting(swings, total) for swings in by_scale)
    return max(lasting, key=lambda each: sum(s.amplitude * _length(s) for s in each))


def _usual(swings: list[_Swing]) -> list[float]:
    """The period and the amplitude."""
    return list(map(float, np.median([(s.period, s.amplitude) for s in swings], axis=0)))


def _finding(
    record: Record, name: str, swings: list[_Swing], total: float, sticky: list[str]
) -> Finding:
    period, amplitude = _usual(swings)
    share, last = min(sum(map(_length, swings)) / total, 1.0), swings[-1].window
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
    shown = last.part(0, round(_SHOWN_CYCLES * period / last.interval))
    lines = dict(
        zip([name, "set point"], shown.values[: 1 + (name in record.setpoints)], strict=False)
    )
    evidence = {"period": period, "amplitude": amplitude, "share": share}
    return Finding("oscillation", name, summary, evidence, step, Curves(shown.time, [lines]))


def _least(parts: list[Stretch], scale: float) -> float:
    """The amplitude below which a swing is lost in the noise, or is only rounding."""
    readings = max(parts, key=len).values[0][-20_000:]
    steps = np.diff(np.unique(readings.round(12)))
    noise = float(np.median(np.abs(np.diff(readings, 2)))) / 1.65  # its standard deviation
    rounding = 0.8 * steps.min() if len(steps) else np.inf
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
            yield _Swing(window, period * part.interval, amplitude, with_setpoint)


def _period(errors: Array, setpoints: Array, lag: int) -> tuple[float, bool]:
    """To a fraction of a sample; and whether the set point swings with it."""
    periods = np.linspace(max(0.85 * lag - 0.5, 2), 1.15 * lag + 0.5, 60)
    waves = np.exp(-2j * np.pi * np.arange(len(errors)) / periods[:, None])
    strength = np.abs(waves @ errors)
    best, moves = strength.argmax(), np.count_nonzero(np.diff(setpoints))
    swings = abs(waves[best] @ detrend(setpoints)) > strength[best] / 4
    return float(periods[best]), bool(swings and moves > len(errors) / lag / 2)


def _lasting(swings: list[_Swing], total: float) -> list[_Swing]:
    """Those of the usual period, if they last."""
    usual = np.quantile([s.period for s in swings], 0.5, method="nearest") if swings else 0.0
    swings = [swing for swing in swings if abs(swing.period / usual - 1) < 0.3]
    in_a_row, end = list[_Swing](), -np.inf
    for swing in swings:
        in_a_row = [*in_a_row[-100:], swing] if swing.window.start < end else [swing]
        end = swing.window.start + 1.5 * _length(swing)
        if len(in_a_row) >= _MANY_WINDOWS and sum(map(_length, in_a_row)) >= _MANY_CYCLES * usual:
            return swings
    return swings * (sum(map(_length, swings)) >= _LASTING * total)


def _length(swing: _Swing) -> float:
    return len(swing.window) * swing.window.interval
