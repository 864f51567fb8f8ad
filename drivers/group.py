"""A loop's devices as one, whatever their protocols."""

import asyncio

from mimoloop.config.loop import Loop
from mimoloop.device import Device
from mimoloop.device_group import DeviceGroup
from mimoloop.drivers.finding import Finding, judged


def connect(loop: Loop) -> Device:
    """The loop's devices behind one `Device`. Connections open at the first `read`."""
    drivers: dict[str, Device] = {}
    if units := _speaking(loop, "modbus"):
        from mimoloop.drivers.modbus import modbus_devices, warn_of_long_pauses, warn_of_slow_meters

        warn_of_long_pauses(loop, units)
        warn_of_slow_meters(loop, units)
        drivers |= modbus_devices(loop, units)
    if servers := _speaking(loop, "opcua"):
        from mimoloop.drivers.opcua import OpcUaDevice

        drivers |= {name: OpcUaDevice(loop, name) for name in servers}
    return next(iter(drivers.values())) if len(drivers) == 1 else DeviceGroup(loop, drivers)


async def survey(loop: Loop) -> list[Finding]:
    """Read every tag, but for those that are `write_only`, and write none.

    A finding has a `problem` where `mimoloop check --connect` would fail.
    """
    surveys = []
    if servers := _speaking(loop, "opcua"):
        from mimoloop.drivers.opcua import OpcUaDevice

        surveys += [device.survey() for device in [OpcUaDevice(loop, name) for name in servers]]
    if units := _speaking(loop, "modbus"):
        from mimoloop.drivers.modbus import survey_units

        surveys.append(survey_units(loop, units))
    by_name = {each.name: each for findings in await asyncio.gather(*surveys) for each in findings}
    return judged(loop, [by_name[name] for name in loop.points])


def _speaking(loop: Loop, protocol: str) -> list[str]:
    return [name for name in loop.require_tags() if loop.devices[name].protocol == protocol]
