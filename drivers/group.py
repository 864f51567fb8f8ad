"""A loop's devices as one, whatever their protocols."""

import asyncio
from typing import Protocol

from mimoloop.config.loop import Loop
from mimoloop.device import Device
from mimoloop.device_group import DeviceGroup
from mimoloop.drivers.finding import Finding, judged


class Driver(Device, Protocol):
    """One device of a loop file."""

    async def survey(self) -> list[Finding]:
        """Read each tag, and look for the mistake where it seems wrong. Writes nothing."""


def connect(loop: Loop) -> Device:
    """The loop's devices behind one `Device`. Connections open at the first `read`."""
    drivers = _drivers(loop)
    return next(iter(drivers.values())) if len(drivers) == 1 else DeviceGroup(loop, drivers)


async def survey(loop: Loop) -> list[Finding]:
    """Read every tag once, but for those that are `write_only`, and write none.

    A finding has a `problem` where `mimoloop check --connect` would fail.
    """
    drivers = _drivers(loop).values()
    try:
        found = await asyncio.gather(*(driver.survey() for driver in drivers))
    finally:
        await asyncio.gather(*(driver.close() for driver in drivers))
    by_name = {finding.name: finding for findings in found for finding in findings}
    return judged(loop, [by_name[name] for name in loop.points])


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
