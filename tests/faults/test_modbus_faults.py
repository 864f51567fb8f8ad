"""The fault matrix on Modbus. `support.drill` says what must hold."""

import asyncio
import math
import os
import signal
import struct

import pytest

from support.commands import background, free_port
from support.drill import LOOP_KEYS, TIMEOUT, drill_on, side_by_side
from support.loops import wired_loop
from support.scripted_server import ScriptedServer

READS, WRITES = (3, 4), (16,)


async def late(reply):
    await asyncio.sleep(1.4 * TIMEOUT)
    return reply


def exception(code):
    return lambda reply: bytes([reply[0] | 0x80, code])


def reading(value):
    return lambda reply: reply[:2] + struct.pack(">f", value) + reply[6:]


FAULTS = {
    "no reply to a read": (READS, lambda reply: None, "no answer within 0.5 s to a read"),
    "no reply to a write": (WRITES, lambda reply: None, "no answer within 0.5 s to a write"),
    "a late reply to a read": (READS, late, "no answer"),
    "a late reply to a write": (WRITES, late, "no answer"),
    "a short reply": (READS, lambda reply: bytes([reply[0], 4]) + reply[2:6], "does not fit"),
    "a reply cut off": (READS, lambda reply: reply[:5], "a read of"),
    "a reply to another function": (READS, lambda reply: b"\x01\x01\x00", "a read of"),
    "a wrong echo": (WRITES, lambda reply: reply[:2] + b"\x09" + reply[3:], "does not fit a write"),
    "illegal address": (READS, exception(2), "exception 2 (illegal data address"),
    "busy": (READS, exception(6), "exception 6 (device busy)"),
    "a gateway's time-out": (READS, exception(11), "behind the gateway"),
    "a refused write": (WRITES, exception(3), "refused a write of u1, u2"),
    "NaN": ((4,), reading(math.nan), "y1 (device plc, input 0 = 30001) reads nan"),
    "infinity in an actuator": ((3,), reading(math.inf), "reads inf"),
}


async def fault_drill(scheme, functions, change, cause):
    server, received = await ScriptedServer(rtu=scheme != "modbus").start(), []
    server.transaction_id, server.on_write = 0, lambda: received.append(server.holding(0))
    server.put(4, 0, 40, 40)
    server.put(3, 0, 30, 30)

    async def tamper(request, reply):
        changed = change(reply) if request[0] in functions else reply
        return await changed if asyncio.iscoroutine(changed) else changed

    def switch(to):
        return lambda: setattr(server, "tamper", to)

    try:
        async with drill_on(wired_loop(server.port, scheme=scheme, **LOOP_KEYS)) as drill:
            await drill.isolated(switch(tamper), switch(None))
            server.tamper = tamper
            await drill.trip()
            server.tamper = None
            await drill.recover()
    finally:
        await server.stop()
    drill.check(received, cause)


@pytest.mark.long
async def test_spoilt_replies_on_tcp_and_on_rtu():
    schemes = ("modbus", "modbus-rtu")
    await side_by_side(
        {(s, n): fault_drill(s, *fault) for s in schemes for n, fault in FAULTS.items()}
    )


def standing_still(port):
    """Reading two registers that never move, in place of the plant's temperatures."""
    tags = [
        {"tag": {"table": table, "address": 0}, "setpoint": 2} for table in ("coil", "discrete")
    ]
    return wired_loop(port, **LOOP_KEYS | {"measurements": tags})


def received_by(*plants):
    lines = []
    for plant in plants:
        plant.kill()
        lines += plant.stdout.readlines()
    return [float(line.split()[2]) for line in lines]


async def test_libmodbus_killed_and_restarted(libmodbus_server):
    command = (libmodbus_server, "ABCD", port := free_port())
    async with drill_on(standing_still(port)) as drill:
        await drill.cycle()
        with background(*command) as first:
            first.stdout.readline()
            await drill.good_cycles(20)
            received = received_by(first)
        with background(*command) as second:  # back before a trip, with its registers at 30.25
            second.stdout.readline()
            await drill.good_cycles(2)
            assert drill.supervisor.mode == "auto"
            received += received_by(second)
            assert received[-2:] == pytest.approx([30.25, 30.35])
        await drill.trip()
        with background(*command) as third:
            third.stdout.readline()
            await drill.recover()
            await drill.device.read()  # so that it has printed the last write
            drill.check(received + received_by(third), "accepts no connection")


@pytest.mark.long
async def test_libmodbus_frozen(libmodbus_server):
    with background(libmodbus_server, "ABCD") as plant:
        async with drill_on(standing_still(int(plant.stdout.readline()))) as drill:
            freeze, thaw = (
                lambda s=s: plant.send_signal(s) for s in (signal.SIGSTOP, signal.SIGCONT)
            )

            def frozen():
                freeze()
                os.waitpid(plant.pid, os.WUNTRACED)

            await drill.isolated(frozen, thaw)
            frozen()
            await drill.trip()
            thaw()
            await drill.recover()
            await drill.device.read()
        drill.check(received_by(plant), "no answer within")
