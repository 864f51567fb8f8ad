"""The loop file and the devices that put a runtime on a `Field`."""

import asyncio
import math
import struct
from dataclasses import replace

import numpy as np
from pymodbus.framer import FramerRTU

from mimoloop import DeviceError, Quality, Reading, Sample
from mimoloop.config.points import PERMIT, Access
from mimoloop.device import Probing
from mimoloop.device_group import DeviceGroup
from mimoloop.drivers import connect
from support.loops import make_controller, make_loop


def loop_and_controller(setup):
    def tag(device, address, kind="float32"):
        return {"device": str(device), "table": "holding", "address": address, "type": kind}

    def actuator(n, valve):
        keys = {
            "name": f"u{n}",
            "unit": "%",
            "nominal": 40,
            "tag": tag(valve["device"], 40 + 2 * n),
        }
        keys |= dict(zip(("min", "max"), valve["limits"], strict=True))
        keys |= {key: valve[key] for key in ("rate", "safe", "write_only", "tag_lag") if valve[key]}
        if valve["resolution"]:
            keys["tag"] |= {"type": "int16", "raw": [0, 1000], "range": [0, 100]}
        return keys | ({"readback": tag(valve["device"], 20 + 2 * n)} if valve["readback"] else {})

    size, period = len(setup["valves"]), setup["period"]
    keys = {key: setup[key] for key in ("max_bad_cycles", "resume_after") if setup[key]}
    if handover := setup["handover"]:
        addresses = {"heartbeat": 60, "status": 61, "permit": 70}
        addresses |= {"plc_heartbeat": 80} if handover["plc_heartbeat"] else {}
        keys["handover"] = {key: tag(0, at, "uint16") for key, at in addresses.items()}
        keys["handover"] |= {"timeout": handover["timeout"]} if handover["timeout"] else {}
    scheme = "modbus-rtu" if setup["wire"] == "rtu" else "modbus"
    loop = make_loop(
        shape=(size, size),
        sample_time=period,
        measurements=[
            {"name": f"y{n}", "nominal": 50, "valid": [-200, 300], "tag": tag(device, 2 * n)}
            for n, device in enumerate(setup["sensors"])
        ],
        actuators=[actuator(*each) for each in enumerate(setup["valves"])],
        devices={
            str(n): {"url": f"{scheme}://127.0.0.1:{1 + n}", "timeout": device["timeout"]}
            for n, device in enumerate(setup["devices"])
        },
        **keys,
    )
    matrices = {key: setup[key] * np.eye(size) for key in ("kp", "ki", "kd")}
    gains = make_controller(loop, filter_time=period, **matrices)
    return loop, replace(gains, verification={"stable_when_held": list(gains.actuators)})


class Cable:
    """Between one run and the field. A crash cuts it, so that the dying run reaches nothing."""

    def __init__(self, loop, field):
        self.loop, self.field, self.cut = loop, field, False
        if field.setup["wire"] == "own":
            first, *others = names = list(loop.require_tags())
            drivers = {name: _OwnDriver(self, name) for name in names}
            self.device = DeviceGroup(loop, drivers) if others else _OwnDevice(self, first)
        else:
            asyncio.get_running_loop().create_connection = self._connect
            self.device = connect(loop)

    async def _connect(self, factory, host, port, **_):
        """Stands in for the network, so that the drivers' own frames are what the PLC gets."""
        if self.cut or self.field.fault("unplugged", port - 1):
            raise ConnectionRefusedError
        if self.field.fault("silent", port - 1):
            await asyncio.sleep(math.inf)
        transport = _ModbusServer(self, port - 1, protocol := factory())
        protocol.connection_made(transport)
        return transport, protocol


class _OwnDevice:
    """One request for a read, and one for a write. Only a read connects."""

    def __init__(self, cable, name):
        points = cable.loop.require_tags()[name]
        self._cable, self._field, self._index = cable, cable.field, int(name)
        self._names = [point.name for point in points if point.access is not Access.WRITE]
        self._sampled = self._names + [point.name for point in points if point.write_only]
        self._resolutions = {name: v["resolution"] for name, v in self._field.valves.items()}
        self._timeout, self._connected = cable.loop.timeout_seconds(name), False

    async def read(self, names=None):
        asked_at, self._connected = self._field.now(), True
        reply = await self._ask(self._field.read, self._names if names is None else names)
        if reply is None or reply.outcome != "ok":
            failed = Reading(math.nan, Quality.BAD if reply else Quality.NO_LINK, "it failed")
            return Sample(dict.fromkeys(self._sampled, failed))
        self._field.answered(self._index, reply.values, asked_at)
        steps, good = self._resolutions, Quality.GOOD
        return Sample({n: Reading(x, good, "", steps.get(n, 0)) for n, x in reply.values.items()})

    async def write(self, outputs):
        reply = await self._ask(self._field.write, dict(outputs))
        if reply is None or reply.outcome != "ok":
            raise DeviceError("the write failed")

    write_in_order = write

    async def close(self):
        pass

    async def _ask(self, request, content):
        if self._cable.cut or not self._connected:
            return None
        reply, self._connected = request(self._index, content), False
        if reply.outcome == "lost" or reply.delay >= self._timeout:
            return await asyncio.sleep(self._timeout)
        if reply.delay:
            await asyncio.sleep(reply.delay)
        self._connected = reply.outcome != "garbled"
        return reply if self._connected and not self._cable.cut else None


class _OwnDriver(_OwnDevice, Probing):
    async def probe(self):
        return await self.read([name for name in self._names if name == PERMIT])


class _ModbusServer(asyncio.Transport):
    """Functions 3 and 16, on TCP or RTU. It answers in the order in which it was asked."""

    def __init__(self, cable, device, protocol):
        super().__init__()
        self._cable, self._field, self._device, self._protocol = (
            cable,
            cable.field,
            device,
            protocol,
        )
        self._points = {p.tag.address: p for p in cable.loop.require_tags()[str(device)]}
        self._rtu, self._closed, self._busy_until = self._field.setup["wire"] == "rtu", False, 0.0

    def write(self, frame):
        if self._cable.cut or self._closed:
            return
        head, request = (frame[:1], frame[1:-2]) if self._rtu else (frame[:7], frame[7:])
        function, first, count = struct.unpack(">BHH", request[:5])
        points = [point for at, point in self._points.items() if first <= at < first + count]
        places = {p.name: (f">{p.tag.kind.code}", 2 * (p.tag.address - first), p) for p in points}
        if function == 3:
            reply, data = self._field.read(self._device, list(places)), bytearray(2 * count)
            for name, value in (reply.values or {}).items():
                code, offset, point = places[name]
                raw = point.tag.to_raw(value)
                struct.pack_into(code, data, offset, round(raw) if point.tag.kind.whole else raw)
            answer = bytes([3, len(data)]) + data
        else:
            values = {
                name: point.tag.from_raw(struct.unpack_from(code, request, 6 + offset)[0])
                for name, (code, offset, point) in places.items()
            }
            reply, answer = self._field.write(self._device, values), request[:5]
        if reply.outcome != "lost":
            answer = bytes([function | 0x80, 6]) if reply.outcome == "refused" else answer
            now = self._field.now()
            self._busy_until = max(self._busy_until + 1e-9, now + reply.delay)
            framed = self._framed(head, answer, reply.outcome == "garbled")
            event_loop = asyncio.get_running_loop()
            event_loop.call_later(self._busy_until - now, self._deliver, framed, reply.values, now)

    def close(self):
        self._closed = True

    def is_closing(self):
        return self._closed

    def _framed(self, head, answer, garbled):
        if self._rtu:
            return head + answer + struct.pack(">H", FramerRTU.compute_CRC(head + answer) ^ garbled)
        answer = answer[:2] if garbled else answer
        return head[:4] + struct.pack(">H", 1 + len(answer)) + head[6:] + answer

    def _deliver(self, frame, values, asked_at):
        if not (self._closed or self._cable.cut):
            if values:
                self._field.answered(self._device, values, asked_at)
            self._protocol.data_received(frame)
