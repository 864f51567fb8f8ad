"""OPC UA servers as their users describe them, played by asyncua over a real socket."""

import asyncio
import struct

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession

from mimoloop import DeviceError, Quality
from mimoloop.drivers import connect, survey
from mimoloop.runtime import Runtime, Supervisor
from mimoloop.runtime.cycle import run_cycle
from support.asyncua_server import DAY, PLAIN, TODAY, VALUES, asyncua_server
from support.devices import answered, connected, good_values
from support.loops import heaters, make_controller, node, opcua_loop
from support.relay import Relay
from support.scripted_server import ScriptedServer

pytestmark = pytest.mark.asyncio(loop_scope="module")

CODES = ua.StatusCodes
LOW, CONSTANT = 0x500, 0x700  # limit bits, with the flag that says that there are some


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    async with asyncua_server() as server:
        yield server


@pytest_asyncio.fixture(loop_scope="module")
async def server(running):
    for name, value in VALUES.items():
        await running.put(name, value)
    await set_state(running, "Running")
    return running


async def set_state(server, name):
    state = ua.Variant(int(ua.ServerState[name]), ua.VariantType.Int32)
    await server.get_node(ua.ObjectIds.Server_ServerStatus_State).write_value(state)


async def held(server, name):
    return await server.get_node(f"ns=2;s={name}").read_value()


def loop_on(server, tags=PLAIN, timeout=5, device=(), **keys):
    return opcua_loop(server.port, 0, timeout, device, tags, **keys)


@pytest.mark.parametrize("state", ["Test", "Suspended", "CommunicationFault"])
async def test_only_a_running_server_is_controlled(server, state):
    async with connected(loop_on(server)) as device:
        await answered(device)
        await set_state(server, state)
        assert f"is in the state {state}" in (await device.read()).link_failure
        with pytest.raises(DeviceError):
            await device.write_in_order({"u1": 5.0})
        assert state in (await survey(loop_on(server)))[0].problem
        await set_state(server, "Running")
        assert (await good_values(device))["u1"] == 0


@pytest.mark.parametrize(
    ("status", "quality", "words"),
    [
        (CODES.GoodLocalOverride, Quality.FORCED, "GoodLocalOverride for y1"),
        (CODES.GoodLocalOverride | LOW, Quality.FORCED, "GoodLocalOverride (limit bits Low)"),
        (CONSTANT, Quality.FORCED, "Good (limit bits Constant)"),
        (LOW, Quality.GOOD, ""),
        (CODES.BadSensorFailure | LOW, Quality.BAD, "BadSensorFailure (limit bits Low)"),
        (
            CODES.UncertainSensorNotAccurate | 0x600,
            Quality.UNCERTAIN,
            "NotAccurate (limit bits High",
        ),
        (CODES.BadNoCommunication | CONSTANT, Quality.NO_LINK, "BadNoCommunication"),
        (0x8FFF0000, Quality.BAD, "Bad 0x8FFF0000"),
    ],
)
async def test_a_status_with_its_limit_bits(server, status, quality, words):
    async with connected(loop_on(server)) as device:
        await answered(device)
        await server.put("c", 30.0, status)
        reading = (await device.read()).readings["y1"]
    assert (reading.quality, words in reading.cause) == (quality, True)


async def cycling(loop, device):
    """Each call makes so many cycles in auto, with no time in between."""
    await answered(device)
    controller = make_controller(loop, ki=[[10, 0], [0, 10]])
    supervisor, times = Supervisor(loop, controller, auto=True), iter(range(10**6))

    async def cycles(count):
        return [await run_cycle(supervisor, device, 0.1 * next(times)) for _ in range(count)]

    return supervisor, cycles


async def test_a_forced_measurement_moves_no_valve_and_trips(server):
    async with connected(loop := loop_on(server, limits=(-50, 50))) as device:
        supervisor, cycles = await cycling(loop, device)
        await cycles(3)
        await server.put("c", 30.0, CODES.GoodLocalOverride)
        assert [cycle.written for cycle in await cycles(5)] == [{}] * 4 + [{"u1": -50, "u2": -50}]
        assert "so it is forced" in supervisor.trip_reason


async def test_a_forced_actuator_is_an_override_even_if_its_node_takes_the_writes(server):
    loop = loop_on(server, measurements=({"setpoint": 41}, {"setpoint": 41}))
    async with connected(loop) as device:
        supervisor, cycles = await cycling(loop, device)
        await cycles(3)
        value = 20.0
        for _ in range(20):
            await server.put("a", value, CODES.GoodLocalOverride)
            await cycles(1)
            assert supervisor.alarms[0][:2] == ("u1", "not following")
            value = await held(server, "a")
        assert [alarm[:2] for alarm in supervisor.alarms[1:]] == [("run", "too few actuators")]
        assert (value, supervisor.mode, supervisor.fault) == (20, "auto", "")
        first, second = (cycle.written["u1"] for cycle in await cycles(2))
        assert 21 <= first < 22  # the integral adds 1 in a cycle, and 20 were held back
        assert second - first == pytest.approx(1)
        assert not supervisor.alarms


async def test_a_forced_permit_counts_and_may_be_a_bit(server):
    handover = {"heartbeat": node("u", index=0), "permit": node("flags", bit=3)}
    loop = loop_on(server, handover=handover, device={"array_writes": "whole"})
    async with connected(loop) as device:
        assert (await answered(device)).readings["handover.permit"].value == 1
        await server.put("flags", 0b0111, CODES.GoodLocalOverride)
        assert (await good_values(device))["handover.permit"] == 0
        await server.put("flags", 8.0)
        assert "has no bit 3" in (await device.read()).readings["handover.permit"].cause


async def test_a_value_is_stale_once_its_stamp_stands_still_whatever_the_servers_clock_says(server):
    loop = loop_on(server, measurements=({"stale_after": 0.45}, {}))
    async with connected(loop) as device:
        supervisor, cycles = await cycling(loop, device)
        assert "without a source time stamp" in (await device.read()).readings["y1"].cause
        for number in range(10):  # y2's stamp never moves, and is not asked about
            await server.put("c", 40.0, stamp=TODAY - 99 * DAY + number * DAY / 1e6)
            await cycles(1)
            assert not supervisor.fault
        qualities = [cycle.sample.readings["y1"].quality for cycle in await cycles(5)]
        assert qualities == [Quality.GOOD] * 4 + [Quality.FROZEN]
        assert "its time stamp has not moved for 0.45 s" in supervisor.fault


@pytest_asyncio.fixture(loop_scope="module")
async def late(monkeypatch):
    """Writes are answered at once with `status`, and applied after `seconds`."""
    write = InternalSession.write

    async def later(session, request):
        await asyncio.sleep(hand_on.seconds)
        await write(session, request)

    async def hand_on(session, request):
        hand_on.pending.append(asyncio.create_task(later(session, request)))
        return [ua.StatusCode(hand_on.status)] * len(request.NodesToWrite)

    hand_on.seconds, hand_on.status, hand_on.pending = 0.1, CODES.Good, []
    monkeypatch.setattr(InternalSession, "write", hand_on)
    yield hand_on
    for task in hand_on.pending:
        task.cancel()


PAIR = [*PLAIN[:2], node("pair", index=0), node("pair", index=1)]


@pytest.mark.parametrize("status", [CODES.Good, CODES.GoodCompletesAsynchronously])
async def test_safe_values_in_one_array_go_out_in_one_write(server, late, status):
    late.status = status
    async with connected(loop_on(server, PAIR)) as device:
        await answered(device)
        await device.write_in_order({"u1": 1.0, "u2": 2.0})
        await asyncio.gather(*late.pending)
    assert (await held(server, "pair"), len(late.pending)) == ([1, 2], 1)


async def test_neither_a_status_nor_a_valve_on_hold_brings_back_what_a_late_array_held(
    server, late
):
    late.seconds = 0.3
    tags = [*PLAIN[:2], node("u", index=0), node("u", index=1)]
    handover = {"heartbeat": node("u", index=2), "permit": node("flags")}
    async with connected(loop_on(server, tags, handover=handover)) as device:
        await answered(device)
        await device.write({"u1": 10.0, "u2": 20.0})
        await device.read()
        await device.write_in_order({"u1": 0.0})
        await device.write({"handover.heartbeat": 7})
        await asyncio.gather(*late.pending)
        assert await held(server, "u") == [0, 20, 7]
        await server.put("u", [55.0, 66.0, 7.0])  # the PLC has taken over
        await device.read()
        await device.write({"handover.heartbeat": 8})
        await asyncio.gather(*late.pending)
        assert await held(server, "u") == [55, 66, 8]


async def test_a_stop_without_the_permit_leaves_the_array_as_the_plc_has_set_it(server):
    panel = await ScriptedServer().start()
    panel.tables[1][0] = 1
    on_plc = [
        each | {"device": "plc"} for each in (*PLAIN[:2], *(node("u", index=n) for n in range(3)))
    ]
    handover = {"permit": {"reference": 1}, "heartbeat": {"reference": 40001, "type": "uint16"}}
    handover = {key: each | {"device": "panel"} for key, each in handover.items()}
    devices = {"plc": {"url": f"opc.tcp://127.0.0.1:{server.port}", "timeout": 5}}
    devices["panel"] = {"url": f"modbus://127.0.0.1:{panel.port}", "timeout": 5}
    keys = {"devices": devices, "handover": handover | {"status": on_plc[4]}, "sample_time": 9}
    loop = heaters(on_plc[:4], **keys)
    runtime = Runtime(loop, make_controller(loop), connect(loop), auto=True)
    async with runtime.running():
        assert (await anext(runtime.cycles())).written == {"u1": 1, "u2": 2}
        panel.tables[1][0] = 0
        await server.put("u", [55.0, 66.0, 3.0])
    await panel.stop()
    assert await held(server, "u") == [55, 66, 0]


async def test_a_safe_value_that_is_promised_and_not_applied_is_a_failed_write(server, late):
    async with connected(loop_on(server, PAIR, timeout=0.5)) as device:
        await answered(device)
        late.seconds, late.status = 99, CODES.GoodCompletesAsynchronously
        with pytest.raises(DeviceError, match=r"write of u1 .* has not applied it within 0.5 s"):
            await device.write_in_order({"u1": 1.0, "u2": 40.0})


@pytest.mark.parametrize("item_by_item", [False, True])
async def test_limits_that_are_not_published_are_found_by_halving(
    server, monkeypatch, item_by_item
):
    read, write, applied = InternalSession.read, InternalSession.write, []

    async def few_reads(session, request):
        if len(request.NodesToRead) > 3:
            raise ServiceError(CODES.BadTooManyOperations)
        return await read(session, request)

    async def one_write(session, request):
        request.NodesToWrite, more = request.NodesToWrite[:1], request.NodesToWrite[1:]
        if more and not item_by_item:
            raise ServiceError(CODES.BadTooManyOperations)
        applied.append(request.NodesToWrite[0].Value.Value.Value)
        return await write(session, request) + [ua.StatusCode(CODES.BadTooManyOperations)] * len(
            more
        )

    monkeypatch.setattr(InternalSession, "read", few_reads)
    monkeypatch.setattr(InternalSession, "write", one_write)
    async with connected(loop_on(server)) as device:
        assert (await device.read()).link_failure is None
        await device.write({"u1": 5.0, "u2": 6.0})
        assert await good_values(device) == {"y1": 40, "y2": 41, "u1": 5, "u2": 6}
    assert applied == [5, 6]


async def test_a_request_hints_at_our_own_time_out(server):
    relay = await Relay(server.port).start()
    async with connected(opcua_loop(relay.port, 0, 3.21, tags=PLAIN)) as device:
        await answered(device)
        relay.sent.clear()
        await device.read()
        await device.write({"u1": 1.0})
        assert [struct.pack("<I", 3210) in request for request in relay.sent] == [True, True]
    await relay.stop()


async def test_a_disturbance_in_a_namespace_that_is_missing_spoils_no_other_tag(running):
    elsewhere = [{"name": "feed", "tag": {"node": "nsu=urn:meter;s=feed"}}]
    loop = opcua_loop(running.port, tags=[node(name) for name in "cdab"], disturbances=elsewhere)
    async with connected(loop) as device:
        readings = (await answered(device)).readings
    assert (readings["feed"].quality, readings["u1"].quality) == (Quality.BAD, Quality.GOOD)


@pytest.mark.parametrize("listed", [[], None, [ua.EndpointDescription()]])
@pytest.mark.parametrize("when_asked", [True, False])
async def test_a_server_need_not_list_its_endpoints(server, monkeypatch, listed, when_asked):
    create = InternalSession.create_session

    async def without_endpoints(*given, **keys):
        reply = await create(*given, **keys)
        reply.ServerEndpoints = listed
        return reply

    monkeypatch.setattr(InternalSession, "create_session", without_endpoints)
    if not when_asked:
        monkeypatch.setattr(server.iserver, "endpoints", [])
    async with connected(loop_on(server)) as device:
        assert (await good_values(device))["y1"] == 40


async def test_a_boolean_cannot_be_scaled_into_an_actuator(server):
    await server.nodes.objects.add_variable(ua.NodeId("switch", 2), "switch", False)
    await server.get_node("ns=2;s=switch").set_writable()
    findings = await survey(
        loop_on(server, [*PLAIN[:3], node("switch", raw=[0, 1], range=[0, 100])])
    )
    assert "is a Boolean, which cannot be scaled" in findings[-1].problem
