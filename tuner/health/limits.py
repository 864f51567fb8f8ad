"""The time at each limit of a measurement, which is no fault; and beyond it, which is one."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mimoloop.arrays import Array, Mask
from mimoloop.config.goals import AT_LIMIT
from mimoloop.config.loop import Loop
from mimoloop.roles import Suffix
from mimoloop.tuner.health.findings import (
    Finding,
    Results,
    TimeAtLimit,
    amount_text,
    duration_text,
    errors_text,
    share_text,
)
from mimoloop.tuner.health.stretches import durations, in_auto, noise_of, setpoint_of
from mimoloop.tuner.identification import Record

SIDES = {Suffix.LOW: -1, Suffix.HIGH: 1}

_BEYOND = 0.05  # of the time
_STANDS = 0.75  # of the time at the limit. Loads take one that is held beyond it for up to half
_NOISES = 3.0  # standard deviations, within which a reading is on its limit


def with_goals(record: Record, loop: Loop) -> Record:
    """The loop file's stand in for those that the data lack. Signals are in the loop's order."""
    own = (signal.name for signal in loop.signals)
    names = dict(zip(own, [*record.outputs, *record.inputs], strict=True))
    goals = {
        names[goal.signal.name] + goal.suffix: np.full(len(record.time), goal.value)
        for goal in loop.goals.values()
    }
    free = {names[signal.name] for signal in loop.measurements if not signal.has_setpoint}
    setpoints = {name: each for name, each in record.setpoints.items() if name not in free}
    return replace(record, goals=goals | dict(record.goals), setpoints=setpoints)


@dataclass
class _Times:
    """Of one limit. `errors` are the set points' meanwhile, as integrals."""

    at: float = 0.0
    beyond: float = 0.0
    furthest: float = 0.0
    errors: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))


class Limits:
    """`scales` are the measurements'. For a zero, the spread of the readings stands in."""

    def __init__(self, scales: Mapping[str, float]) -> None:
        self._scales, self._auto_time = scales, 0.0
        self._times = defaultdict[tuple[str, Suffix], _Times](_Times)

    def add(self, part: Record) -> None:
        """The next."""
        lengths = durations(part.time) * in_auto(part)
        self._auto_time += float(lengths.sum())
        for name, side, at, excess in self._each(part):
            times, beyond = self._times[name, side], (excess > 0) & in_auto(part)
            times.at += float(lengths[at].sum())
            times.beyond += float(lengths[beyond].sum())
            past = SIDES[side] * (part.outputs[name] - part.goals[name + side])
            times.furthest = float(past[beyond].max(initial=times.furthest))
            for other in part.setpoints:
                errors = np.nan_to_num(part.outputs[other] - setpoint_of(part, other))
                times.errors[other] += float(lengths[at] @ errors[at])

    def rows(self, record: Record) -> Mask:
        """Those in which any measurement is at a limit."""
        each = (at for _, _, at, _ in self._each(record))
        return np.asarray(np.any([np.zeros(len(record.time), bool), *each], axis=0))

    def share(self, name: str) -> float:
        """Of the time in auto, at either limit of this measurement."""
        at = sum(times.at for (own, _), times in self._times.items() if own == name)
        return at and at / self._auto_time

    def summary(self, record: Record) -> Iterator[TimeAtLimit]:
        """Of all parts, which the record shows."""
        for (name, side), times in self._times.items():
            share, subject = times.at and times.at / self._auto_time, f"its {side[1:]} limit"
            means = {other: area / times.at for other, area in times.errors.items() if times.at}
            errors = {n: x for n, x in means.items() if abs(x) > self._slack(record, n)}
            text = f"{name} is never at {subject} in auto"
            if times.at:
                text = (
                    f"{name} is at {subject} for {duration_text(record, times.at)}, or "
                    f"{share_text(share)} of the time in auto{errors_text(record, errors)}"
                )
            yield TimeAtLimit(name, side[1:], times.at, share, errors, text)

    def results(self, record: Record, not_held: Counter[str]) -> Results:
        """`not_held` counts that alarm, for each measurement."""
        for (name, side), times in self._times.items():
            share, alarms = times.beyond and times.beyond / self._auto_time, not_held[name]
            stands = share >= _BEYOND and times.beyond >= _STANDS * times.at
            if stands or (share and alarms):
                summary = (
                    f"{name} is beyond its {side[1:]} limit for {share_text(share)} of the time, "
                    f"by up to {amount_text(record, name, times.furthest)}"
                ) + ", and has raised the alarm `limit not held`" * bool(alarms)
                evidence = {"side": side[1:], "share": share, "furthest": times.furthest}
                step = "Find the load that takes it there, or what holds the actuators back."
                yield Finding("limit", name, summary, evidence | {"alarms": alarms}, step)

    def _each(self, record: Record) -> Iterator[tuple[str, Suffix, Mask, Array]]:
        """Each limit, the rows at it, and by how much the readings are clearly beyond it.

        Noise lifts a limit out of control for a cycle at a time, so the readings count too.
        """
        for name, readings in record.outputs.items():
            flags = record.goals.get(name + Suffix.LIMITING, np.zeros(1))
            for side in (side for side in SIDES if name + side in record.goals):
                past = SIDES[side] * (readings - record.goals[name + side])
                slack = max(self._slack(record, name), _NOISES * noise_of(readings))
                yield name, side, (SIDES[side] * flags >= 0.5) | (past >= -slack), past - slack

    def _slack(self, record: Record, name: str) -> float:
        readings = record.outputs[name][np.isfinite(record.outputs[name])]
        return AT_LIMIT * (self._scales[name] or float(np.ptp(readings) if len(readings) else 0))
