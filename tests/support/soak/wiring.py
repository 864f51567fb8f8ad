"""The loop file and the devices that put a runtime on a `Field`."""

import asyncio
import math
from dataclasses import replace

import numpy as np

from mimoloop import DeviceError, Quality, Reading, Sample
from mimoloop.config.loop_part import gains_among
from mimoloop.config.points import HEARTBEAT, PERMIT, Access
from mimoloop.config.tables.cascade import FLAGS, TAGS
from mimoloop.control.drift import Targets
from mimoloop.control.overrides import Override
from mimoloop.device import Probing
from mimoloop.device_group import DeviceGroup
from mimoloop.drivers import connect
from support.loops import make_controller, make_loop, scheduled
from support.soak.history import FACTORS, HIGH, HOLD, LEAST_DETUNE, OVERRIDE, POINTS, RAMP
from support.soak.modbus_server import ModbusServer


def loop_and_controller(setup, edits=()):
    """`edits` are further keys for the first measurement."""

    def tag(device, address, kind="float32"):
        return {"device": str(device), "table": "holding", "address": address, "type": kind}

    def actuator(n, valve):
        keys = {
            "name": f"u{n}",
            "unit": "%",
            "nominal": 40,
            "critical": f"u{n}" not in setup["spare"],
            "tag": tag(valve["device"], 40 + 2 * n),
        }
        keys |= dict(zip(("min", "max"), valve["limits"], strict=True))
        keys |= {key: valve[key] for key in ("rate", "safe", "write_only", "tag_lag") if valve[key]}
        keys |= {"target": "min"} if n == setup.get("limited") else {}
        if slave := valve.get("slave"):
            tags = TAGS if slave["working"] else FLAGS
            at = 100 + 8 * n
            keys["cascade"] = {key: tag(valve["device"], at + 2 * k) for k, key in enumerate(tags)}
        if valve["resolution"]:
            keys["tag"] |= {"type": "int16", "raw": [0, 1000], "range": [0, 100]}
        return keys | ({"readback": tag(valve["device"], 20 + 2 * n)} if valve["readback"] else {})

    def sensor(n, device):
        keys = {"name": f"y{n}", "nominal": 50, "tag": tag(device, 2 * n)}
        keys["critical"] = f"y{n}" not in setup["spare"]
        keys |= dict(edits) if n == 0 else {}
        if n in setup.get("plc setpoints", ()):
            keys |= {"setpoint_tag": tag(device, 90 + 2 * n), "setpoint_limits": [30, 70]}
        if n == setup.get("limited"):
            keys["limits"] = {"high": HIGH, "range": [40, 60]}
        if n in setup.get("lesser", ()):
            keys["priority"] = 0.01
        if n == setup.get("analyser"):
            keys |= {"update_every": HOLD * period, "new_value": tag(device, 130)}
        keys["quick_start"] = n in setup.get("quick", ())
        keys["setpoint_tracking"] = n in setup.get("tracking", ())
        if n in setup.get("ramps", ()):
            keys["setpoint_rate"] = RAMP / period
        if "counts" in quirks:  # without `valid`, so that only its code shows a broken wire
            keys["tag"] |= {"type": "int16", "raw": [-10000, 15000], "range": [-199.993, 300.007]}
        return keys | ({} if "counts" in quirks else {"valid": [-200, 300]})

    def device(n, timeout):
        keys = {"url": f"{scheme}://127.0.0.1:{1 + n * ('one connection' not in quirks)}"}
        keys |= {"unit": 1 + n, "timeout": timeout, "echo": "echo" in quirks}
        keys["pause"] = 1.5 * quirks.get("deaf for", 0)
        return keys | {"max_registers": quirks.get("most registers", 125)}

    quirks = setup["quirks"]
    size, period = len(setup["valves"]), setup["period"]
    keys = {key: setup[key] for key in ("max_bad_cycles", "resume_after") if setup[key]}
    if handover := setup["handover"]:
        addresses = {"heartbeat": 60, "status": 61, "permit": 70}
        addresses |= {"plc_heartbeat": 80} if handover["plc_heartbeat"] else {}
        keys["handover"] = {key: tag(0, at, "uint16") for key, at in addresses.items()}
        keys["handover"]["permit"] |= (
            {"bit": quirks["permit bit"]} if "permit bit" in quirks else {}
        )
        keys["handover"] |= {"timeout": handover["timeout"]} if handover["timeout"] else {}
    if dv := setup.get("dv"):
        at = tag(dv["device"], 2 * size)  # beside the sensors, so that they share a request
        keys["disturbances"] = [{"name": "d", "nominal": 10, "valid": [-200, 300], "tag": at}]
    if on := setup.get("schedule"):
        keys["schedule"] = {"on": on, "at": list(POINTS[on])}
    scheme = "modbus-rtu" if setup["wire"] == "rtu" else "modbus"
    loop = make_loop(
        shape=(size, size),
        sample_time=period,
        measurements=[sensor(*each) for each in enumerate(setup["sensors"])],
        actuators=[actuator(*each) for each in enumerate(setup["valves"])],
        devices={str(n): device(n, each["timeout"]) for n, each in enumerate(setup["devices"])},
        **keys,
    )
    matrices = {key: setup[key] * np.eye(size) for key in ("kp", "ki", "kd")}
    if dv:
        path = {"source": "d", "samples": [0], "moves": [[dv["gain"]]] * size}
        matrices |= {"format": 3, "feedforward": [path]}
    if on:
        common = {"filter_time": period, "feedforward": [path], "kd": matrices["kd"]}
        points = ({key: x * matrices[key] for key in ("kp", "ki")} for x in FACTORS)
        gains = scheduled(loop, *points, **common)
    else:
        gains = make_controller(loop, filter_time=period, **matrices)
    if setup.get("lesser"):
        points = tuple(replace(each, ranked=True) for each in gains.sets)
        gains = replace(gains, ranked=True, sets=points)
    sets = []
    for lost in setup["spare"]:  # each valve has its own measurement, and goes with it
        kept = [signal.name for signal in loop.signals if signal.name[1] != lost[1]]
        paths = tuple(replace(path, moves=path.moves[1:]) for path in gains.feedforward)
        part = gains_among(gains, kept)
        points = tuple(replace(each, feedforward=paths) for each in part.sets)
        sets.append(replace(part, without=lost, verification={}, feedforward=paths, sets=points))
    verification = {"stable_when_held": list(gains.actuators), "least_detune": LEAST_DETUNE}
    if "limited" in setup:  # so each valve in manual needs a set, as `tune` writes them
        for name in (name for name in gains.actuators if name not in setup["spare"] and size > 1):
            part = gains_among(gains, [s.name for s in loop.signals if s.name != name])
            sets.append(replace(part, without=name, verification={}))
    gains = replace(gains, verification=verification, sets=(*gains.sets, *sets))
    return loop, _with_goals(gains, setup["limited"]) if "limited" in setup else gains


def _with_goals(gains, n):
    """Each set that has both the PV and its valve. The set points leave the target no freedom."""
    own = replace(gains, sets=tuple(_with_goals(each, n) for each in gains.sets))
    if f"y{n}" not in gains.measurements or f"u{n}" not in gains.actuators:
        return own
    row, (gain, samples) = np.equal(gains.actuators, f"u{n}") * 1.0, OVERRIDE
    effect = np.equal.outer(
        *([name[1] for name in each] for each in (gains.measurements, gains.actuators))
    )
    limit = Override(f"y{n}", row, gain, samples * gains.sample_time)
    return replace(
        own, limits=(limit,), targets=Targets((f"u{n}",), 100 * gains.sample_time, 1.0 * effect)
    )


class Cable:
    """Between one run and the field. A crash cuts it, so that the dying run reaches nothing."""

    def __init__(self, loop, field):
        self.loop, self.field, self.cut, self._connections = loop, field, False, {}
        self.failed = {}  # whether each device's last request has
        if field.setup["wire"] == "own":
            first, *others = names = list(loop.require_tags())
            drivers = {name: _OwnDriver(self, name) for name in names}
            self.device = DeviceGroup(loop, drivers) if others else _OwnDevice(self, first)
        else:
            asyncio.get_running_loop().create_connection = self._connect
            self.device = connect(loop)

    async def _connect(self, factory, host, port, **_):
        """Stands in for the network, so that the drivers' own frames are what the PLC gets."""
        device = None if "one connection" in self.field.setup["quirks"] else port - 1
        if self.cut or (device is not None and self.field.fault("unplugged", device)):
            raise ConnectionRefusedError
        if device is not None and self.field.fault("silent", device):
            await asyncio.sleep(math.inf)
        if (last := self._connections.get(port)) and not last.is_closing():
            raise ConnectionRefusedError
        transport = self._connections[port] = ModbusServer(self, protocol := factory())
        protocol.connection_made(transport)
        return transport, protocol


class _OwnDevice:
    """One request for a read, and one for a write. Only a read connects."""

    def __init__(self, cable, name):
        points = cable.loop.require_tags()[name]
        self._cable, self._field, self._index = cable, cable.field, int(name)
        self._names = [point.name for point in points if point.access is not Access.WRITE]
        self._sampled = self._names + [point.name for point in points if point.write_only]
        if cable.field.rivals:
            self._names += [point.name for point in points if point.name == HEARTBEAT]
        self._resolutions = {name: v["resolution"] for name, v in self._field.valves.items()}
        self._timeout, self._connected = cable.loop.timeout_seconds(name), False

    async def read(self, names=None):
        asked_at, self._connected = self._field.now(), True
        forced = self._forced() if self._field.faults else ()
        reply = await self._ask(self._field.read, self._names if names is None else names)
        if reply is None or reply.outcome != "ok":
            failed = Reading(math.nan, Quality.BAD if reply else Quality.NO_LINK, "it failed")
            return Sample(dict.fromkeys(self._sampled, failed))
        self._field.answered(self._index, reply.values, asked_at)
        steps, good = self._resolutions, Quality.GOOD
        readings = {n: Reading(x, good, "", steps.get(n, 0)) for n, x in reply.values.items()}
        for name in readings.keys() & forced:
            value = 20.0 if name[0] == "y" else readings[name].value
            readings[name] = readings[name]._replace(value=value, quality=Quality.FORCED)
        return Sample(readings)

    def _forced(self):
        """As an OPC UA server tells it. A gateway's old copy does not."""
        faults, valves = self._field.faults, self._field.valves
        held = {f"u{fault['on']}" for fault in faults if fault.get("says so")}
        sensors = {f"y{fault['on']}" for fault in faults if fault["kind"] == "forced"}
        return sensors | {name for name in held if not valves[name]["lag"]}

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
        self._connected = reply.outcome in ("ok", "refused")
        return reply if self._connected and not self._cable.cut else None


class _OwnDriver(_OwnDevice, Probing):
    async def probe(self):
        return await self.read([name for name in self._names if name == PERMIT])
