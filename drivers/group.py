"""A loop's devices as one, whatever their protocols."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from itertools import groupby
from typing import Protocol

from mimoloop.device import Device, Reading, Sample
from mimoloop.drivers.finding import Finding
from mimoloop.errors import DeviceError
from mimoloop.loop import Loop

_TURN_SECONDS = 0.3  # for which a silent device may keep back the next one's safe values


class Driver(Device, Protocol):
    """One device of a loop file."""

    async def survey(self) -> list[Finding]:
        """Read each tag, and look for the mistake where it seems wrong. Writes nothing."""


def connect(loop: Loop) -> Device:
    """The loop's devices behind one `Device`. Connections open at the first `read`."""
    drivers = _drivers(loop)
    return next(iter(drivers.values())) if len(drivers) == 1 else _Group(loop, drivers)


async def survey(loop: Loop) -> list[Finding]:
    """Read every tag once, the written ones too, and write none."""
    drivers = _drivers(loop).values()
    try:
        found = await asyncio.gather(*(driver.survey() for driver in drivers))
    finally:
        await asyncio.gather(*(driver.close() for driver in drivers))
    by_name = {finding.name: finding for findings in found for finding in findings}
    return [by_name[name] for name in loop.points]


def _drivers(loop: Loop) -> dict[str, Driver]:
    protocols = {name: loop.devices[name].protocol for name in loop.require_tags()}
    drivers: dict[str, Driver] = {}
    if units := [name for name in protocols if protocols[name] == "modbus"]:
        from mimoloop.drivers.modbus import modbus_devices

        drivers |= modbus_devices(loop, units)
    if servers := [name for name in protocols if protocols[name] == "opcua"]:
        from mimoloop.drivers.opcua import OpcUaDevice

        drivers |= {name: OpcUaDevice(loop, name) for name in servers}
    return drivers


class _Group:
    """Reads and moves go to all devices at once, so a cycle takes as long as the slowest."""

    def __init__(self, loop: Loop, devices: Mapping[str, Device]) -> None:
        self._devices = devices
        self._owner = {name: point.device for name, point in loop.points.items()}

    async def read(self) -> Sample:
        samples = await asyncio.gather(*(device.read() for device in self._devices.values()))
        readings: dict[str, Reading] = {}
        for sample in samples:
            readings |= sample.readings
        return Sample(readings, any(sample.reconnected for sample in samples))

    async def write(self, outputs: Mapping[str, float]) -> None:
        shares: dict[str, dict[str, float]] = {}
        for name, value in outputs.items():
            shares.setdefault(self._owner[name], {})[name] = value
        await _all(self._devices[owner].write(share) for owner, share in shares.items())

    async def write_in_order(self, outputs: Mapping[str, float]) -> None:
        turns: list[asyncio.Task[None]] = []
        try:
            for owner, names in groupby(outputs, self._owner.__getitem__):
                share = {name: outputs[name] for name in names}
                turns.append(asyncio.create_task(self._devices[owner].write_in_order(share)))
                await asyncio.wait(turns[-1:], timeout=_TURN_SECONDS)
        except asyncio.CancelledError:
            for turn in turns:
                turn.cancel()
            await asyncio.gather(*turns, return_exceptions=True)
            raise
        await _all(turns)

    async def close(self) -> None:
        await _all(device.close() for device in self._devices.values())


async def _all(calls: Iterable[Awaitable[None]]) -> None:
    """Let every call end, and then raise what failed."""
    errors = [each for each in await asyncio.gather(*calls, return_exceptions=True) if each]
    for error in errors:
        if not isinstance(error, DeviceError):
            raise error
    if errors:
        raise DeviceError("; ".join(dict.fromkeys(map(str, errors))))
