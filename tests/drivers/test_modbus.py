import asyncio
import math

import pytest

from mimoloop import DeviceError, Quality
from mimoloop.drivers import ModbusDevice
from mimoloop.drivers.spans import merge
from mimoloop.loop_tables import Tag
from mimoloop.registers import decode, encode
from support.loops import tag, wired_loop
from support.scripted_server import ScriptedServer


@pytest.fixture
async def server():
    server = ScriptedServer()
    server.put(4, 0, 41.5, 42.5)
    server.put(3, 0, 10.0, 20.0)
    await server.start()
    yield server
    await server.stop()


@pytest.fixture
async def connect(server):
    devices = []

    async def connect(**keys):
        devices.append(ModbusDevice(wired_loop(server.port, **{"timeout": 1.0} | keys)))
        await devices[-1].read()
        server.requests.clear()
        return devices[-1]

    yield connect
    for device in devices:
        await device.close()


def replying(change):
    async def tamper(request, reply):
        return change(reply)

    return tamper


async def values(device):
    return {name: reading.value for name, reading in (await device.read()).readings.items()}


GOOD = {"y1": 41.5, "y2": 42.5, "u1": 10.0, "u2": 20.0}


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ("ABCD", (0x47F1, 0x2000)),
        ("CDAB", (0x2000, 0x47F1)),
        ("BADC", (0xF147, 0x0020)),
        ("DCBA", (0x0020, 0xF147)),
    ],
)
def test_byte_orders(order, words):
    assert encode(123456.0, order) == words
    assert decode(words, order) == 123456.0


def test_spans_split_at_the_limit_and_at_gaps():
    tags = {str(n): Tag(**tag("holding", n)) for n in [*range(0, 130, 2), 131]}
    assert [(s.address, s.end) for s in merge(tags, 123)] == [(0, 122), (122, 130), (131, 133)]


async def test_neighbours_share_a_request_in_whatever_order_they_are_listed(server, connect):
    device = await connect(addresses=(2, 0))
    await device.write({"u1": 1.5, "u2": 2.5})
    assert await values(device) == GOOD | {"u1": 1.5, "u2": 2.5}
    assert server.requests == [(16, 0, 4), (3, 0, 4), (4, 0, 4)]
    assert server.holding(0) == 2.5


async def test_safe_values_go_out_in_the_listed_order(server, connect):
    await (await connect(addresses=(2, 0))).write_in_order({"u1": 0.0, "u2": 0.0})
    assert server.writes == [(2, 2), (0, 2)]


async def test_one_refused_safe_value_does_not_keep_back_the_next(server, connect):
    device, server.read_only = await connect(), {0}
    with pytest.raises(DeviceError, match=r"write of u1 .* exception 2"):
        await device.write_in_order({"u1": 0.0, "u2": 0.0})
    assert (server.holding(0), server.holding(2)) == (10.0, 0.0)


@pytest.mark.parametrize("value", [math.nan, math.inf, 100.001, -1e-9])
async def test_a_bad_value_stops_the_whole_move(server, connect, value):
    with pytest.raises(DeviceError, match="not sent"):
        await (await connect(addresses=(0, 10))).write({"u1": 5.0, "u2": value})
    assert server.writes == []


async def test_rounding_to_float32_stays_within_the_limits(server, connect):
    await (await connect(limits=(-0.1, 0.1))).write({"u1": 0.1, "u2": -0.1})
    assert 0.1 - 1e-8 < server.holding(0) == -server.holding(2) <= 0.1


async def test_nan_spoils_only_its_own_reading(server, connect):
    server.put(4, 2, math.nan)
    readings = (await (await connect()).read()).readings
    assert (readings["y1"].quality, readings["y2"].quality) == (Quality.GOOD, Quality.BAD)
    assert "input register 2" in readings["y2"].cause


@pytest.mark.parametrize(
    ("change", "quality", "words"),
    [
        (
            lambda reply: bytes([reply[0] | 0x80, 2]),
            Quality.BAD,
            "exception 2 (illegal data address",
        ),
        (lambda reply: bytes([reply[0] | 0x80, 11]), Quality.NO_LINK, "gateway"),
        (lambda reply: bytes([reply[0], 4]) + reply[2:6], Quality.NO_LINK, "does not fit"),
        (lambda reply: reply[:5], Quality.NO_LINK, "a read of"),
        (lambda reply: None, Quality.NO_LINK, "no answer"),
    ],
    ids=["exception", "gateway", "short", "cut off", "silent"],
)
async def test_a_bad_reply_is_named_and_the_next_read_is_good(
    server, connect, change, quality, words
):
    device, server.tamper = await connect(), replying(change)
    reading = (await device.read()).readings["y1"]
    assert reading.quality is quality
    assert words in reading.cause
    assert "device plc" in reading.cause
    server.tamper = None
    assert await values(device) == GOOD


async def test_a_wrong_echo_is_a_failed_write(server, connect):
    device, server.tamper = await connect(), replying(lambda reply: reply[:2] + b"\x09" + reply[3:])
    with pytest.raises(DeviceError, match="does not fit"):
        await device.write({"u1": 1.0, "u2": 2.0})


async def test_a_late_reply_never_answers_the_next_request(server, connect):
    device, released = await connect(), asyncio.Event()

    async def late(request, reply):
        await released.wait()
        return reply

    server.tamper, server.transaction_id = late, 0
    assert (await device.read()).readings["u1"].quality is Quality.NO_LINK
    server.put(3, 0, 11.0)
    released.set()
    assert await values(device) == GOOD | {"u1": 11.0}
    assert server.connections == 2


async def test_an_unanswered_write_is_sent_once_and_never_replayed(server, connect):
    device, server.tamper = await connect(), replying(lambda reply: None)
    with pytest.raises(DeviceError, match="no answer"):
        await device.write({"u1": 1.0, "u2": 2.0})
    server.tamper = None
    with pytest.raises(DeviceError, match="not connected"):
        await device.write({"u1": 3.0, "u2": 4.0})
    assert (await device.read()).reconnected
    assert len(server.writes) == 1


async def test_a_restarted_server_is_found_again(server, connect):
    device = await connect()
    assert not (await device.read()).reconnected
    await server.stop()
    for _ in range(2):
        assert (await device.read()).readings["y1"].quality is Quality.NO_LINK
    await server.start()
    assert await values(device) == GOOD
