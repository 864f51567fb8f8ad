"""The one interface behind which a real or a simulated plant stands."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from enum import StrEnum
from functools import partial
from itertools import repeat
from typing import NamedTuple, Protocol


class Quality(StrEnum):
    """How far a reading can be trusted. Only a good one is acted on."""

    GOOD = "good"
    UNCERTAIN = "uncertain"  # the device doubts it
    BAD = "bad"  # the device answered, but not with a usable value
    OUT_OF_RANGE = "out of range"  # outside `valid`
    FROZEN = (
        "frozen"  # its value has stood still for `frozen_after`, or its stamp for `stale_after`
    )
    FORCED = "forced"  # set by hand: no measurement, but an actuator is there
    NO_LINK = "no link"  # the device did not answer


class Reading(NamedTuple):
    """A value in engineering units. Unless its quality is good, `cause` says what went wrong.

    `resolution` is the step between the values that a tag of whole numbers can hold.
    """

    value: float
    quality: Quality = Quality.GOOD
    cause: str = ""
    resolution: float = 0.0


class Sample(NamedTuple):
    """A reading of every measurement and every actuator, by name.

    Further tags of the loop file are named NAME.status, NAME.setpoint, NAME.readback,
    NAME.new_value, NAME.in_cascade and so on, handover.permit and handover.plc_heartbeat.
    NAME.stamp is the time stamp of a measurement with `stale_after`, in any unit. With
    handover.heartbeat, a second run is noticed.
    """

    readings: Mapping[str, Reading]
    reconnected: bool = False  # the first answer, or the first since the link failed

    @property
    def link_failure(self) -> str | None:
        """Why the device did not answer; None if it did."""
        lost = (r.cause for r in self.readings.values() if r.quality is Quality.NO_LINK)
        return next(lost, None)


# Stands in for the reading of an actuator that is `write_only`.
NOT_READ = Reading(math.nan, Quality.UNCERTAIN)


_GOOD, _NO_CAUSE, _EXACT = repeat(Quality.GOOD), repeat(""), repeat(0.0)
_as_reading = partial(tuple.__new__, Reading)


def good_readings(
    names: Iterable[str], values: Iterable[float], resolutions: Iterable[float] = _EXACT
) -> dict[str, Reading]:
    """Several times as quick as a call of `Reading` for each, which every cycle feels."""
    fields = zip(values, _GOOD, _NO_CAUSE, resolutions)  # noqa: B905
    return dict(zip(names, map(_as_reading, fields)))  # noqa: B905


def unanswered(names: Iterable[str], cause: str) -> Sample:
    """The sample of a device that did not answer."""
    return Sample(dict.fromkeys(names, Reading(math.nan, Quality.NO_LINK, cause)))


def merged(samples: Iterable[Sample]) -> Sample:
    """The samples of several devices as one."""
    readings: dict[str, Reading] = {}
    reconnected = False
    for sample in samples:
        readings |= sample.readings
        reconnected |= sample.reconnected
    return Sample(readings, reconnected)


class Device(Protocol):
    """Each call returns within a bounded time, and none repeats a request. No two overlap.

    What is written goes by name: an actuator's, handover.heartbeat or handover.status.
    """

    async def read(self) -> Sample:
        """Read all signals, connecting if need be. A failure shows in the readings' quality."""

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Make one move, as nearly all at once as the device allows, or raise `DeviceError`."""

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """Write in the order given, and go on past a refusal before raising `DeviceError`."""

    async def close(self) -> None:
        """Release the connection."""


class Probing(ABC):
    """A driver whose whole `read` is several requests, of which a stop needs only one."""

    @abstractmethod
    async def probe(self) -> Sample:
        """Connect if need be, and read just the permit, or else one actuator."""
