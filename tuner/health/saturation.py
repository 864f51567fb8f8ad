"""An actuator that lives at a limit, and so no longer controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Mask, filled
from mimoloop.config.tables.actuators import Actuator
from mimoloop.roles import Suffix
from mimoloop.tuner.health.findings import (
    Finding,
    Results,
    Undecided,
    amount_text,
    duration_text,
    errors_text,
    share_text,
)
from mimoloop.tuner.health.stretches import (
    LEAST_SAMPLES,
    durations,
    in_auto,
    setpoint_of,
    spells,
    too_short,
)
from mimoloop.tuner.identification import Record

LIVES = 0.2  # of the time

_NEAR = 0.005  # of its range, since noise lifts a command off its limit
_ONE_SIDED = 0.85  # of the time, for an error to stand


@dataclass
class _Rest:
    """The time at a limit: in all, at once, and in a spell that the last part left open."""

    total: float = 0.0
    longest: float = 0.0
    open: float = 0.0
    until: int = 0  # the rows up to the end of that part


class Saturation:
    """Where no limit is known, its own extreme is one if a measurement is off target meanwhile."""

    def __init__(self, name: str, signal: Actuator | None) -> None:
        self._name, self._signal = name, signal
        self._rows, self._auto_rows, self._auto_time = 0, 0, 0.0
        self._rests = dict[tuple[str, float], _Rest]()  # by side and limit

    def add(self, part: Record, meant: Mask) -> None:
        """The next. In the rows that are `meant`, a rest at a limit is no fault."""
        auto, lengths, before = in_auto(part), durations(part.time), self._rows
        self._rows += len(auto)
        self._auto_rows += int(auto.sum())
        self._auto_time += float(lengths[auto].sum())
        for side, at, limit, _ in self._limits(part, ~meant):
            rest = self._rests.setdefault((side, limit), _Rest())
            times = [float(lengths[spell].sum()) for spell in spells(at)] or [0.0]
            times[0] += rest.open * bool(at[0] and rest.until == before)
            rest.total += float(lengths[at].sum())
            rest.longest = max(rest.longest, max(times))
            rest.open, rest.until = times[-1] * bool(at[-1]), self._rows

    def results(self, record: Record, meant: Mask) -> Results:
        """Of all parts, which the record shows."""
        name = self._name
        if self._auto_rows < LEAST_SAMPLES:
            yield Undecided("saturation", name, too_short())
            return
        for side, at, limit, certain in self._limits(record, ~meant):
            rest = self._rests.get((side, limit), _Rest())
            if (share := rest.total / self._auto_time) < LIVES:
                continue
            errors = standing_errors(record, at)
            if not errors and (_has_targets(record) or not certain):
                if not record.setpoints:
                    reason = (
                        f"it rests at {limit:g}, and no set point shows whether it is held back"
                    )
                    yield Undecided("saturation", name, reason)
                continue
            where = f"its {side} limit" if certain else f"its {side} extreme"
            place = f"{name} is at {where}, {amount_text(record, name, limit, 4)},"
            place = place if np.isfinite(limit) else f"the slave of {name} is at its {side} limit"
            summary = (
                f"{place} for "
                f"{share_text(share)} of the time, and for up to "
                f"{duration_text(record, rest.longest)} at once{errors_text(record, errors)}"
            )
            known = limit if np.isfinite(limit) else None
            evidence = {"side": side, "limit": known, "share": share, "longest": rest.longest}
            step = "Find what has used up its range: the load, the supply, a bypass or a set point."
            step += "" if certain or len(record.modes) else " If that is no limit, it is in manual."
            yield Finding("saturation", name, summary, evidence | {"errors": errors}, step)

    def stops(self, record: Record) -> tuple[Mask, Mask]:
        """The rows in which it is at a limit, and those in which that limit is its target."""
        target = record.goals.get(self._name + Suffix.TARGET, np.nan)
        at_any, at_target = np.zeros((2, len(record.time)), bool)
        for _, at, limit, _ in self._limits(record, in_auto(record)):
            at_any |= at
            at_target |= at & np.isclose(target, limit)
        return at_any, at_target

    def _limits(self, record: Record, rows: Mask) -> list[tuple[str, Mask, float, bool]]:
        """Each side, these rows at its limit, that limit, and whether it is known to be one.

        That of a slave is infinite, since only its flag tells of it.
        """
        values, auto, signal = filled(record.inputs[self._name]), in_auto(record), self._signal
        found = []
        for side, sign, shut in (("lower", -1, 0.0), ("upper", 1, 100.0)):
            flag = self._name + (Suffix.LIMITED_HIGH if sign > 0 else Suffix.LIMITED_LOW)
            if flag in record.goals:
                found.append((side, rows & auto & (record.goals[flag] > 0.5), sign * np.inf, True))
            if signal is not None and np.isfinite(limit := signal.limits[sign > 0]):
                near = sign * (values - limit) >= -_NEAR * (signal.span or signal.scale)
                found.append((side, rows & auto & near, limit, True))
            elif auto.any():
                extreme, spread = float(sign * np.max(sign * values[auto])), np.ptp(values[auto])
                if (at_end := sign * (extreme - shut) >= 0) or spread:
                    near = np.abs(values - extreme) <= _NEAR / 5 * spread
                    certain = at_end and record.units.get(self._name) == "%"
                    found.append((side, rows & auto & near, extreme, certain))
        return found


def meant_rests(
    record: Record, actuators: Sequence[Saturation], setpoints: int, at_a_limit: Mask
) -> list[Mask]:
    """For each actuator, the rows in which the law has good reason to leave it at a limit.

    It has while a measurement is `at_a_limit`. Targets push actuators to their limits too, which
    costs nothing while enough are left for the `setpoints`. If not, those at a target come last.
    """
    if not _has_targets(record):
        return [at_a_limit] * len(actuators)
    stopped, at_target = np.array([each.stops(record) for each in actuators]).swapaxes(0, 1)
    enough = (~stopped).sum(axis=0) >= setpoints
    return list(at_a_limit | enough | (at_target & (stopped & ~at_target).any(axis=0)))


def drifting(record: Record, actuators: Sequence[Saturation], setpoints: int) -> Mask:
    """The rows in which a target may move the actuators, behind the set points' back."""
    if not _has_targets(record):
        return np.zeros(len(record.time), bool)
    return np.asarray(sum(~each.stops(record)[0] for each in actuators) > setpoints)


def _has_targets(record: Record) -> bool:
    return any(name + Suffix.TARGET in record.goals for name in record.inputs)


def standing_errors(record: Record, rows: Mask) -> dict[str, float]:
    """Measurement less set point, for each that stays to one side in these rows."""
    found = {}
    for name in record.setpoints:
        readings = np.asarray(record.outputs[name])
        errors = (readings - setpoint_of(record, name))[rows & np.isfinite(readings)]
        if len(errors) < 10:
            continue
        means = np.array(
            [each.mean() for each in np.array_split(errors, min(len(errors) // 5, 50))]
        )
        error, steps = float(np.median(means)), np.diff(np.unique(readings[np.isfinite(readings)]))
        floor = max(1e-3 * steps.sum(), steps.min() if len(steps) else 0, errors.std() / 3)
        if np.mean(means * error > 0) >= _ONE_SIDED and abs(error) > floor:
            found[name] = error
    return found
