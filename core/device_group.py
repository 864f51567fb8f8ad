"""Several devices behind one `Device`."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from itertools import groupby

from mimoloop.config.loop import Loop
from mimoloop.device import Device, Sample, merged
from mimoloop.errors import DeviceError

_TURN_SECONDS = 0.3  # for which a silent device may keep back the next one's safe values


class DeviceGroup:
    """Reads and moves go to all devices at once, so a cycle takes as long as the slowest."""

    def __init__(self, loop: Loop, devices: Mapping[str, Device]) -> None:
        self.devices = devices
        self._owner = {name: point.device for name, point in loop.points.items()}

    async def read(self) -> Sample:
        return merged(await asyncio.gather(*(device.read() for device in self.devices.values())))

    async def write(self, outputs: Mapping[str, float]) -> None:
        shares: dict[str, dict[str, float]] = {}
        for name, value in outputs.items():
            shares.setdefault(self._owner[name], {})[name] = value
        await _all(self.devices[owner].write(share) for owner, share in shares.items())

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        turns: list[asyncio.Task[None]] = []
        last_of: dict[str, asyncio.Task[None]] = {}

        async def take_turn(owner: str, names: list[str], after: asyncio.Task[None] | None) -> None:
            if after is not None:  # no device gets two calls at once
                await asyncio.wait([after])
            await self.devices[owner].write_in_order({name: outputs[name] for name in names})

        try:
            for owner, names in groupby(outputs, self._owner.__getitem__):
                turn = asyncio.create_task(take_turn(owner, list(names), last_of.get(owner)))
                turns.append(turn)
                last_of[owner] = turn
                await asyncio.wait([turn], timeout=_TURN_SECONDS)
        except asyncio.CancelledError:
            for turn in turns:
                turn.cancel()
            await asyncio.gather(*turns, return_exceptions=True)
            raise
        await _all(turns)

    async def close(self) -> None:
        await _all(device.close() for device in self.devices.values())


async def _all(calls: Iterable[Awaitable[None]]) -> None:
    """Let every call end, and then raise what failed."""
    errors = [each for each in await asyncio.gather(*calls, return_exceptions=True) if each]
    for error in errors:
        if not isinstance(error, DeviceError):
            raise error
    if errors:
        raise DeviceError("; ".join(dict.fromkeys(map(str, errors))))
