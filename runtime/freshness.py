"""No command is based on an old sample, whatever the device and however long the PC has stalled."""

import asyncio
import math
from collections.abc import Awaitable, Mapping

from mimoloop.device import Device, Quality, Reading, Sample, unanswered
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop

_HUNG_SECONDS = 10.0


class FreshOnly:
    """A device whose samples expire after half the watchdog's time, and whose calls cannot hang.

    By then the PLC may be about to take over, so the permit in the sample is in doubt too.
    """

    def __init__(self, loop: Loop, device: Device) -> None:
        self._device, self._names = device, [signal.name for signal in loop.signals]
        self._life = loop.seconds(loop.watchdog_time) / 2
        timeouts = [4 * loop.timeout_seconds(name) for name in loop.devices]
        self._patience = max(_HUNG_SECONDS, 2 * self._life, *timeouts)
        self._too_old = f"the sample was over {self._life:g} s old: a device or this PC is too slow"
        self._hung = f"the device hung for {self._patience:g} s"
        self._expiry = -math.inf

    async def read(self) -> Sample:
        """The device's sample; without its good readings, if it took too long."""
        clock = asyncio.get_running_loop().time
        self._expiry = clock() + self._life
        try:
            async with asyncio.timeout(self._patience):
                sample = await self._device.read()
        except TimeoutError:
            return unanswered(self._names, self._hung)
        if clock() <= self._expiry:
            return sample
        stale = Reading(math.nan, Quality.NO_LINK, sample.link_failure or self._too_old)
        return sample._replace(readings=dict.fromkeys(sample.readings, stale))

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Make a move, unless its sample has expired."""
        if asyncio.get_running_loop().time() > self._expiry:
            raise DeviceError(self._too_old)
        await self._in_time(self._device.write(outputs))

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """Safe values do not depend on a sample."""
        await self._in_time(self._device.write_in_order(outputs))

    async def close(self) -> None:
        """Release the connection."""
        await self._device.close()

    async def _in_time(self, call: Awaitable[None]) -> None:
        try:
            async with asyncio.timeout(self._patience):
                await call
        except TimeoutError:
            raise DeviceError(self._hung) from None
