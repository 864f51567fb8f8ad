"""A made-up kiln of any size, in which each burner also heats the zones beside its own."""

import json

import numpy as np


def write_kiln(folder, zones, port=5020, more=""):
    """The loop file, and the flags for gains that are stable on it."""
    apart = np.abs(np.subtract.outer(range(zones), range(zones)))
    pvs, mvs = (
        [name.format(n + 1) for n in range(zones)]
        for name in ("zone_{}_temperature", "burner_{}_gas")
    )
    text = 'format = 1\ntime_unit = "s"\nsample_time = 0.1\n'
    for n, (pv, mv) in enumerate(zip(pvs, mvs, strict=True)):
        tag = f'address = {2 * n}, type = "float32" }}\n'
        text += f'[[measurements]]\nname = "{pv}"\nunit = "degC"\nnominal = 800\nscale = 20\n'
        text += (
            'setpoint_limits = [600, 1200]\nalarms = { high = 830, low = 770, priority = "high" }\n'
        )
        text += f'tag = {{ table = "input", {tag}'
        text += f'[[actuators]]\nname = "{mv}"\nunit = "%"\nnominal = 50\nscale = 10\n'
        text += f'min = 0\nmax = 100\nsafe = 0\ntag = {{ table = "holding", {tag}'
    text += f'[devices.plc]\nurl = "modbus://127.0.0.1:{port}"\ntimeout = 2\n[plant]\n'
    text += f"gain = {(3 * 0.25**apart).tolist()}\ntime_constant = {(1 + apart / 4).tolist()}\n"
    (loop := folder / "loop.toml").write_text(text + more)
    gains = dict.fromkeys(("kp", "ki"), (0.3333333 * np.eye(zones) - 1.234e-5).tolist())
    head = {
        "format": 1,
        "time_unit": "s",
        "sample_time": 0.1,
        "measurements": pvs,
        "actuators": mvs,
    }
    (folder / "c.json").write_text(json.dumps(head | gains))
    return loop, "-c", folder / "c.json"
