"""Gains for the loss of each signal that has `critical = false`, with any others of its group.

The main gains are kept where they serve, so that the loop behaves as its operators know it.
Otherwise the smaller loop is tuned by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations, islice
from typing import TypeAlias

import numpy as np

from mimoloop.config.loop import Loop, failing_with
from mimoloop.config.loop_part import gains_among, non_critical_signals, part_for, part_of
from mimoloop.config.tables.tune import TuneSettings
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError, InputError
from mimoloop.parallel import spread
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.checks import verify_gains
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, low_frequency_sensitivity
from mimoloop.tuner.analysis.verification import SMALL_DISK, Loss, Verification
from mimoloop.tuner.progress import Progress, counted, is_large
from mimoloop.tuner.result import Design, amended

Tune: TypeAlias = Callable[[Loop, str], Design]  # by a method

MAIN_GAINS = "the main gains"  # in place of a method

# The main gains serve up to this peak of S, or their own; and while they are not this much slower.
_SERVING_PEAK, _SERVING_SLOWNESS = 2.0, 2.0
_CHOICES = 3  # of measurements to keep, that are tried
_MOST_COMPARED = 1000
_FALLBACKS = ("lmi", "lq-pid")


def with_sets_for_losses(loop: Loop, design: Design, tune: Tune, progress: Progress) -> Design:
    """One set for each such signal, or a `DesignError` that names those which have none."""
    if not (signals := list(non_critical_signals(loop))):
        return design
    with spread(partial(_set_without, loop, design, tune), signals, is_large(loop)) as done:
        found = list(counted(progress, "gains for the loss of a signal", done, len(signals)))
    if failures := [each for each in found if isinstance(each, str)]:
        remedy = "Drop `critical = false` there, so that its loss trips the loop."
        raise DesignError("\n  ".join(["there is no safe design:", *failures, remedy]))
    sets, losses = zip(*(each for each in found if not isinstance(each, str)), strict=True)
    controller = replace(design.controller, sets=(*design.controller.sets, *sets))
    verification = replace(design.verification, losses=losses)
    design = replace(design, controller=controller, verification=verification)
    return amended(design, _priorities_not_kept(loop, sets))


def verify_losses(loop: Loop, controller: Controller, progress: Progress) -> Iterator[Loss]:
    """The gains that a controller has for each, and whether a run will use them."""
    for lost in non_critical_signals(loop):
        if (gains := controller.set_without(lost)) is None:
            yield Loss(lost)
            continue
        part, progress_there = part_for(loop, gains), partial(_without, lost, progress)
        scaled_by = controller.method if gains.method == MAIN_GAINS else gains.method
        rest = verify_gains(part, replace(gains, method=scaled_by), progress_there)
        signals, runs_away = (gains.measurements, gains.actuators), runs_away_in(loop, part)
        yield Loss(lost, *signals, gains.method, runs_away, rest, gains.unverified_for(loop))


def _without(lost: str, progress: Progress, stage: str) -> None:
    progress(f"without {lost}, {stage}")


def _priorities_not_kept(loop: Loop, sets: Sequence[Controller]) -> Iterator[str]:
    """A warning for each measurement that is given up although a lesser one is kept."""
    for gains in sets:
        least = min(m.priority for m in loop.measurements if m.name in gains.measurements)
        for signal in loop.measurements:
            left_out = signal.name not in (
                *failing_with(loop, str(gains.without)),
                *gains.measurements,
            )
            if signal.priority > least and left_out:
                yield (
                    f"without {gains.without}, {signal.name} is given up in spite of its priority, "
                    "since no safe design holds it"
                )


def _set_without(
    loop: Loop, design: Design, tune: Tune, lost: str
) -> tuple[Controller, Loss] | str:
    """Or why there is none."""

    def found(gains: Controller, rest: Verification) -> tuple[Controller, Loss]:
        loss = Loss(lost, gains.measurements, gains.actuators, gains.method, rest=rest)
        return replace(gains, without=lost, model_fingerprint=loop.model_fingerprint), loss

    main, reason = design.controller, "nothing is left to control, or to control with"
    slowest = _SERVING_SLOWNESS * _worst_integrated_error(loop, main)
    for part in islice(_what_may_be_left(loop, lost, main), _CHOICES):
        if runs_away_in(loop, part):
            reason = "the plant runs away: it integrates or is unstable beyond the other signals"
            continue
        kept = gains_among(main, [signal.name for signal in part.signals])
        with suppress(DesignError):
            if _worst_integrated_error(part, kept) <= slowest:
                tried = verify_gains(part, kept)
                if _is_as_robust(tried, design.verification):
                    return found(
                        replace(kept, method=MAIN_GAINS, verification=tried.record()), tried
                    )
        plain = replace(part, tune=TuneSettings(continuous=False))
        for settings, method in ((part, main.method), *((plain, each) for each in _FALLBACKS)):
            try:
                own = tune(settings, str(method))
                return found(own.controller, own.verification)
            except (DesignError, InputError) as error:
                reason = " ".join(str(getattr(error, "problem", error)).split()).rstrip(".")
    return f"without {lost}, {reason}"


def _is_as_robust(tried: Verification, main: Verification) -> bool:
    if not tried.passed or tried.leaves_offset:
        return False
    calm = tried.worst.peaks["S"].value <= max(_SERVING_PEAK, main.worst.peaks["S"].value)
    return calm and tried.disk_margin >= min(SMALL_DISK, main.disk_margin)


def runs_away_in(loop: Loop, part: Loop) -> bool:
    """Whether the plant integrates, or is unstable, where this part of the loop does not reach."""
    pairs = [(loop.require_plant(), part.require_plant())]
    pairs += [(plant, part.other_plants[name]) for name, plant in loop.other_plants.items()]
    if loop.schedule is not None and part.schedule is not None:
        along = loop.schedule.models.items()
        pairs += [(each.plant, part.schedule.models[value].plant) for value, each in along]
    return any(whole.unstable_poles > rest.unstable_poles for whole, rest in pairs)


def _worst_integrated_error(loop: Loop, gains: Controller) -> float:
    """After a unit step, over the cases. Zero for a plant that does not settle by itself."""
    loop = as_tuned(loop, gains)
    ki = gains.matched_to(loop).ki / loop.gain_scales
    steady = (case.steady_gain for case in open_loops(loop))
    return max(
        (low_frequency_sensitivity(each, ki) for each in steady if each is not None), default=0.0
    )


def _what_may_be_left(loop: Loop, lost: str, main: Controller) -> Iterator[Loop]:
    """No more measurements than actuators: by `priority`, and then the easier to hold."""
    gone = failing_with(loop, lost)
    rows = [n for n, signal in enumerate(loop.measurements) if signal.name not in gone]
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
