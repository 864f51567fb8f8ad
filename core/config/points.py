"""Every number that a loop exchanges with its devices, under the name that a `Sample` gives it."""

import math
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mimoloop.config.goals import goals_of
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.cascade import FLAGS, TAGS
from mimoloop.config.tables.devices import DeviceSettings
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.config.tables.handover import HandoverSettings
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Signal
from mimoloop.config.tables.tags import ModbusTag, NodeTag, Tag
from mimoloop.device import Quality, Reading
from mimoloop.errors import DeviceError
from mimoloop.registers import NumberType
from mimoloop.roles import Role, Suffix

HEARTBEAT, PERMIT = "handover.heartbeat", "handover.permit"
PLC_HEARTBEAT, STATUS = "handover.plc_heartbeat", "handover.status"
STATUS_CODES = {"stopped": 0, "tracking": 1, "manual": 2, "auto": 3, "tripped": 4, "reduced": 5}

# For each table of signals: the keys that hold a tag, with its role and the end of its name.
_TAGS = {
    "measurements": (
        ("tag", Role.PV, ""),
        ("status", Role.STATUS, Suffix.STATUS),
        ("setpoint_tag", Role.SETPOINT, Suffix.SETPOINT),
        ("new_value", Role.STATUS, Suffix.NEW_VALUE),
    ),
    "actuators": (("tag", Role.MV, ""), ("readback", Role.READBACK, Suffix.READBACK)),
    "disturbances": (("tag", Role.DV, ""), ("status", Role.STATUS, Suffix.STATUS)),
}

_SINGLE = struct.Struct("f")
_ROUNDING = 1e-6  # of a count: what scaling may add to a limit that is a whole number of them

TagT = TypeVar("TagT", bound=ModbusTag | NodeTag, covariant=True)


class Access(Enum):
    """What a cycle does with a tag."""

    READ = "read"
    WRITE = "write"
    BOTH = "read and write"


class Channel(NamedTuple):
    """A number in its role. It belongs to the signal `of`, and `key` is its place in the file."""

    name: str
    role: Role
    of: Signal | None
    key: tuple[str | int, ...]
    tag: Tag | None

    @property
    def access(self) -> Access:
        """What a cycle does with it."""
        if self.role is Role.MV and isinstance(self.of, Actuator):
            return Access.WRITE if self.of.write_only else Access.BOTH
        return Access.WRITE if self.name in (HEARTBEAT, STATUS) else Access.READ

    @property
    def limits(self) -> tuple[float, float]:
        """They bound every write."""
        if self.role is Role.MV and isinstance(self.of, Actuator):
            return self.of.limits
        if self.role is Role.HANDOVER:
            return 0, max(STATUS_CODES.values()) if self.name == STATUS else math.inf
        return -math.inf, math.inf


@dataclass(frozen=True)
class Point(Generic[TagT]):
    """A `Channel` on its device."""

    name: str
    tag: TagT
    device: str
    key: tuple[str | int, ...]
    role: Role
    of: Signal | None
    access: Access
    limits: tuple[float, float]

    def __str__(self) -> str:
        return f"{self.name} ({self.tag})"

    @property
    def signal(self) -> Signal | None:
        """In whose units it is."""
        return None if self.role in (Role.STATUS, Role.FLAG) else self.of

    @property
    def write_only(self) -> bool:
        """Whether it is an actuator's tag that must never be read."""
        return self.role is Role.MV and self.access is Access.WRITE

    @property
    def of_a_disturbance(self) -> bool:
        """Whether it is one's tag or status, which the loop can always do without."""
        return isinstance(self.of, Disturbance)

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


def channels_of(
    measurements: Sequence[Measurement],
    actuators: Sequence[Actuator],
    disturbances: Sequence[Disturbance],
    handover: HandoverSettings | None,
) -> Iterator[Channel]:
    """Each signal, with or without a tag, and the further tags that are given."""
    groups = {"measurements": measurements, "actuators": actuators, "disturbances": disturbances}
    for group, signals in groups.items():
        for n, signal in enumerate(signals):
            for key, role, suffix in _TAGS[group]:
                if (tag := getattr(signal, key)) or not suffix:
                    yield Channel(signal.name + suffix, role, signal, (group, n, key), tag)
    for (n, actuator), key in product(enumerate(actuators), TAGS):
        if tag := getattr(actuator.cascade, key, None):
            name, role = f"{actuator.name}.{key}", Role.FLAG if key in FLAGS else Role.WORKING
            role = Role.READBACK if name == actuator.shown_by else role
            yield Channel(name, role, actuator, ("actuators", n, "cascade", key), tag)
    for goal in goals_of(measurements, actuators):
        if goal.tag is not None:
            yield Channel(goal.name, Role.GOAL, goal.signal, goal.key, goal.tag)
    for name in (HEARTBEAT, STATUS, PERMIT, PLC_HEARTBEAT):
        group, key = name.split(".")
        if tag := getattr(handover, key, None):
            yield Channel(name, Role.HANDOVER, None, (group, key), tag)


def points_of(
    channels: Iterable[Channel], devices: Mapping[str, DeviceSettings]
) -> Iterator[Point[Tag]]:
    """Those that have tags. One that names no device belongs to the first."""
    for channel in channels:
        name, role, of, key, tag = channel
        if tag is not None:
            device = tag.device or next(iter(devices), "")
            yield Point(name, tag, device, key, role, of, channel.access, channel.limits)
