"""Gains for the loss of each signal that has `critical = false`.

The main gains are kept where they serve, so that the loop behaves as its operators know it.
Otherwise the smaller loop is tuned by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice
from typing import TypeAlias

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import gains_among, non_critical_signals, part_of
from mimoloop.config.tables.tune import TuneSettings
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError, InputError
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, low_frequency_sensitivity
from mimoloop.tuner.analysis.verification import (
    SMALL_DISK,
    Verification,
    runs_away_in,
    verify_gains,
)
from mimoloop.tuner.method import Progress

# Tunes a loop by a method, and verifies the result.
Tune: TypeAlias = Callable[[Loop, str], Controller]
_Serve: TypeAlias = Callable[[Loop, Controller, Verification], bool]

MAIN_GAINS = "the main gains"  # in place of a method

# The main gains serve up to this peak of S, or their own; and while they are not this much slower.
_SERVING_PEAK, _SERVING_SLOWNESS = 2.0, 2.0
_CHOICES = 3  # of measurements to keep, that are tried
_MOST_COMPARED = 1000
_FALLBACKS = ("lmi", "lq-pid")


def sets_for_losses(
    loop: Loop, main: Controller, verified: Verification, tune: Tune, progress: Progress
) -> tuple[Controller, ...]:
    """One set for each such signal, or a `DesignError` that names those which have none."""
    peak, slowness = verified.worst.peaks["S"].value, _worst_integrated_error(loop, main)

    def serve(part: Loop, gains: Controller, tried: Verification) -> bool:
        if not tried.passed or tried.leaves_offset:
            return False
        calm = tried.worst.peaks["S"].value <= max(_SERVING_PEAK, peak)
        sturdy = tried.disk_margin >= min(SMALL_DISK, verified.disk_margin)
        quick = _worst_integrated_error(part, gains) <= _SERVING_SLOWNESS * slowness
        return calm and sturdy and quick

    sets, failures = [], []
    for lost in non_critical_signals(loop):
        progress(f"gains for the loss of {lost}")
        try:
            found = _set_without(loop, lost, main, serve, tune)
            sets.append(replace(found, without=lost, model_fingerprint=loop.model_fingerprint))
        except DesignError as error:
            failures.append(f"without {lost}, {error}")
    if failures:
        remedy = "Drop `critical = false` there, so that its loss trips the loop."
        raise DesignError("\n  ".join(["there is no safe design:", *failures, remedy]))
    return tuple(sets)


def priorities_not_kept(loop: Loop, sets: Sequence[Controller]) -> Iterator[str]:
    """A warning for each measurement that is given up although a lesser one is kept."""
    for gains in sets:
        least = min(m.priority for m in loop.measurements if m.name in gains.measurements)
        for signal in loop.measurements:
            if signal.priority > least and signal.name not in (gains.without, *gains.measurements):
                yield (
                    f"without {gains.without}, {signal.name} is given up in spite of its priority, "
                    "since no safe design holds it"
                )


def _set_without(loop: Loop, lost: str, main: Controller, serve: _Serve, tune: Tune) -> Controller:
    reason = "nothing is left to control, or to control with"
    for part in islice(_what_may_be_left(loop, lost, main), _CHOICES):
        if runs_away_in(loop, part):
            reason = "the plant runs away: it integrates or is unstable beyond the other signals"
            continue
        kept = gains_among(main, [signal.name for signal in part.signals])
        with suppress(DesignError):
            tried = verify_gains(part, kept)
            if serve(part, kept, tried):
                return replace(kept, method=MAIN_GAINS, verification=tried.record())
        plain = replace(part, tune=TuneSettings(continuous=False))
        for settings, method in ((part, main.method), *((plain, each) for each in _FALLBACKS)):
            try:
                return tune(settings, str(method))
            except (DesignError, InputError) as error:
                reason = " ".join(str(getattr(error, "problem", error)).split()).rstrip(".")
    raise DesignError(reason)


def _worst_integrated_error(loop: Loop, gains: Controller) -> float:
    """After a unit step, over the cases. Zero for a plant that does not settle by itself."""
    loop = as_tuned(loop, gains)
    ki = gains.matched_to(loop).ki / loop.gain_scales
    steady = (loop.scaled(loop.plant_of(case)).steady_gain for case in loop.cases())
    return max(
        (low_frequency_sensitivity(each, ki) for each in steady if each is not None), default=0.0
    )


def _what_may_be_left(loop: Loop, lost: str, main: Controller) -> Iterator[Loop]:
    """No more measurements than actuators: by `priority`, and then the easier to hold."""
    rows = [n for n, signal in enumerate(loop.measurements) if signal.name != lost]
    columns = [n for n, signal in enumerate(loop.actuators) if signal.name != lost]
    if not (rows and columns):
        return
    gain = low_frequency_gain(as_tuned(loop, main))[:, columns]
    rows.sort(key=lambda n: -loop.measurements[n].priority)

    def merit(kept: tuple[int, ...]) -> tuple[list[float], float]:
        weakest = np.linalg.svd(gain[list(kept)], compute_uv=False)[-1]
        return [loop.measurements[n].priority for n in kept], float(weakest)

    choices = islice(combinations(rows, min(len(rows), len(columns))), _MOST_COMPARED)
    for kept in sorted(choices, key=merit, reverse=True):
        signals = [*(loop.measurements[n] for n in kept), *(loop.actuators[n] for n in columns)]
        yield part_of(loop, [signal.name for signal in signals])
