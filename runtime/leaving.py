"""The way out: write the safe values if the PLC permits it, and say that the runtime has gone."""

import asyncio

from mimoloop.device import Device, Sample
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop
from mimoloop.runtime.cycle import attempt
from mimoloop.runtime.modes import Mode
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.tasks import end_within

# With the last cycle and the closing of files and links, these keep an exit within two seconds.
_SAFE_SECONDS = 1.0
_PERMIT_SECONDS = 0.4  # of those
_FAREWELL_SECONDS = 0.1

_RETRY_SECONDS = 0.05
_LEFT_ALONE = "the PLC has the actuators, so they were left alone"


async def leave(loop: Loop, supervisor: Supervisor, device: Device) -> str:
    """Tell how the actuators were left. Raises `DeviceError` if that is not as it should be."""
    if supervisor.mode is Mode.WAITING:
        cause = supervisor.fault or "the device has not answered"
        raise DeviceError(f"nothing was ever controlled or written: {cause}. Check the devices.")
    last = supervisor.sample
    lost = last.link_failure if last.readings else "the device has not answered"
    cause = lost or "the device did not answer in time"

    what = "safe outputs" if supervisor.leaves_safe else "starting outputs"

    async def make_safe() -> str:
        nonlocal lost, cause
        if supervisor.mode is Mode.TRACKING:
            return _LEFT_ALONE
        sample = None if loop.handover is None else await _fresh_permit(device)
        while (writes := supervisor.safe_writes(sample)).outputs:
            if not (failure := await attempt(writes, device)):
                values = (f"{name} = {value:g}" for name, value in writes.outputs.items())
                return f"{what}: {', '.join(values)}"
            cause = lost or failure
            await asyncio.sleep(_RETRY_SECONDS)
            sample = await device.read()  # reconnects
            lost = sample.link_failure
        if not supervisor.permitted:
            return _LEFT_ALONE
        if lost:
            raise DeviceError(f"the actuators' state is unknown: {lost}. Check them now.")
        return f"{what}: all hold"

    ended = await end_within(safe := asyncio.create_task(make_safe()), _SAFE_SECONDS)
    await end_within(asyncio.create_task(attempt(supervisor.farewell(), device)), _FAREWELL_SECONDS)
    if not ended:
        raise DeviceError(f"the {what} were NOT written: {cause}. Check the actuators now.")
    return safe.result()


async def _fresh_permit(device: Device) -> Sample | None:
    """The last sample may be a whole period old."""
    reading = asyncio.create_task(device.read())
    return reading.result() if await end_within(reading, _PERMIT_SECONDS) else None
