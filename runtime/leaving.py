"""The way out: write the safe values if the PLC permits it, and say that the runtime has gone."""

import asyncio
from contextlib import suppress

from mimoloop.device import Device
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop
from mimoloop.runtime.cycle import attempt
from mimoloop.runtime.modes import Mode
from mimoloop.runtime.supervisor import Supervisor

# With the last cycle and the closing of files and links, these keep an exit within two seconds.
_SAFE_SECONDS = 1.0
_PERMIT_SECONDS = 0.4  # of those
_FAREWELL_SECONDS = 0.1

_RETRY_SECONDS = 0.05


async def leave(loop: Loop, supervisor: Supervisor, device: Device) -> str:
    """Tell how the actuators were left. Raises `DeviceError` if that is not as it should be."""
    try:
        return await _make_safe(loop, supervisor, device)
    finally:
        if supervisor.mode is not Mode.WAITING:
            with suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    await attempt(supervisor.farewell(), device)


async def _make_safe(loop: Loop, supervisor: Supervisor, device: Device) -> str:
    silence = "the device has not answered"
    lost = supervisor.sample.link_failure if supervisor.sample.readings else silence
    waiting, sample, cause = supervisor.mode is Mode.WAITING, None, lost or "no answer in time"
    if supervisor.mode is Mode.TRACKING:
        return "the PLC has the actuators, so they were left alone"
    with suppress(TimeoutError):
        async with asyncio.timeout(_SAFE_SECONDS):
            if loop.handover is not None and not waiting:  # the last permit may be a period old
                with suppress(TimeoutError):
                    sample = await asyncio.wait_for(device.read(), _PERMIT_SECONDS)
            while (writes := supervisor.safe_writes(sample)).outputs:
                if not (failure := await attempt(writes, device)):
                    values = (f"{name} = {value:g}" for name, value in writes.outputs.items())
                    return f"safe outputs: {', '.join(values)}"
                cause = lost or failure
                await asyncio.sleep(_RETRY_SECONDS)
                sample = await device.read()  # reconnects
                lost = sample.link_failure
            if not supervisor.permitted and not (waiting and lost):
                return "the PLC has the actuators, so they were left alone"
            if lost is None:
                return "safe outputs: all hold"
            if supervisor.permitted:
                raise DeviceError(f"the actuators' state is unknown: {lost}.")
    if waiting:
        raise DeviceError(f"nothing was ever controlled: {cause}. Check the device's settings.")
    raise DeviceError(f"a safe output was NOT written: {cause}. Check the actuators now.")
