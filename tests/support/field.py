"""Files for `mimoloop run`, and what it leaves behind."""

import csv
import json
import time

import numpy as np

from support.commands import mimoloop

LOOP = """
format = 1
time_unit = "s"
sample_time = 0.02
devices.plc = {{ url = "{url}", timeout = 2{device} }}
measurements = [
  {{ name = "y1", nominal = 40, setpoint = 45.3, tag = {{ {0} }} }},
  {{ name = "y2", nominal = 40, setpoint = 38.7, tag = {{ {1} }} }},
]
actuators = [
  {{ name = "u1", nominal = 30, min = 0, max = 100, safe = 1.5, tag = {{ {2} }} }},
  {{ name = "u2", nominal = 30, min = 0, max = 100, safe = 2.5, tag = {{ {3} }} }},
]
"""
MODEL = "plant = { gain = [[1.0, 0.3], [0.2, 0.8]], time_constant = [[0.3, 0.3], [0.3, 0.3]] }\n"
CONTROLLER = {"format": 1, "time_unit": "s", "sample_time": 0.02}
CONTROLLER |= {"measurements": ["y1", "y2"], "actuators": ["u1", "u2"]}
CONTROLLER |= {"kp": [[1, -0.4], [-0.3, 1.3]], "ki": [[10, -4], [-3, 13]]}


def floats(order="ABCD"):
    kind = f'type = "float32", order = "{order}"'
    return [f'table = "{t}", address = {a}, {kind}' for t in ("input", "holding") for a in (0, 2)]


def write_files(folder, url, tags=None, device="", more=""):
    """The arguments for `run`. `url` may be the port of a Modbus TCP device."""
    url = f"modbus://127.0.0.1:{url}" if isinstance(url, int) else url
    (folder / "loop.toml").write_text(LOOP.format(*tags or floats(), url=url, device=device) + more)
    (folder / "c.json").write_text(json.dumps(CONTROLLER))
    return folder / "loop.toml", "-c", folder / "c.json"


def rows(lines):
    return np.array([line.split() for line in lines], dtype=float)


def exported(loop, *options):
    result = mimoloop("export", loop, "-o", loop.with_name("out.csv"), *options)
    assert result.returncode == 0, result.stderr
    with loop.with_name("out.csv").open() as file:
        return list(csv.DictReader(file))


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result
