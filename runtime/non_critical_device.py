"""A device with only disturbances and signals with `critical = false`. It holds up no cycle."""

import asyncio
from collections.abc import Collection, Mapping

from mimoloop.config.loop import Loop
from mimoloop.config.points import Access
from mimoloop.deadlines import end_within
from mimoloop.device import Device, Probing, Quality, Sample, unanswered
from mimoloop.device_group import DeviceGroup

_WAIT_SHARE = 0.4  # of the watchdog's time, and so less than a sample may be old


def longest_wait_seconds(loop: Loop) -> float:
    """For which a cycle can wait for a device, and still be good."""
    return _WAIT_SHARE * loop.seconds(loop.watchdog_time)


def not_waited_for(loop: Loop, group: DeviceGroup, lost: Collection[str]) -> DeviceGroup:
    """The group, in which no cycle waits longer than that for a device that it can do without.

    Not even the first one waits for a device whose signals are `lost` already.
    """
    devices, seconds = dict(group.devices), longest_wait_seconds(loop)
    for name, points in loop.require_tags().items():
        signals = [point.of for point in points if point.of is not None]
        if len(signals) == len(points) and not any(signal.critical for signal in signals):
            read = [p.name for p in points if p.access is not Access.WRITE or p.write_only]
            late = unanswered(read, f"device {name} has not answered within {seconds:g} s")
            failed = all(signal.name in lost for signal in signals)
            devices[name] = _NonCriticalDevice(devices[name], seconds, late, failed)
    return DeviceGroup(loop, devices)


class _NonCriticalDevice(Probing):
    """Once it has failed to answer it is read in the background, until it answers in time."""

    def __init__(self, device: Device, seconds: float, late: Sample, failed: bool) -> None:
        self._device, self._seconds, self._late = device, seconds, late
        self._reading: asyncio.Task[Sample] | None = None
        self._failure = late if failed else None

    async def read(self) -> Sample:
        if self._reading is not None and self._reading.done():  # too old to act on
            self._finish(self._reading)
        if self._reading is None:
            self._reading = asyncio.create_task(self._read_in_time())
        if self._failure is not None:
            return self._failure
        if not (await asyncio.wait([self._reading], timeout=self._seconds))[0]:
            self._failure = self._late
            return self._late
        return self._finish(self._reading)

    async def probe(self) -> Sample:
        await self._end_reading()
        device = self._device
        return await (device.probe() if isinstance(device, Probing) else device.read())

    async def write(self, outputs: Mapping[str, float]) -> None:
        await self._end_reading()
        await self._device.write(outputs)

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        await self._end_reading()
        await self._device.write_in_order(outputs)

    async def close(self) -> None:
        await self._end_reading()
        await self._device.close()

    async def _read_in_time(self) -> Sample:
        now = asyncio.get_running_loop().time
        due, sample = now() + self._seconds, await self._device.read()
        return sample if now() <= due or _is_silent(sample) else self._late

    def _finish(self, reading: asyncio.Task[Sample]) -> Sample:
        """Only a sample that holds no value may be given again."""
        sample, self._reading = reading.result(), None
        self._failure = sample if _is_silent(sample) else None
        return sample

    async def _end_reading(self) -> None:
        """No device gets two calls at once."""
        if (reading := self._reading) is not None and not reading.done():
            self._reading = None
            await end_within(reading, 0)


def _is_silent(sample: Sample) -> bool:
    """A server that has lost the source of one tag still answers for the others."""
    qualities = {reading.quality for reading in sample.readings.values()}
    return qualities == {Quality.NO_LINK}
