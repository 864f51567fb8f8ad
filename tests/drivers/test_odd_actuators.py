"""Write-only tags, tags that are found beyond their limits, and the permit's place in a read."""

import pytest

from mimoloop import DeviceError
from mimoloop.drivers import connect, survey
from mimoloop.runtime import Runtime
from support.devices import answered, connected, good_values
from support.loops import opcua_loop, tag, wired_loop
from support.scripted_server import ScriptedServer

WORD = {"table": "holding", "type": "uint16"}
HANDOVER = {"heartbeat": WORD | {"address": 20}, "permit": WORD | {"address": 30}}


@pytest.fixture
async def server():
    server = await ScriptedServer().start()
    server.tables[3][30] = 1
    yield server
    await server.stop()


async def test_a_write_only_register_is_read_neither_by_a_run_nor_by_a_survey(server):
    loop = wired_loop(server.port, timeout=9, actuators=[{"write_only": True}, {}])
    async with connected(loop) as device:
        assert "u1" not in (await device.read()).readings
        await device.write({"u1": 5.0, "u2": 6.0})
    assert not any(finding.problem for finding in await survey(loop))
    assert (server.holding(0), server.holding(2)) == (5, 6)
    assert not [each for each in server.requests if each[:2] == (3, 0)]


async def test_a_unit_with_only_such_registers_is_still_waited_for(server):
    other = await ScriptedServer().start()
    devices = {
        n: {"url": f"modbus://127.0.0.1:{s.port}", "timeout": 9}
        for n, s in (("a", server), ("b", other))
    }
    loop = wired_loop(
        0,
        devices=devices,
        measurements=[{"tag": tag("input", n) | {"device": "a"}} for n in (0, 2)],
        actuators=[
            {"tag": tag("holding", n) | {"device": "b"}, "write_only": True} for n in (0, 2)
        ],
    )
    await other.stop()
    async with connected(loop) as device:
        assert "accepts no connection" in (await device.read()).link_failure
        await other.start()
        await answered(device)
        await device.write({"u1": 5.0, "u2": 6.0})
    await other.stop()
    assert other.requests == [(16, 0, 4)]


async def beyond_a_limit_only_on_the_way_back(narrow, wide):
    async with connected(narrow) as device, connected(wide) as other:
        await answered(other)
        await other.write({"u1": 90.0, "u2": 30.0})
        await answered(device)
        with pytest.raises(DeviceError, match="u2 = 61 is beyond its limits"):
            await device.write({"u1": 89.0, "u2": 61.0})
        for value in (89.0, 60.0):
            await device.write({"u1": value, "u2": 30.0})
            assert (await device.read()).readings["u1"].value == value
        with pytest.raises(DeviceError, match="u1 = 61 is beyond its limits"):
            await device.write({"u1": 61.0, "u2": 30.0})


async def test_modbus_goes_beyond_a_limit_only_on_the_way_back(server):
    loops = (wired_loop(server.port, timeout=9, limits=(0, most)) for most in (60, 100))
    await beyond_a_limit_only_on_the_way_back(*loops)


async def test_opcua_goes_beyond_a_limit_only_on_the_way_back(node_opcua):
    loops = (opcua_loop(node_opcua.port, 9, limits=(0, most)) for most in (60, 100))
    await beyond_a_limit_only_on_the_way_back(*loops)


async def test_the_permit_is_read_last(server):
    async with connected(wired_loop(server.port, timeout=9, handover=HANDOVER)) as device:
        await device.read()
    assert server.requests == [(3, 20, 1), (3, 0, 4), (4, 0, 4), (3, 30, 1)]


async def test_a_unit_that_is_silent_on_its_sensors_still_gets_safe(server):
    async def deaf(request, reply):
        return None if request[0] == 4 else reply

    server.put(3, 0, 30, 30)
    loop = wired_loop(
        server.port, timeout=0.5, max_bad_cycles=1, handover=HANDOVER | {"timeout": 60}
    )
    runtime = Runtime(loop, None, connect(loop))
    async with runtime.running():
        async for cycle in runtime.cycles():
            server.tamper = deaf if cycle.mode != "waiting" else None
            if cycle.mode == "tripped" and cycle.written:
                break
        assert server.holding(0) == 0
        server.put(3, 0, 30, 30)
    assert server.holding(0) == 0


@pytest.mark.parametrize(
    "keys",
    [
        {"actuators": [{"readback": tag("holding", 4)}, {}]},
        {"disturbances": [{"name": "d", "tag": tag("holding", 4)}]},
    ],
    ids=["a read-back", "a disturbance"],
)
async def test_a_tag_that_is_refused_does_not_spoil_its_neighbours(server, keys):
    server.missing = {4}
    loop = wired_loop(server.port, timeout=9, **keys)
    async with connected(loop) as device:
        assert (await good_values(device)).keys() == {"y1", "y2", "u1", "u2"}
