"""Which readings can be acted on. A reading's quality is settled here, and nowhere later."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mimoloop.device import Quality, Reading, Sample
from mimoloop.loop import Loop
from mimoloop.loop_tables import Measurement
from mimoloop.points import Access

_GOOD = Quality.GOOD


class Fault(NamedTuple):
    """Why a cycle is bad. `identity` stays the same while the fault does, whatever it reads."""

    cause: str
    identity: object


class Screen:
    """Checks each reading against the loop file, and remembers enough to find a frozen one."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        further = [name for name, point in loop.points.items() if point.access is Access.READ]
        self._names = list(dict.fromkeys([*(signal.name for signal in loop.signals), *further]))
        self._setpoints = {f"{signal.name}.setpoint" for signal in loop.measurements}
        self._watched = [m for m in loop.measurements if m.valid or m.status or m.frozen_after]
        self._last_change: dict[str, tuple[float, float]] = {}  # the value, and since when

    def apply(self, sample: Sample, time: float) -> tuple[Sample, Fault | None]:
        """The sample with every quality set, and what makes this a bad cycle, if anything."""
        readings, spoilt = sample.readings, {}
        for name in self._names:
            reading = readings.get(name)
            if reading is None or reading.quality is not _GOOD or not math.isfinite(reading.value):
                spoilt[name] = self._unusable(name, reading)
        for signal in self._watched:
            if signal.name not in spoilt and (
                verdict := self._judge(signal, readings, spoilt, time)
            ):
                spoilt[signal.name] = verdict
        if not spoilt:
            return sample, None
        return sample._replace(readings={**readings, **spoilt}), self._worst(spoilt)

    def _unusable(self, name: str, reading: Reading | None) -> Reading:
        if reading is None:
            return Reading(math.nan, Quality.BAD, f"the device gave no reading of {name}")
        if reading.quality is _GOOD:
            return Reading(reading.value, Quality.BAD, f"{self._at(name)} reads {reading.value}")
        return reading._replace(cause=reading.cause or f"{self._at(name)} is {reading.quality}")

    def _judge(
        self,
        signal: Measurement,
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
        if signal.frozen_after is not None:
            last, since = self._last_change.setdefault(name, (value, time))
            if value != last:
                self._last_change[name] = (value, time)
            elif time - since >= signal.frozen_after:
                span = f"{signal.frozen_after:g} {self._loop.time_unit}"
                return Reading(
                    value, Quality.FROZEN, f"{self._at(name)} has not changed for {span}"
                )
        return None

    def _worst(self, spoilt: Mapping[str, Reading]) -> Fault | None:
        """A lost link comes first. A set point that cannot be used only raises an alarm."""
        for name, (_, quality, cause, _) in sorted(
            spoilt.items(), key=lambda item: item[1].quality is not Quality.NO_LINK
        ):
            if quality is Quality.NO_LINK or name not in self._setpoints:
                return Fault(cause, (name, quality) if quality is Quality.OUT_OF_RANGE else cause)
        return None

    def _at(self, name: str) -> str:
        point = self._loop.points.get(name)
        return name if point is None else f"{name} (device {point.device}, {point.tag})"
