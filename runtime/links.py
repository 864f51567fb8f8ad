"""The devices as the real-time loop must treat them: slow, silent or hung, on a PC that can stall.

No move is based on an old sample, no actuator is written on an old permit, and no call hangs.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping

from mimoloop.config.loop import Loop, pause_seconds
from mimoloop.config.points import PERMIT
from mimoloop.deadlines import Deadline, writes_end_at
from mimoloop.device import Device, Probing, Quality, Reading, Sample, merged, unanswered
from mimoloop.device_group import DeviceGroup
from mimoloop.errors import DeviceError
from mimoloop.runtime.non_critical_device import not_waited_for
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.permit import is_answer

_HUNG_SECONDS = 10.0  # at the least; a device of the user's own has no time-outs to go by
_TIMEOUTS_TO_CONNECT = 3  # an RTU unit that has failed waits for silence twice
_WAIT_SECONDS = 0.05  # for other devices, after which the permit is read again
NO_PERMIT = "the permit could not be read for the handover's timeout, so the PLC has the plant"
_CUT_OFF = "the write was not confirmed within the handover's timeout"


def longest_call_seconds(loop: Loop) -> float:
    """For which a read or a write of every tag can last, if each request takes its time-out."""
    owners = [point.device for point in loop.points.values()]
    requests = {name: owners.count(name) + _TIMEOUTS_TO_CONNECT for name in loop.devices}
    each = {name: loop.timeout_seconds(name) + pause_seconds(loop, name) for name in loop.devices}
    return max(_HUNG_SECONDS, sum(n * each[name] for name, n in requests.items()))


class TimeLimitedDevice:
    """A `Device` around the real one. `clock` gives the supervisor's time.

    A sample expires after half the watchdog's time, since by then the PLC may be about to take
    over. The permit and the heartbeat go to the supervisor as soon as their device has answered.
    """

    def __init__(
        self, loop: Loop, device: Device, supervisor: Supervisor, clock: Callable[[], float]
    ) -> None:
        if isinstance(device, DeviceGroup) and not all(s.critical for s in loop.all_signals):
            device = not_waited_for(loop, device, supervisor.engine.regulator.signals.lost)
        self._device, self._supervisor, self._clock = device, supervisor, clock
        self._contact = supervisor.engine.contact
        self._signals = [signal.name for signal in loop.all_signals]
        self._actuators = {signal.name for signal in loop.actuators}
        self._parts = self._with_actuators = [device]
        self._part_of: dict[str, Device] = {}  # for each actuator, if there are several devices
        self._with_permit = device if self._contact.permit.is_read else None
        if isinstance(device, DeviceGroup):
            self._part_of = {n: device.devices[loop.points[n].device] for n in self._actuators}
            self._parts = list(device.devices.values())
            self._with_actuators = [part for part in self._parts if part in self._part_of.values()]
            self._with_permit = self._with_permit and device.devices[loop.points[PERMIT].device]
        self._watchdog_seconds = loop.seconds(loop.watchdog_time)
        self._max_age = self._watchdog_seconds / 2
        self._call_timeout = max(longest_call_seconds(loop), self._watchdog_seconds)
        self._too_old = (
            f"the sample was over {self._max_age:g} s old: a device or this PC is too slow"
        )
        self._hung = f"the device hung for {self._call_timeout:g} s"
        self._deadline, self._expiry, self._permit_arrived = Deadline(), -math.inf, -math.inf
        self._moved: set[Device] = set()  # whose actuators were written since the last read
        self.moving = False  # whether actuators are being written

    async def read(self) -> Sample:
        """The devices' sample; without its good readings, if it took too long."""
        now = asyncio.get_running_loop().time
        self._expiry, self._moved = now() + self._max_age, set()
        try:
            with self._deadline.within(self._call_timeout):
                if len(self._parts) == 1:
                    sample = await self._noting_handover(self._device.read)
                else:
                    reads = (self._noting_handover(part.read) for part in self._parts)
                    sample = merged(await asyncio.gather(*reads))
        except TimeoutError:
            return unanswered(self._signals, self._hung)
        waited = self._with_permit is not None and now() > self._permit_arrived + _WAIT_SECONDS
        if self._supervisor.trip_reason and sample.link_failure:
            await self.probe(actuators=True)  # one that is silent on a sensor may still take `safe`
        elif waited and self._supervisor.permitted and is_answer(sample.readings.get(PERMIT)):
            await self.probe(actuators=False)  # other devices have kept that answer waiting
        if now() <= self._expiry:
            return sample
        stale = Reading(math.nan, Quality.NO_LINK, sample.link_failure or self._too_old)
        return sample._replace(readings=dict.fromkeys(sample.readings, stale))

    async def probe(self, actuators: bool) -> Sample:
        """Read the permit afresh. With `actuators`, first connect to their devices too."""
        others = [d for d in self._with_actuators if actuators and d is not self._with_permit]
        try:
            with self._deadline.within(self._call_timeout):
                samples = list(await asyncio.gather(*map(self._probe, others)))
                if self._with_permit is not None:
                    samples.append(await self._probe(self._with_permit))
        except TimeoutError:
            return unanswered(self._signals, self._hung)
        return merged(samples)

    def sign_of_another_run(self) -> str:
        """Why nothing may be written, by what has been read so far; empty if it may."""
        return self._contact.obstacle(self._clock())

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Make a move, unless its sample has expired. Another device's move may age the permit."""
        parts = {self._part_of[name] for name in outputs if name in self._part_of}
        now, others = asyncio.get_running_loop().time, self._moved - parts
        self._moved |= parts
        if parts and others and self._with_permit and now() > self._permit_arrived + _WAIT_SECONDS:
            await self.probe(actuators=False)
        if now() > self._expiry:
            raise DeviceError(self._too_old)
        await self._write(self._device.write, outputs)

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        """Safe values do not depend on a sample."""
        await self._write(self._device.write_in_order, outputs)

    async def close(self) -> None:
        """Release the connection."""
        self._deadline.close()
        await self._device.close()

    async def _probe(self, part: Device) -> Sample:
        return await self._noting_handover(part.probe if isinstance(part, Probing) else part.read)

    async def _noting_handover(self, read: Callable[[], Awaitable[Sample]]) -> Sample:
        if self._with_permit is None:
            return await read()
        asked_at, sample = self._clock(), await read()
        self._contact.note(sample.readings, asked_at, self._clock())
        if PERMIT in sample.readings:
            self._permit_arrived = asyncio.get_running_loop().time()
        return sample

    async def _write(
        self, write: Callable[[Mapping[str, float]], Awaitable[None]], outputs: Mapping[str, float]
    ) -> None:
        """Rule 1 holds to the last request: a write is cut off when the permit expires."""
        permit, seconds, failure = self._contact.permit, self._call_timeout, self._hung
        self.moving, end = not self._actuators.isdisjoint(outputs), None
        try:
            if self.moving and permit.is_read:
                if not permit.allows(time := self._clock()):
                    raise DeviceError(NO_PERMIT)
                share = (permit.expiry - time) / permit.timeout
                seconds, failure = share * self._watchdog_seconds, _CUT_OFF
                end = writes_end_at.set(asyncio.get_running_loop().time() + seconds)
            with self._deadline.within(seconds):
                await write(outputs)
        except TimeoutError:
            raise DeviceError(failure) from None
        finally:
            self.moving = False
            if end is not None:
                writes_end_at.reset(end)
