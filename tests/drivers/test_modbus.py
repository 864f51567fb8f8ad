import asyncio
import math

import pytest

from mimoloop import DeviceError, Quality, drivers
from support.loops import heaters, make_loop, tag, wired_loop
from support.scripted_server import ScriptedServer, replying


@pytest.fixture
async def server():
    server = ScriptedServer()
    server.put(4, 0, 41.5, 42.5)
    server.put(3, 0, 10.0, 20.0)
    yield await server.start()
    await server.stop()


@pytest.fixture
async def connect(server):
    devices = []

    async def connect(loop=None, **keys):
        devices.append(drivers.connect(loop or wired_loop(server.port, **{"timeout": 1.0} | keys)))
        await devices[-1].read()
        server.requests.clear()
        return devices[-1]

    yield connect
    for device in devices:
        await device.close()


def plc(server, **keys):
    return {"plc": {"url": f"modbus://127.0.0.1:{server.port}", "timeout": 5} | keys}


async def values(device):
    return {name: reading.value for name, reading in (await device.read()).readings.items()}


GOOD = {"y1": 41.5, "y2": 42.5, "u1": 10.0, "u2": 20.0}


async def test_requests_split_at_the_protocols_limits(server, connect):
    def signals(table, **keys):
        return [keys | {"tag": tag(table, 4 * n) | {"type": "float64"}} for n in range(50)]

    loop = make_loop(
        shape=(50, 50),
        measurements=signals("input"),
        actuators=signals("holding", min=0, max=99),
        devices=plc(server),
    )
    device = await connect(loop)
    await device.write(wanted := {f"u{n}": n + 0.1 for n in range(1, 51)})
    assert (await values(device)).items() >= wanted.items()
    assert server.requests[:4] == [(16, 0, 120), (16, 120, 80), (3, 0, 124), (3, 124, 76)]


@pytest.mark.parametrize(("max_gap", "reads"), [(0, [(0, 2), (5, 2)]), (3, [(0, 7)])])
async def test_a_gap_is_read_only_if_allowed_and_never_written(server, connect, max_gap, reads):
    device = await connect(addresses=(0, 5), devices=plc(server, max_gap=max_gap))
    await device.write({"u1": 1.0, "u2": 2.0})
    assert await values(device) == GOOD | {"u1": 1, "u2": 2}
    assert [request[1:] for request in server.requests if request[0] == 3] == reads
    assert server.writes == [(0, 2), (5, 2)]


@pytest.mark.parametrize(("single", "functions"), [(False, [15, 16]), (True, [5, 6])])
async def test_counts_coils_and_references(server, connect, single, functions):
    counts = {"raw": [0, 27648], "range": [0, 100]}
    tags = [
        {"reference": 30011, "type": "int16", "raw": [-1000, 1000], "range": [-100, 100]},
        {"reference": 10010},
        {"reference": 400021, "type": "uint16"} | counts,
        {"table": "coil", "address": 9},
    ]
    loop = heaters(tags, actuators=({}, {"max": 1}), devices=plc(server, single_writes=single))
    server.tables[4][10], server.tables[2][9] = 65536 - 125, 1
    device = await connect(loop)
    await device.write({"u1": 25.001, "u2": 0.9})
    assert [function for function, *_ in server.requests] == functions
    assert (server.tables[3][20], server.tables[1][9]) == (6912, 1)
    assert await values(device) == {"y1": -12.5, "y2": 1, "u1": 25, "u2": 1}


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


async def test_after_a_time_out_the_system_is_told_to_send_nothing_more(server, connect):
    device, server.tamper = await connect(timeout=0.3), replying(lambda reply: None)
    await device.read()
    async with asyncio.timeout(20):
        while not server.resets:
            await asyncio.sleep(0.01)
    assert server.resets == 1


async def test_a_first_connection_that_fails_is_tried_again(server, connect):
    await server.stop()
    device = await connect()
    await server.start()
    assert await values(device) == GOOD


async def test_a_restarted_server_is_found_again(server, connect):
    device = await connect()
    assert not (await device.read()).reconnected
    await server.stop()
    for _ in range(2):
        assert (await device.read()).readings["y1"].quality is Quality.NO_LINK
    await server.start()
    assert await values(device) == GOOD
