"""Loops and controllers for the tests."""

import tomllib
from pathlib import Path

import numpy as np

from mimoloop import parse_controller, parse_loop
from mimoloop.cli.examples import example_path

LOOPS = Path(__file__).parent.parent / "loops"

# Boyd, Hast and Åström, section 8.
PAPER_GAINS = {
    "kp": [[0.1750, -0.0470], [-0.0751, -0.0709]],
    "ki": [[0.0913, -0.0345], [0.0402, -0.0328]],
    "kd": [[0.1601, -0.0051], [0.0201, -0.1768]],
}
# The LQR design for the two-lag column, as printed.
COLUMN_GAINS = {"kp": [[2.105, -2.089], [2.052, -2.133]], "ki": [[0.060, -0.057], [0.059, -0.057]]}


def keys_of(name):
    return tomllib.loads((LOOPS / f"{name}.toml").read_text())


def stored(name, **changes):
    return parse_loop(keys_of(name) | changes, f"{name}.toml")


def tuned_as(name, method, changes=(), **settings):
    """A stored loop, for this method and with some of its settings replaced."""
    tune = keys_of(name).get("tune", {}) | {"method": method}
    return stored(name, **dict(changes), tune=tune | {method: tune.get(method, {}) | settings})


def example(name, **changes):
    path = example_path(name)
    source = str(path) if ".py:" in (text := path.read_text()) else path.name
    return parse_loop(tomllib.loads(text) | changes, source)


def make_loop(plant=None, *, shape=None, measurements=(), actuators=(), **keys):
    """Signals y1, y2, … and u1, u2, …, with extra keys from `measurements` and `actuators`."""
    if shape is None and "a" in plant:
        shape = len(plant["c"]), len(plant["b"][0])
    shape = shape or np.shape(plant.get("gain", plant.get("elements")))

    def signals(letter, count, extras):
        extras = list(extras) or [{}] * count
        return [{"name": f"{letter}{n + 1}"} | extra for n, extra in enumerate(extras)]

    data = {"format": 1, "time_unit": "s", "sample_time": 0.1, "plant": plant}
    data["measurements"] = signals("y", shape[0], measurements)
    data["actuators"] = signals("u", shape[1], actuators)
    return parse_loop(data | keys)


def lags(gain, time_constant=1.0, delay=0.0):
    ones = np.ones(np.shape(gain))
    return {"gain": gain, "time_constant": ones * time_constant, "delay": ones * delay}


def element(num, den, delay=0.0):
    return {"num": num, "den": den, "delay": delay}


def make_controller(loop, **gains):
    zeros = np.zeros((len(loop.actuators), len(loop.measurements)))
    data = {"format": 1, "time_unit": loop.time_unit, "sample_time": loop.sample_time}
    data["measurements"] = [signal.name for signal in loop.measurements]
    data["actuators"] = [signal.name for signal in loop.actuators]
    return parse_controller(data | {"kp": zeros, "ki": zeros} | gains)


def scheduled(loop, *points, **common):
    """A controller with these gains at the points of the loop's schedule, the first as the main."""
    names = {key: [s.name for s in getattr(loop, key)] for key in ("measurements", "actuators")}
    zeros = np.zeros((len(loop.actuators), len(loop.measurements)))
    first, *others = (
        names | {"at": at, "kp": zeros, "ki": zeros} | common | gains
        for at, gains in zip(loop.schedule.at, points, strict=True)
    )
    first["format"] = 5 if "limits" in first else 4
    return make_controller(loop, scheduled_on=loop.schedule.on, sets=others, **first)


def steps(duration, *events):
    """One scenario, from (time, {measurement: change}) pairs."""
    return [
        {"name": "test", "duration": duration, "events": [{"at": t, "step": s} for t, s in events]}
    ]


def scenario(duration, *events, **expect):
    """One scenario, from whole events and its expectations."""
    return [{"name": "test", "duration": duration, "events": list(events), "expect": expect}]


def tag(table, address, order="ABCD"):
    return {"table": table, "address": address, "type": "float32", "order": order}


def wired_loop(port, addresses=(0, 2), timeout=0.2, limits=(0, 100), scheme="modbus", **keys):
    """Two heaters on a Modbus device, with the actuators at the given addresses."""
    device = {"url": f"{scheme}://127.0.0.1:{port}", "timeout": timeout}
    tags = [tag("input", 0), tag("input", 2), *(tag("holding", each) for each in addresses)]
    return heaters(tags, limits, **{"devices": {"plc": device}} | keys)


def node(name, **keys):
    return {"node": f"nsu=urn:plant;s={name}"} | keys


def opcua_loop(port, plant=0, timeout=5, device=(), tags=None, **keys):
    """Two heaters on an OPC UA server."""
    device = {"url": f"opc.tcp://127.0.0.1:{port}", "timeout": timeout} | dict(device)
    tags = tags or [node(f"{plant}.{name}") for name in ("y1", "y2", "u1", "u2")]
    return heaters(tags, devices={"plc": device}, **keys)


def heaters(tags, limits=(0, 100), measurements=({}, {}), actuators=({}, {}), **keys):
    limits = {"min": limits[0], "max": limits[1], "safe": limits[0]}
    return make_loop(
        lags([[1.0, 0.3], [0.2, 0.8]], 0.3),
        measurements=[{"nominal": 40, "tag": tags[n]} | measurements[n] for n in (0, 1)],
        actuators=[limits | {"tag": tags[2 + n]} | actuators[n] for n in (0, 1)],
        **keys,
    )
