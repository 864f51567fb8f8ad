"""An actuator that lives at a limit, and so no longer controls."""

from collections.abc import Mapping

import numpy as np

from mimoloop.arrays import Array, Mask, filled
from mimoloop.config.tables.actuators import Actuator
from mimoloop.tuner.health.findings import (
    Finding,
    Results,
    Undecided,
    amount_text,
    duration_text,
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


def saturation(record: Record, actuators: Mapping[str, Actuator]) -> Results:
    """Where no limit is known, its own extreme is one if a measurement is off target meanwhile."""
    auto, lengths = in_auto(record), durations(record.time)
    for name, given in record.inputs.items():
        values, signal = filled(given), actuators.get(name)
        if auto.sum() < LEAST_SAMPLES:
            yield Undecided("saturation", name, too_short())
            continue
        for side, at, limit, certain in _limits(values, auto, signal, record.units.get(name, "")):
            if (share := float(lengths[at].sum() / lengths[auto].sum())) < LIVES:
                continue
            errors = standing_errors(record, at)
            if not (certain or errors):
                if not record.setpoints:
                    reason = (
                        f"it rests at {limit:g}, and no set point shows whether it is held back"
                    )
                    yield Undecided("saturation", name, reason)
                continue
            longest = max(float(lengths[spell].sum()) for spell in spells(at))
            where = f"its {side} limit" if certain else f"its {side} extreme"
            summary = (
                f"{name} is at {where}, {amount_text(record, name, limit, 4)}, for "
                f"{share_text(share)} of the time, and for up to {duration_text(record, longest)} "
                f"at once{errors_text(record, errors)}"
            )
            evidence = {"side": side, "limit": limit, "share": share, "longest": longest}
            step = "Find what has used up its range: the load, the supply, a bypass or a set point."
            step += "" if certain or len(record.modes) else " If that is no limit, it is in manual."
            yield Finding("saturation", name, summary, evidence | {"errors": errors}, step)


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


def errors_text(record: Record, errors: Mapping[str, float]) -> str:
    """The end of a sentence."""
    each = (
        f"{name} is {amount_text(record, name, abs(error))} too {'high' if error > 0 else 'low'}"
        for name, error in errors.items()
    )
    return f". Meanwhile {', and '.join(each)}" * bool(errors)


def _limits(
    values: Array, auto: Mask, signal: Actuator | None, unit: str
) -> list[tuple[str, Mask, float, bool]]:
    """Each side, the rows at its limit, that limit, and whether it is known to be one."""
    found = []
    for side, sign, shut in (("lower", -1, 0.0), ("upper", 1, 100.0)):
        extreme = float(sign * np.max(sign * values[auto]))
        if signal is not None and np.isfinite(limit := signal.limits[sign > 0]):
            near = sign * (values - limit) >= -_NEAR * (signal.span or signal.scale)
            found.append((side, auto & near, limit, True))
        elif (at_end := sign * (extreme - shut) >= 0) or np.ptp(values[auto]):
            near = np.abs(values - extreme) <= _NEAR / 5 * np.ptp(values[auto])
            found.append((side, auto & near, extreme, at_end and unit == "%"))
    return found
