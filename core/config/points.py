"""Every number that a loop exchanges with its devices, under the name that a `Sample` gives it."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.devices import DeviceSettings
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.config.tables.handover import HandoverSettings
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Sensor, Signal
from mimoloop.config.tables.tags import ModbusTag, NodeTag, Tag
from mimoloop.device import Quality, Reading
from mimoloop.errors import DeviceError
from mimoloop.registers import NumberType

HEARTBEAT, PERMIT = "handover.heartbeat", "handover.permit"
PLC_HEARTBEAT, STATUS = "handover.plc_heartbeat", "handover.status"
STATUS_CODES = {"stopped": 0, "tracking": 1, "manual": 2, "auto": 3, "tripped": 4, "reduced": 5}

_SINGLE = struct.Struct("f")
_ROUNDING = 1e-6  # of a count: what scaling may add to a limit that is a whole number of them

TagT = TypeVar("TagT", bound=ModbusTag | NodeTag, covariant=True)


class Access(Enum):
    """What a cycle does with a tag."""

    READ = "read"
    WRITE = "write"
    BOTH = "read and write"


@dataclass(frozen=True)
class Point(Generic[TagT]):
    """A tag in its role. `key` is its place in the loop file, and `limits` bound every write."""

    name: str
    tag: TagT
    device: str
    key: tuple[str | int, ...]
    signal: Signal | None = None  # in whose units it is
    access: Access = Access.READ
    limits: tuple[float, float] = (-math.inf, math.inf)

    def __str__(self) -> str:
        return f"{self.name} ({self.tag})"

    @property
    def write_only(self) -> bool:
        """Whether it is an actuator's tag that must never be read."""
        return isinstance(self.signal, Actuator) and self.access is Access.WRITE

    @property
    def of_a_disturbance(self) -> bool:
        """Whether it is one's tag or status, which the loop can always do without."""
        return self.key[0] == "disturbances"

    def reading(self, raw: float, kind: NumberType) -> Reading:
        """A raw value in engineering units, unless it is the device's code for a failure."""
        tag = self.tag
        if tag.bad_values and any(_is_code(raw, code, kind) for code in tag.bad_values):
            meaning = "one of its bad_values"
        elif raw in (kind.lowest, kind.highest) and kind.whole and self._is_off_scale(raw):
            meaning = f"the extreme of {kind.name} and outside `raw`: a broken wire, or an overflow"
        else:
            return Reading(tag.from_raw(raw), Quality.GOOD, "", self._count if kind.whole else 0.0)
        cause = f"{self.name} (device {self.device}, {tag}) reads {raw:.10g}, {meaning}"
        return Reading(math.nan, Quality.BAD, cause)

    def is_on_scale(self, raw: float) -> bool:
        """Whether the tag has `raw`, and this lies within it."""
        return self.tag.raw is not None and min(self.tag.raw) <= raw <= max(self.tag.raw)

    def _is_off_scale(self, raw: float) -> bool:
        """Only an input can be. An output's register may well hold 0 until it is first written."""
        return self.access is Access.READ and self.tag.raw is not None and not self.is_on_scale(raw)

    def admitting(self, value: float, held: Reading | None, sent: float | None) -> "Point[TagT]":
        """Itself; or without a limit that the tag, or the last write to it, was beyond already.

        An actuator that is found there is ramped back. No write ever takes one there.
        """
        lowest, highest = self.limits
        if lowest <= value <= highest:
            return self
        places = [place for place in (held and held.value, sent) if place is not None]
        below, above = any(x < lowest for x in places), any(x > highest for x in places)
        limits = (-math.inf if below else lowest, math.inf if above else highest)
        return replace(self, limits=limits)

    def raw_value(self, value: float, kind: NumberType) -> float:
        """The nearest value of this type within the limits. Only the heartbeat ever wraps."""
        if not (math.isfinite(value) and self.limits[0] <= value <= self.limits[1]):
            raise DeviceError(f"{self.name} = {value:g} is beyond its limits, and was not sent")
        if self.name == HEARTBEAT and kind.whole:
            return int(value) % (int(kind.highest) + 1)
        raw, (lowest, highest) = self.tag.to_raw(value), self._raw_limits
        if kind.whole:
            lowest, highest, raw = lowest - _ROUNDING, highest + _ROUNDING, round(raw)
            raw += (raw < lowest) - (raw > highest)
        elif kind.name == "float32" and abs(raw) <= kind.highest:
            (raw,) = _SINGLE.unpack(_SINGLE.pack(raw))
            if not lowest <= raw <= highest:
                inward = np.float32(np.inf if raw < lowest else -np.inf)
                raw = float(np.nextafter(np.float32(raw), inward))
        if not max(lowest, kind.lowest) <= raw <= min(highest, kind.highest):
            raise DeviceError(f"{self} is of type {kind.name}, which cannot hold {value:g}")
        return raw

    @cached_property
    def _raw_limits(self) -> list[float]:
        return sorted(map(self.tag.to_raw, self.limits))

    @cached_property
    def _count(self) -> float:
        return abs(self.tag.from_raw(1.0) - self.tag.from_raw(0.0))


def _is_code(raw: float, code: float, kind: NumberType) -> bool:
    """A float32 holds -999.9 only to seven digits, and manuals print no more."""
    return raw == code or (kind.name == "float32" and math.isclose(raw, code, rel_tol=2e-7))


def points_of(
    measurements: Sequence[Measurement],
    actuators: Sequence[Actuator],
    disturbances: Sequence[Disturbance],
    handover: HandoverSettings | None,
    devices: Mapping[str, DeviceSettings],
) -> Iterator[Point[Tag]]:
    """The tags that are given. One that names no device belongs to the first."""

    def owner(tag: Tag) -> str:
        return tag.device or next(iter(devices), "")

    def read(group: str, sensors: Sequence[Sensor]) -> Iterator[Point[Tag]]:
        for n, signal in enumerate(sensors):
            for key, suffix in (("tag", ""), ("status", ".status"), ("setpoint_tag", ".setpoint")):
                if tag := getattr(signal, key, None):
                    units = None if key == "status" else signal
                    yield Point(signal.name + suffix, tag, owner(tag), (group, n, key), units)

    yield from read("measurements", measurements)
    for n, valve in enumerate(actuators):
        if tag := valve.tag:
            at, access = ("actuators", n, "tag"), Access.WRITE if valve.write_only else Access.BOTH
            yield Point(valve.name, tag, owner(tag), at, valve, access, valve.limits)
        if tag := valve.readback:
            at = ("actuators", n, "readback")
            yield Point(f"{valve.name}.readback", tag, owner(tag), at, valve)
    yield from read("disturbances", disturbances)
    for name in (HEARTBEAT, STATUS, PERMIT, PLC_HEARTBEAT):
        at_top = tuple(name.split("."))
        if tag := getattr(handover, at_top[1], None):
            access = Access.WRITE if name in (HEARTBEAT, STATUS) else Access.READ
            limits = (0, max(STATUS_CODES.values()) if name == STATUS else math.inf)
            yield Point(name, tag, owner(tag), at_top, None, access, limits)
