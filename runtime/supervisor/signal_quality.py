"""Each signal's status and age. A reading's quality is settled here, and nowhere later."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mimoloop.config.loop import Loop
from mimoloop.config.points import Access
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.signals import Sensor
from mimoloop.device import NOT_READ, Quality, Reading, Sample

_GOOD = Quality.GOOD
_ABSURD_RANGES = 5  # so far beyond its range, an actuator's tag holds no position to ramp back from


class Fault(NamedTuple):
    """Why a cycle is bad. `identity` stays the same while the fault does, whatever it reads."""

    cause: str
    identity: object


def readings_of_disturbances(loop: Loop) -> set[str]:
    """Their names in a sample, with those of their status tags."""
    return {signal.name + tag for signal in loop.disturbances for tag in ("", ".status")}


class SignalQuality:
    """Checks each reading against the loop file.

    One that is not good makes a bad cycle, except for a disturbance, a read-back, and a set point
    whose device answers. Those only raise an alarm, as does an actuator that is forced.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._write_only = [signal.name for signal in loop.actuators if signal.write_only]
        signals = [s.name for s in loop.all_signals if s.name not in self._write_only]
        further = [name for name, point in loop.points.items() if point.access is Access.READ]
        self._names = list(dict.fromkeys([*signals, *further]))
        self._setpoints = {f"{signal.name}.setpoint" for signal in loop.measurements}
        self._readbacks = {
            f"{a.name}.readback": (a, *a.readback_range) for a in loop.actuators if a.readback
        }
        self._disturbances = readings_of_disturbances(loop)
        self._possible = [
            (a.name, low - _ABSURD_RANGES * (high - low), high + _ABSURD_RANGES * (high - low))
            for a in loop.actuators
            for low, high in [a.travel]
            if not a.write_only
        ]
        self._actuators = {signal.name for signal in loop.actuators}
        self._watched: list[Sensor] = [
            m for m in loop.measurements if m.valid or m.status or m.frozen_after or m.stale_after
        ]
        self._watched += loop.disturbances
        self._last_change: dict[str, tuple[float, float]] = {}  # the value, and since when
        self._time = -math.inf
        self._spoilt: Mapping[str, Reading] = {}
        self._last_good: dict[str, float] = {}  # of the signals that are not good now

    def apply(self, sample: Sample, time: float) -> tuple[Sample, Fault | None]:
        """The sample with every quality set, and what makes this a bad cycle, if anything."""
        readings, spoilt = sample.readings, {}
        for name in self._names:
            reading = readings.get(name)
            if reading is None or reading.quality is not _GOOD or not math.isfinite(reading.value):
                if self._is_override(name, reading):
                    continue
                spoilt[name] = self._unusable(name, reading)
        for signal in self._watched:
            if signal.name not in spoilt and (
                verdict := self._judge(signal, readings, spoilt, time)
            ):
                spoilt[signal.name] = verdict
        for name, lowest, highest in self._possible:
            if name not in spoilt and not lowest <= (value := readings[name].value) <= highest:
                cause = f"{self._at(name)} reads {value:g}, far beyond its limits"
                spoilt[name] = Reading(value, Quality.OUT_OF_RANGE, cause)
        for name, possible in self._readbacks.items():
            if name not in spoilt and (verdict := self._judge_readback(name, readings, *possible)):
                spoilt[name] = verdict
        for name in self._write_only:  # its device tells only whether it is there
            reading = readings.get(name, NOT_READ)
            spoilt[name] = reading if reading.quality is Quality.NO_LINK else NOT_READ
        if spoilt or self._last_good:
            self._last_good = {name: self._last_good.get(name, self._time) for name in spoilt}
        self._time, self._spoilt = time, spoilt
        if not spoilt:
            return sample, None
        return sample._replace(readings={**readings, **spoilt}), self._worst(spoilt)

    def fault_without(self, lost: str) -> Fault | None:
        """What makes the last sample a bad cycle, beside this signal and its further tags."""
        own = (lost, f"{lost}.status", f"{lost}.setpoint")
        return self._worst({name: each for name, each in self._spoilt.items() if name not in own})

    @property
    def link_failed(self) -> bool:
        """Whether a device did not answer, other than one that has only disturbances."""
        silent = (name for name, each in self._spoilt.items() if each.quality is Quality.NO_LINK)
        return not self._disturbances.issuperset(silent)

    def frozen(self) -> dict[str, float]:
        """The values and the time stamps of the measurements that are frozen or stale."""
        names = [name for name, each in self._spoilt.items() if each.quality is Quality.FROZEN]
        keys = (key for name in names for key in (name, f"{name}.stamp"))
        return {key: self._last_change[key][0] for key in keys if key in self._last_change}

    def take_as_frozen(self, values: Mapping[str, float]) -> None:
        """Until they change."""
        self._last_change |= {name: (value, -math.inf) for name, value in values.items()}

    def age(self, name: str) -> float:
        """How long before the last sample this signal was good; infinite if it never was."""
        since = self._last_good.get(name, self._time)
        return self._time - since if math.isfinite(since) else math.inf

    def _is_override(self, name: str, reading: Reading | None) -> bool:
        if reading is None or name not in self._actuators:
            return False
        return reading.quality is Quality.FORCED and math.isfinite(reading.value)

    def _unusable(self, name: str, reading: Reading | None) -> Reading:
        if reading is None:
            return Reading(math.nan, Quality.BAD, f"the device gave no reading of {name}")
        if reading.quality is _GOOD:
            return Reading(reading.value, Quality.BAD, f"{self._at(name)} reads {reading.value}")
        return reading._replace(cause=reading.cause or f"{self._at(name)} is {reading.quality}")

    def _judge(
        self,
        signal: Sensor,
        readings: Mapping[str, Reading],
        spoilt: Mapping[str, Reading],
        time: float,
    ) -> Reading | None:
        name, value = signal.name, readings[signal.name].value
        if signal.status is not None:
            if (unknown := spoilt.get(status := f"{name}.status")) is not None:
                return Reading(value, Quality.UNCERTAIN, unknown.cause)
            flag = readings[status].value
            if flag == 0 if signal.status_good is None else flag != signal.status_good:
                cause = f"{self._at(status)} reads {flag:g}, which marks {name} as bad"
                return Reading(value, Quality.BAD, cause)
        if not signal.admits(value):
            cause = f"{self._at(name)} reads {value:g}, outside its valid range"
            return Reading(value, Quality.OUT_OF_RANGE, cause)
        if signal.stale_after is not None:
            stamp = readings.get(stamp_name := f"{name}.stamp", Reading(0.0)).value
            if self._still_for(stamp_name, stamp, time) >= signal.stale_after:
                span = f"{signal.stale_after:g} {self._loop.time_unit}"
                cause = f"{self._at(name)} is stale: its time stamp has not moved for {span}"
                return Reading(value, Quality.FROZEN, f"{cause} (stale_after)")
        if signal.frozen_after and self._still_for(name, value, time) >= signal.frozen_after:
            span = f"{signal.frozen_after:g} {self._loop.time_unit}"
            return Reading(value, Quality.FROZEN, f"{self._at(name)} has not changed for {span}")
        return None

    def _still_for(self, name: str, value: float, time: float) -> float:
        if name not in self._last_change or self._last_change[name][0] != value:
            self._last_change[name] = (value, time)
        return time - self._last_change[name][1]

    def _judge_readback(
        self,
        name: str,
        readings: Mapping[str, Reading],
        signal: Actuator,
        lowest: float,
        highest: float,
    ) -> Reading | None:
        """Rule 5. By default, an actuator can also be wherever its own tag has put it."""
        value, told = readings[name].value, readings.get(signal.name, NOT_READ).value
        if signal.readback_valid is None:
            lowest = min(lowest, told - signal.allowed_shortfall)  # a NaN changes neither
            highest = max(highest, told + signal.allowed_shortfall)
        if lowest <= value <= highest:
            return None
        cause = f"{self._at(name)} reads {value:g}, outside {lowest:g} to {highest:g}"
        return Reading(value, Quality.OUT_OF_RANGE, f"{cause} (readback_valid)")

    def _worst(self, spoilt: Mapping[str, Reading]) -> Fault | None:
        """A lost link comes first."""
        for name, reading in sorted(
            spoilt.items(), key=lambda item: item[1].quality is not Quality.NO_LINK
        ):
            _, quality, cause, _ = reading
            if reading is NOT_READ or name in self._readbacks or name in self._disturbances:
                continue
            if quality is Quality.NO_LINK or name not in self._setpoints:
                identity = (name, quality) if quality is Quality.OUT_OF_RANGE else cause
                if quality is not Quality.NO_LINK and name in (n for n, *_ in self._possible):
                    cause += "; if that tag cannot be read, give it write_only = true"
                return Fault(cause, identity)
        return None

    def _at(self, name: str) -> str:
        point = self._loop.points.get(name)
        return name if point is None else f"{name} (device {point.device}, {point.tag})"
