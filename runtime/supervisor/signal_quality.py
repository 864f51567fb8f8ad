"""Whether one reading is good. That is settled here, and nowhere later."""

import math
import sys
from collections.abc import Mapping

from mimoloop.config.loop import Loop, channels
from mimoloop.config.points import Access, Channel
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Sensor
from mimoloop.device import NOT_READ, Quality, Reading
from mimoloop.roles import Role, Suffix

_GOOD = Quality.GOOD
_FINITE = -sys.float_info.max, sys.float_info.max
_ABSURD_RANGES = 5  # so far beyond its range, an actuator's tag holds no position to ramp back from


class SignalQuality:
    """Checks each reading against the loop file."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._read = {each.name: each for each in channels(loop) if each.access is not Access.WRITE}
        self._ranges = [(name, *_usable_range(loop, each)) for name, each in self._read.items()]
        self._watched = [
            s
            for s in loop.sensors
            if s.status or s.frozen_after or s.stale_after or s.overdue_after
        ]
        self._write_only = [signal.name for signal in loop.actuators if signal.write_only]
        self._last_change: dict[str, tuple[float, float]] = {}  # the value, and since when

    def spoilt(self, readings: Mapping[str, Reading], time: float) -> dict[str, Reading]:
        """Those that are not good, each with its quality and its cause."""
        spoilt = {}
        for name, lowest, highest in self._ranges:
            value, quality, _, _ = readings.get(name, NOT_READ)
            if quality is _GOOD and lowest <= value <= highest:
                continue
            if verdict := self._unusable(self._read[name], readings, lowest, highest):
                spoilt[name] = verdict
        for signal in self._watched:
            own, late = spoilt.get(signal.name), self._overdue(signal, readings, spoilt, time)
            if own is None or own.quality is Quality.OUT_OF_RANGE:
                value = readings[signal.name].value
                own = self._flagged(signal, value, readings, spoilt) or own or late
                if own := own or self._standing_still(signal, value, readings, time):
                    spoilt[signal.name] = own
        for name in self._write_only:  # its device tells only whether it is there
            if (reading := readings.get(name, NOT_READ)).quality is Quality.NO_LINK:
                spoilt[name] = reading
        return spoilt

    def result_age(self, signal: Measurement, time: float) -> float:
        """Of an analyser's last result, or since the start; NaN for any other measurement."""
        changed = self._last_change.get(self._sign_of(signal)) if signal.update_every else None
        return time - changed[1] if changed else math.nan

    def frozen(self, spoilt: Mapping[str, Reading]) -> dict[str, float]:
        """The values and the time stamps of those that are frozen or stale."""
        names = [name for name, each in spoilt.items() if each.quality is Quality.FROZEN]
        keys = (
            key for name in names for key in (name, name + Suffix.STAMP, name + Suffix.NEW_VALUE)
        )
        return {key: self._last_change[key][0] for key in keys if key in self._last_change}

    def take_as_frozen(self, values: Mapping[str, float]) -> None:
        """Until they change."""
        self._last_change |= {name: (value, -math.inf) for name, value in values.items()}

    def _unusable(
        self, channel: Channel, readings: Mapping[str, Reading], lowest: float, highest: float
    ) -> Reading | None:
        name, role, signal, *_ = channel
        if (reading := readings.get(name)) is None:
            return Reading(math.nan, Quality.BAD, f"the device gave no reading of {name}")
        value, quality, cause, _ = reading
        at, is_there = self._at(name), role is Role.MV and quality is Quality.FORCED
        if quality is not _GOOD and not (is_there and not lowest <= value <= highest):
            return reading._replace(cause=cause or f"{at} is {quality}")
        if not math.isfinite(value):
            return Reading(value, Quality.BAD, f"{at} reads {value}")
        cause = f"{at} reads {value:g}, outside its valid range"
        if role in (Role.MV, Role.WORKING):
            cause = f"{at} reads {value:g}, far beyond its limits"
        elif role is Role.SETPOINT and isinstance(signal, Measurement):
            cause = f"{at}: {signal.refuses_setpoint(value)}"
        elif role is Role.GOAL:
            cause = f"{at}: {self._loop.goals[name].refuses(value)}"
        elif role is Role.READBACK and isinstance(signal, Actuator):
            # Rule 5. By default, an actuator can also be wherever its own tag has put it.
            if signal.readback_valid is None:
                told = readings.get(signal.name, NOT_READ).value  # a NaN changes neither end
                lowest = min(lowest, told - signal.allowed_shortfall)
                highest = max(highest, told + signal.allowed_shortfall)
            if lowest <= value <= highest:
                return None
            cause = f"{at} reads {value:g}, outside {lowest:g} to {highest:g} (readback_valid)"
        return Reading(value, Quality.OUT_OF_RANGE, cause)

    def _flagged(
        self,
        signal: Sensor,
        value: float,
        readings: Mapping[str, Reading],
        spoilt: Mapping[str, Reading],
    ) -> Reading | None:
        if signal.status is None:
            return None
        if (unknown := spoilt.get(status := signal.name + Suffix.STATUS)) is not None:
            return Reading(value, Quality.UNCERTAIN, unknown.cause)
        flag = readings[status].value
        if flag == 0 if signal.status_good is None else flag != signal.status_good:
            cause = f"{self._at(status)} reads {flag:g}, which marks {signal.name} as bad"
            return Reading(value, Quality.BAD, cause)
        return None

    def _overdue(
        self,
        signal: Sensor,
        readings: Mapping[str, Reading],
        spoilt: Mapping[str, Reading],
        time: float,
    ) -> Reading | None:
        if (longest := signal.overdue_after) is None:
            return None
        sign, value = self._sign_of(signal), readings.get(signal.name, NOT_READ).value
        if sign in spoilt:
            return Reading(value, Quality.UNCERTAIN, spoilt[sign].cause)
        if self._still_for(sign, readings[sign].value, time) < longest:
            return None
        cause = (
            f"{self._at(signal.name)} has had no new result for {longest:g} {self._loop.time_unit}"
        )
        cause += "; if its results can be equal, give it new_value" * (sign == signal.name)
        return Reading(value, Quality.FROZEN, cause)

    def _sign_of(self, signal: Sensor) -> str:
        """Without a tag that tells of each result, a result is new if it differs from the last."""
        return name if (name := signal.name + Suffix.NEW_VALUE) in self._read else signal.name

    def _standing_still(
        self, signal: Sensor, value: float, readings: Mapping[str, Reading], time: float
    ) -> Reading | None:
        name, unit = signal.name, self._loop.time_unit
        if signal.stale_after is not None:
            stamp = readings.get(stamp_name := name + Suffix.STAMP, Reading(0.0)).value
            if self._still_for(stamp_name, stamp, time) >= signal.stale_after:
                cause = f"is stale: its time stamp has not moved for {signal.stale_after:g} {unit}"
                return Reading(value, Quality.FROZEN, f"{self._at(name)} {cause} (stale_after)")
        if signal.frozen_after and self._still_for(name, value, time) >= signal.frozen_after:
            cause = f"has not changed for {signal.frozen_after:g} {unit}"
            return Reading(value, Quality.FROZEN, f"{self._at(name)} {cause}")
        return None

    def _still_for(self, name: str, value: float, time: float) -> float:
        if name not in self._last_change or self._last_change[name][0] != value:
            self._last_change[name] = (value, time)
        return time - self._last_change[name][1]

    def _at(self, name: str) -> str:
        point = self._loop.points.get(name)
        return name if point is None else f"{name} (device {point.device}, {point.tag})"


def _usable_range(loop: Loop, channel: Channel) -> tuple[float, float]:
    role, signal = channel.role, channel.of
    lowest, highest = _FINITE
    if role is Role.SETPOINT and isinstance(signal, Measurement):
        lowest, highest = signal.allowed_setpoints
    elif role is Role.GOAL:
        lowest, highest = loop.goals[channel.name].allowed
    elif role in (Role.PV, Role.DV) and isinstance(signal, Sensor):
        lowest, highest = signal.possible
    elif role is Role.READBACK and isinstance(signal, Actuator):
        lowest, highest = signal.readback_range
    elif role in (Role.MV, Role.WORKING) and isinstance(signal, Actuator):
        low, high = signal.travel
        lowest, highest = low - _ABSURD_RANGES * (high - low), high + _ABSURD_RANGES * (high - low)
    return max(lowest, _FINITE[0]), min(highest, _FINITE[1])
