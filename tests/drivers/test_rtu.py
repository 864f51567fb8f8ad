"""What differs on RTU, where a reply does not name its request."""

import asyncio

import pytest

from mimoloop import DeviceError
from support.commands import background, wait_for
from support.devices import connected, good_values
from support.loops import heaters, tag
from support.scripted_server import ScriptedServer

TIMEOUT = 0.3


@pytest.fixture
async def server():
    server = ScriptedServer(rtu=True)
    for address in (0, 10, 20, 30):
        server.put(3, address, 1.0 + address)
    yield await server.start()
    await server.stop()


def two_units(url, units=(1, 1, 1, 1), **keys):
    """Four requests that are alike but for their addresses, so that one reply fits them all."""
    tags = [tag("holding", 10 * n) | {"device": f"unit {unit}"} for n, unit in enumerate(units)]
    devices = {
        f"unit {unit}": {"url": url, "unit": unit, "timeout": TIMEOUT} | keys for unit in units
    }
    return connected(heaters(tags, devices=devices, max_bad_cycles=2))


def gateway(server):
    return f"modbus-rtu://127.0.0.1:{server.port}"


GOOD = {"y1": 1, "y2": 11, "u1": 21, "u2": 31}


async def never_shifted(server, device, lateness):
    assert await good_values(device) == GOOD

    async def late_once(request, reply):
        server.tamper = slow
        await asyncio.sleep(lateness * TIMEOUT)
        return reply

    async def slow(request, reply):
        await asyncio.sleep(0.02)
        return reply

    server.tamper, seen = late_once, []
    while seen[-2:] != [GOOD, GOOD] and len(seen) < 20:
        seen.append(await good_values(device))
    assert seen[0] == {}
    assert seen[-1] == GOOD
    assert all(each in ({}, GOOD) for each in seen)


@pytest.mark.parametrize("lateness", [1.5, 2.5])
async def test_a_late_reply_through_a_gateway_never_shifts_the_later_ones(server, lateness):
    async with two_units(gateway(server)) as device:
        await never_shifted(server, device, lateness)


@pytest.mark.parametrize("lateness", [1.5, 2.5])
async def test_a_late_reply_on_a_serial_line_never_shifts_the_later_ones(
    server, socat, tmp_path, lateness
):
    line = f"pty,raw,echo=0,link={tmp_path}/tty", f"tcp:127.0.0.1:{server.port},nodelay"
    with background(socat, "-d", "-d", *line) as process:
        wait_for(process.stderr, "starting data transfer loop")
        async with two_units(f"serial://{tmp_path}/tty", parity="none") as device:
            await never_shifted(server, device, lateness)


async def test_a_silent_unit_costs_the_other_neither_its_readings_nor_its_safe_value(server):
    async with two_units(gateway(server), units=(1, 2, 1, 2)) as device:
        assert await good_values(device) == GOOD
        server.silent_units, server.units = {1}, []
        for _ in range(4):
            assert await good_values(device) == {"y2": 11, "u2": 31}
        with pytest.raises(DeviceError, match=r"device unit 1 .* not connected"):
            await device.write_in_order({"u1": 0.0, "u2": 0.0})
        assert (server.holding(20), server.holding(30)) == (21, 0)
        assert server.units.count(1) == 2  # of the four cycles: after two failures it rests
        assert server.connections == 1
        server.silent_units = set()
        async with asyncio.timeout(20):
            while "y1" not in await good_values(device):
                await asyncio.sleep(0.05)


async def test_a_cancelled_request_leaves_the_line_fit_for_the_safe_values(server):
    async with two_units(gateway(server), timeout=5) as device:
        await device.read()
        asked = asyncio.Event()

        async def slow(request, reply):
            asked.set()
            await asyncio.sleep(0.05)
            return reply

        server.tamper, reading = slow, asyncio.create_task(device.read())
        await asked.wait()
        reading.cancel()
        await device.write_in_order({"u1": 0.0})
        assert await good_values(device) == GOOD | {"u1": 0}


async def test_a_missing_serial_port_is_named(tmp_path):
    async with two_units(f"serial://{tmp_path}/none") as device:
        assert "/none, unit 1) cannot be opened" in (await device.read()).link_failure
