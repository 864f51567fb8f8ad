"""One loop on several devices."""

import asyncio

import pytest

from mimoloop import DeviceError
from support.devices import answered, connected, good_values
from support.loops import heaters, make_loop, node, tag
from support.scripted_server import ScriptedServer


@pytest.fixture
async def servers():
    servers = {name: await ScriptedServer().start() for name in ("a", "b")}
    yield servers
    for server in servers.values():
        await server.stop()


def loop_on(servers, owners, **others):
    devices = {n: {"url": f"modbus://127.0.0.1:{s.port}", "timeout": 9} for n, s in servers.items()}
    tags = [
        tag("holding", 2 * n) | {"device": each} if each in ("a", "b") else each | {"device": "c"}
        for n, each in enumerate(owners)
    ]
    return heaters(tags, devices=devices | others)


async def test_devices_are_read_at_the_same_time(servers):
    both = asyncio.Barrier(2)

    async def once_both_are_asked(request, reply):
        await both.wait()
        return reply

    for server in servers.values():
        server.tamper = once_both_are_asked
    async with connected(loop_on(servers, "aabb")) as device:
        assert len(await good_values(device)) == 4


async def test_one_loop_speaks_both_protocols(servers, node_opcua):
    opcua = {"url": f"opc.tcp://127.0.0.1:{node_opcua.port}", "timeout": 9}
    servers["a"].put(3, 0, 12.0)
    async with connected(
        loop_on(servers, ["a", node("6.y2"), node("6.u1"), "b"], c=opcua)
    ) as device:
        await answered(device)
        await device.write({"u1": 1.5, "u2": 2.5})
        assert await good_values(device) == {"y1": 12, "y2": 40, "u1": 1.5, "u2": 2.5}
    assert (node_opcua.ask(about="6.")["writes"], servers["b"].writes) == (
        [["6.u1", 1.5]],
        [(6, 2)],
    )


async def test_safe_values_keep_their_order_across_devices(servers):
    order = []
    for name, server in servers.items():
        server.on_write = lambda name=name: order.append(name)
    async with connected(loop_on(servers, "aaba")) as device:
        await device.read()
        await device.write_in_order({"u1": 0.0, "u2": 0.0})
    assert order == ["b", "a"]


async def test_a_frozen_device_does_not_keep_back_the_next_ones_safe_value(servers):
    written = asyncio.Event()
    servers["a"].on_write = written.set

    async def refuse_in_the_end(request, reply):
        await written.wait()
        return bytes([0x90, 4])

    async with connected(loop_on(servers, "aaba")) as device:
        await device.read()
        servers["b"].tamper = refuse_in_the_end
        with pytest.raises(DeviceError, match=r"device b .* exception 4"):
            await device.write_in_order({"u1": 0.0, "u2": 0.0})


async def test_a_slow_device_gets_its_safe_values_one_call_after_the_other(servers):
    async def slowly(request, reply):
        await asyncio.sleep(0.7 * (request[0] == 16))
        return reply

    devices = {n: {"url": f"modbus://127.0.0.1:{s.port}", "timeout": 9} for n, s in servers.items()}
    tags = [{"tag": tag("holding", 2 * n) | {"device": each}} for n, each in enumerate("abab")]
    loop = make_loop(shape=(1, 3), measurements=tags[3:], actuators=tags[:3], devices=devices)
    servers["a"].tamper = slowly
    async with connected(loop) as device, asyncio.timeout(8):
        await device.read()
        await device.write_in_order({"u1": 1.0, "u2": 2.0, "u3": 3.0})
    assert servers["a"].writes == [(0, 2), (4, 2)]
