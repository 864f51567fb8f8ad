"""A flow that gives way to a pressure limit, and a jacket with steam and water. Both are quick."""

import functools
import tomllib

from mimoloop import save_controller
from mimoloop.config.loop_file import parse_loop
from mimoloop.tuner import tune

# The pressure reaches its limit at a flow of 70.
OVERRIDE = """
format = 1
time_unit = "s"
sample_time = 0.05

[[measurements]]
name = "flow"
unit = "t/h"
nominal = 50
scale = 5
tag = { table = "input", address = 0, type = "float32", order = "ABCD" }

[[measurements]]
name = "<b>pressure"
unit = "bar"
nominal = 8
scale = 1
setpoint = "none"
limits = { high = 10 }
tag = { table = "input", address = 2, type = "float32", order = "ABCD" }

[[actuators]]
name = "valve"
nominal = 50
scale = 5
min = 0
max = 100
safe = "hold"
tag = { table = "holding", address = 0, type = "float32", order = "ABCD" }

[devices.plc]
url = "modbus://127.0.0.1:5020"
timeout = 5

[plant]
gain = [[1.0], [0.1]]
time_constant = [[0.5], [1]]
delay = [[0.1], [0.1]]

[tune]
method = "iae"
"""
PRESSURE = "<b>pressure"

SPLIT_RANGE = """
format = 1
time_unit = "s"
sample_time = 0.05

[[measurements]]
name = "temperature"
nominal = 80
scale = 5
tag = { table = "input", address = 0, type = "float32", order = "ABCD" }

[[actuators]]
name = "steam"
nominal = 20
scale = 10
min = -10
max = 100
safe = "hold"
target = "min"
tag = { table = "holding", address = 0, type = "float32", order = "ABCD" }

[[actuators]]
name = "water"
scale = 10
min = 0
max = 100
safe = "hold"
target = 0
tag = { table = "holding", address = 2, type = "float32", order = "ABCD" }

[devices.plc]
url = "modbus://127.0.0.1:5020"
timeout = 5

[plant]
gain = [[0.6, -0.4]]
time_constant = [[1.2, 0.9]]
delay = [[0.1, 0.15]]

[tune]
method = "iae"
"""


def loop_of(text, **changes):
    return parse_loop(tomllib.loads(text) | changes)


@functools.cache
def gains_for(text):
    return tune(loop_of(text)).controller


def files_of(text, folder, port=5020, tuned=None):
    """The loop file, and the arguments for the gains that were `tuned` for it or for another."""
    (folder / "loop.toml").write_text(text.replace("5020", str(port)))
    save_controller(gains_for(tuned or text), folder / "c.json")
    return folder / "loop.toml", "-c", folder / "c.json"
