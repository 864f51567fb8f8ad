"""Real drivers in a test."""

import asyncio
from contextlib import asynccontextmanager

from mimoloop import Quality
from mimoloop.drivers import connect


@asynccontextmanager
async def connected(loop):
    device = connect(loop)
    try:
        yield device
    finally:
        await device.close()


async def good_values(device):
    readings = (await device.read()).readings.items()
    return {name: each.value for name, each in readings if each.quality is Quality.GOOD}


async def answered(device):
    """The first sample that the device answers."""
    async with asyncio.timeout(30):
        while (sample := await device.read()).link_failure:
            await asyncio.sleep(0.02)
    return sample
