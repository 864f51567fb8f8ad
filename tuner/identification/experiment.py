"""A record as the fit needs it: held inputs, usable readings, and the gaps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self, get_args

import numpy as np
from numpy.typing import NDArray

from mimoloop.arrays import Array
from mimoloop.errors import InputError
from mimoloop.time_units import TimeUnit
from mimoloop.tuner.identification.noise import Noise
from mimoloop.tuner.identification.outliers import without_frozen, without_sentinels, without_spikes
from mimoloop.tuner.identification.record import Record
from mimoloop.tuner.identification.responses import HeldInput
from mimoloop.tuner.identification.results import held_for

MAX_SIGNALS = 20
MIN_READINGS = 20
MAX_RESTARTS = 12

_GAP, _LONG_GAP = 5, 30  # times the usual interval: with a move in it, and without


@dataclass(frozen=True, eq=False)
class Experiment:
    """One output's readings, with the inputs that caused them.

    At each of the `restarts` the plant's state is unknown. Each of the `session_starts` is so long
    after the last that it has an offset of its own. `span` is the time covered, without the gaps.
    Where rows are missing, each input's moves may have come `earlier` than they are seen.
    Readings that are `held` are an analyser's, and all that any controller will see of it.
    With a `weighting`, a fit discounts what such a noise could have caused.
    """

    time: Array
    readings: Array
    inputs: tuple[HeldInput, ...]
    restarts: tuple[float, ...]
    session_starts: tuple[float, ...]
    interval: float
    span: float
    earlier: tuple[float, ...]
    held: bool = False
    weighting: Noise | None = None

    @cached_property
    def weighted(self) -> Callable[[Array], Array]:
        """Rows of values at these times, as a fit compares them."""
        return np.asarray if self.weighting is None else self.weighting.whitening(self.time)

    def only(self, rows: NDArray[np.intp | np.bool_]) -> Self:
        """With some of the readings."""
        return replace(self, time=self.time[rows], readings=self.readings[rows])

    def thinned(self, most: int) -> Self:
        """With at most so many readings, chosen at random so that they beat with no pattern."""
        if len(self.time) <= most:
            return self
        return self.only(np.sort(np.random.default_rng(0).choice(len(self.time), most, False)))

    def decimated(self, most: int) -> Self:
        """A small stand-in. Inputs are averaged as far as that keeps them, and then cut short."""
        inputs = tuple(_coarsened(each, most) for each in self.inputs)
        end = min(each.times[most] if len(each.times) > most else np.inf for each in inputs)
        if any(np.sum(each.times < end) < min(len(each.times), 5) for each in inputs):
            end = np.inf  # or an input would not move in it
        early = tuple(each.before(end) for each in inputs)
        span = min(self.span, end - self.time[0])
        return replace(self.only(self.time < end), inputs=early, span=span).thinned(most)


def experiments(record: Record) -> tuple[list[Experiment], list[str]]:
    """One for each output, and warnings of what was left out. Refuses what cannot give a model."""
    check_record(record)
    warnings: list[str] = []
    time = np.asarray(record.time, float)
    inputs = {n: without_sentinels(n, v, warnings) for n, v in record.causes.items()}
    held = {name: held_input(time, values) for name, values in inputs.items()}
    _check_moves(record, held)
    first, last, gaps = _known_span(time, list(inputs.values()))
    interval, span = float(np.median(np.diff(time))), last - first - sum(b - a for a, b in gaps)
    if len(gaps) > MAX_RESTARTS:
        warnings.append(
            f"there are {len(gaps)} gaps; in all but the {MAX_RESTARTS} longest, an input is taken "
            "to have moved at the gap's end"
        )
        gaps = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:MAX_RESTARTS])
    known = (first <= time) & (time <= last)
    for start, end in gaps:
        known &= (time <= start) | (end <= time)
    restarts = (first, *(end for _, end in gaps))
    session_starts = (first, *(end for start, end in gaps if end - start > span / 4))

    found, moved = [], (*held.values(),)
    earlier = tuple(_gap_before_moves(time, each, restarts) for each in moved)
    for name, values in record.outputs.items():
        if period := held_for(time, np.asarray(values, float)):
            warnings.append(
                f"{name} changes only every {period:.3g} {record.time_unit}, and that wait counts "
                "as dead time here: if it is an analyser, give it `update_every`, and use --loop"
            )
        readings = without_spikes(name, without_sentinels(name, values, warnings), warnings)
        rows = known & np.isfinite(without_frozen(name, readings, warnings))
        if rows.sum() < max(MIN_READINGS, 5 * len(held) + 3 * len(restarts)):
            problem = f"has only {rows.sum()} reading(s) at which the inputs are known"
            raise InputError(record.source, name, problem, "Record for longer, or more often.")
        if not np.ptp(readings[rows]):
            raise InputError(record.source, name, "never changes", "Check its sensor and its tag.")
        own = max(interval, float(np.median(np.diff(time[rows]))))
        starts, is_held = (restarts, session_starts), name in record.analysers
        found.append(
            Experiment(time[rows], readings[rows], moved, *starts, own, span, earlier, is_held)
        )
    return found, warnings


def check_record(record: Record) -> None:
    """Refuse one whose parts do not fit together."""
    time, signals = (
        np.asarray(record.time, float),
        [*record.causes.items(), *record.outputs.items()],
    )
    for key, group in (("inputs", record.inputs), ("outputs", record.outputs)):
        if not 1 <= len(group) <= MAX_SIGNALS:
            raise InputError(record.source, key, f"has {len(group)}", f"Give 1 to {MAX_SIGNALS}.")
    for name in record.inputs.keys() & record.outputs.keys():
        raise InputError(record.source, name, "is both an input and an output", "Rename one.")
    if len(record.causes) > MAX_SIGNALS:
        problem, remedy = f"are {len(record.causes)} with the inputs", f"Give up to {MAX_SIGNALS}."
        raise InputError(record.source, "disturbances", problem, remedy)
    for name in record.disturbances.keys() & {*record.inputs, *record.outputs}:
        raise InputError(record.source, name, "is a disturbance and another signal", "Rename one.")
    if record.time_unit not in get_args(TimeUnit):
        problem = f"{record.time_unit!r:.40} is not known"
        raise InputError(record.source, "time_unit", problem, 'Use "s", "min" or "h".')
    if time.ndim != 1 or not (len(time) > 2 and np.isfinite(time).all() and all(np.diff(time) > 0)):
        raise InputError(record.source, "time", "does not rise", "Give finite, rising times.")
    for key, group, own in (
        ("setpoints", record.setpoints, record.outputs),
        ("readbacks", record.readbacks, record.inputs),
    ):
        for name, values in group.items():
            if name not in own or np.shape(values) != time.shape:
                remedy = f"Give a value for each time, under one of the names {', '.join(own)}."
                raise InputError(record.source, key, f"{name!r} does not fit", remedy)
    for name in (name for name, each in record.goals.items() if np.shape(each) != time.shape):
        raise InputError(
            record.source, "goals", f"{name!r} does not fit", "Give one for each time."
        )
    if len(record.modes) not in (0, len(time)):
        raise InputError(record.source, "modes", "do not fit the times", "Give one for each time.")
    for name, values in signals:
        if np.shape(values) != time.shape or np.isfinite(values).sum() < 2:
            remedy = "Give a value for each time, with NaN for one that is missing."
            raise InputError(record.source, name, "does not fit the times", remedy)


def _check_moves(record: Record, held: dict[str, HeldInput]) -> None:
    if still := [name for name, each in held.items() if len(each.times) < 2]:
        remedy = "Leave it out, or record a test that moves it."
        raise InputError(record.source, " and ".join(still), "never moves", remedy)
    time = np.asarray(record.time)[1 :: 1 + len(record.time) // 50_000]
    levels = {name: u.levels[u.latest(time)[0]] for name, u in held.items()}
    for one, other in combinations([name for name in levels if np.ptp(levels[name])], 2):
        if abs(np.corrcoef(levels[one], levels[other])[0, 1]) > 0.9999:
            problem = "always move together, so their effects cannot be told apart"
            remedy = "Record a test in which one moves by itself."
            raise InputError(record.source, f"{one} and {other}", problem, remedy)


def held_input(time: Array, values: Array) -> HeldInput:
    """Each value holds until the next that is not missing."""
    time, values = time[given := np.isfinite(values)], values[given]
    moved = np.append(True, np.diff(values) != 0)
    return HeldInput(time[moved], values[moved] - values[0], float(values[0]))


def _gap_before_moves(time: Array, held: HeldInput, restarts: tuple[float, ...]) -> float:
    """By how much the interval before a move exceeds the recorder's own, on average."""
    steps, seen = np.diff(time), np.searchsorted(time, np.setdiff1d(held.times[1:], restarts))
    return max(float(steps[seen - 1].mean() - np.quantile(steps, 0.1)), 0.0) if len(seen) else 0.0


def _known_span(time: Array, inputs: list[Array]) -> tuple[float, float, list[tuple[float, float]]]:
    """From when until when all inputs are known, and the gaps in between."""
    first, last, found = time[0], time[-1], []
    usual = np.median(steps := np.diff(time))
    # A historian that stores only changes leaves many long intervals, none of which is a gap.
    longest = _LONG_GAP * max(usual, np.quantile(steps, 0.9))
    found += [(time[k], time[k + 1]) for k in np.flatnonzero(steps > longest)]
    for values in inputs:
        times, levels = time[given := np.isfinite(values)], values[given]
        steps, moves = np.diff(times), np.abs(np.diff(levels))
        first = max(first, times[0])
        if np.all(moves > 0) and given.mean() < 0.5:  # only its changes were stored
            continue
        usual = max(np.median(steps), np.quantile(steps, 0.9))
        last = min(last, times[-1] + usual)
        lost = (steps > _GAP * usual) & (moves > 0.02 * np.ptp(levels))
        found += [(times[k], times[k + 1]) for k in np.flatnonzero(lost)]
    gaps: list[tuple[float, float]] = []
    for start, end in sorted(gap for gap in found if first <= gap[0] and gap[1] <= last):
        if gaps and start <= gaps[-1][1]:
            start, end = gaps[-1][0], max(end, gaps.pop()[1])
        gaps.append((float(start), float(end)))
    return float(first), float(last), gaps


def _coarsened(held: HeldInput, most: int) -> HeldInput:
    """The mean over each block of steps, for the longest block that loses little."""
    block = math.ceil(len(held.times) / most)
    while block > 1:
        starts = np.arange(0, len(held.times), block)
        sizes = np.diff(starts, append=len(held.times))
        means = np.add.reduceat(held.levels, starts) / sizes
        if np.var(held.levels - np.repeat(means, sizes)) < 0.05 * np.var(held.levels):
            return HeldInput(held.times[starts], means - means[0], held.first + means[0])
        block //= 2
    return held
