"""What `check --connect` learns about one tag, and whether a value looks right."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT, Point
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.signals import Sensor
from mimoloop.config.tables.tags import Tag
from mimoloop.device import Quality, Reading
from mimoloop.roles import Role, Suffix
from mimoloop.runtime.supervisor.signal_quality import SignalQuality
from mimoloop.runtime.supervisor.slave import Slave

# What devices commonly read in place of a measurement that has failed.
_FAILURE_CODES = (32767, -32767, -32768, 32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1, -9999, 9999)


@dataclass(frozen=True)
class Finding:
    """A tag's value as the device has it and in engineering units, with the likely mistakes.

    `defect` says why the loop could not use the tag although it may read well.
    """

    name: str
    device: str
    tag: str
    raw: float
    reading: Reading
    hints: tuple[str, ...] = ()
    defect: str = ""
    meaning: str = ""  # of a slave's flag

    @property
    def problem(self) -> str:
        """Why a run could not work with this tag; empty if it could."""
        return self.defect or self.reading.cause


def lost(points: Sequence[Point[Tag]], cause: str) -> list[Finding]:
    """The findings of a device that did not answer."""
    reading = Reading(math.nan, Quality.NO_LINK, cause)
    return [Finding(p.name, p.device, str(p.tag), math.nan, reading) for p in points]


def judged(loop: Loop, findings: Sequence[Finding]) -> list[Finding]:
    """The findings as a run would see them: with the loop file's ranges, flags and read-backs."""
    readings = {each.name: each.reading for each in findings}
    readings |= SignalQuality(loop).spoilt(readings, 0.0)
    values = {name: reading.value for name, reading in readings.items()}
    gaps = {
        name: (f"{gap}; a start in auto would send it there at once, so check raw and range",)
        for signal in loop.actuators
        if (name := signal.name + Suffix.READBACK) in values
        if (gap := signal.readback_gap(values[signal.name], values[name]))
    }
    meanings = dict(_about_slaves(loop, readings))
    return [
        replace(
            each,
            reading=readings[each.name],
            hints=each.hints + gaps.get(each.name, ()),
            meaning=meanings.get(each.name, ""),
        )
        for each in findings
    ]


def _about_slaves(loop: Loop, readings: Mapping[str, Reading]) -> Iterator[tuple[str, str]]:
    """What a run would make of each flag, since it may be inverted."""
    for name, cascade in ((s.name, s.cascade) for s in loop.actuators if s.cascade):
        (slave := Slave(name, cascade)).read_flags(readings)
        for flag, is_set in slave.flags.items():
            yield f"{name}.{flag}", "not " * (not is_set) + flag.replace("_", " ")


def keys_for(point: Point[Tag], raw: float, reading: Reading) -> tuple[str, ...]:
    """What a tag may lack, if a run would believe a failure's code or a word full of flags."""
    if reading.quality is not Quality.GOOD or point.tag.bit is not None:
        return ()
    if point.name == PERMIT and raw not in (0, 1):
        any_bit = f"it reads {raw:g}, and any value but 0 is a permit"
        return (f"if it is one flag of a word, add bit = N to the tag, from 0: {any_bit}",)
    if point.role is Role.FLAG and raw not in (0, 1) and isinstance(point.of, Actuator):
        flag = str(point.key[-1])
        if not (point.of.cascade and point.of.cascade.codes(flag)):
            any_value = f"it reads {raw:g}, and any value but 0 means yes"
            return (
                f"if it is a code, add {flag}_when; or for a word of flags, bit = N: {any_value}",
            )
    if point.signal is not None and raw in _FAILURE_CODES and not point.is_on_scale(raw):
        return (f"add bad_values = [{raw:.10g}] to the tag, if that means a failure",)
    return ()


def plausible(point: Point[Tag], value: float) -> bool:
    """Whether the loop file makes this value believable. Wrong bytes are mostly tiny or huge."""
    if not math.isfinite(value) or 0 < abs(value) < 1e-20:
        return False
    signal = point.signal
    if isinstance(signal, Sensor) and signal.valid is not None:
        lowest, highest = signal.valid
        size = highest - lowest
    elif isinstance(signal, Actuator) and math.isfinite(
        size := signal.limits[1] - signal.limits[0]
    ):
        lowest, highest = signal.limits[0] - size / 4, signal.limits[1] + size / 4
    elif signal is not None and signal.nominal:
        size = max(abs(signal.nominal), signal.scale)
        lowest, highest = signal.nominal - 20 * size, signal.nominal + 20 * size
    else:
        size = 1.0 if signal is None else signal.scale
        lowest, highest = -1e6 * size, 1e6 * size
    return lowest <= value <= highest and not 0 < abs(value) < 1e-6 * size
