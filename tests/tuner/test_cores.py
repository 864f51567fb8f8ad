"""A large design gives the same gains on any number of cores."""

import os
import subprocess

import numpy as np
import pytest
import tomlkit

from mimoloop import load_loop
from mimoloop.tuner.progress import is_large
from support.commands import PROGRAM


@pytest.mark.long
def test_one_core_and_all_of_them_write_the_same_file(tmp_path):
    random, size = np.random.default_rng(0), 5

    def model(gain):
        times = {"time_constant": (10, 30), "delay": (2, 6)}
        drawn = {key: random.uniform(*times[key], gain.shape).tolist() for key in times}
        return {"gain": gain.tolist()} | drawn

    keys = {"format": 1, "time_unit": "s", "sample_time": 1, "tune": {"method": "iae"}}
    keys["measurements"] = [{"name": f"y{n}", "critical": n > 1} for n in range(size)]
    keys["actuators"] = [{"name": f"u{n}"} for n in range(size)]
    keys["disturbances"], keys["uncertainty"] = [{"name": "d"}], {"actuator_gain": 0.1}
    keys["plant"] = model(np.eye(size) + 0.2 * random.normal(size=(size, size)))
    keys["disturbance_model"] = model(random.uniform(0.3, 1, (size, 1)))
    (path := tmp_path / "loop.toml").write_text(tomlkit.dumps(keys))
    assert is_large(load_loop(path))

    def written(cores, threads):
        command = ["taskset", "-c", ",".join(map(str, cores)), PROGRAM, "tune", path, "-o", out]
        subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": threads})
        return out.read_text()

    cores, out = sorted(os.sched_getaffinity(0)), tmp_path / "c.json"
    assert written(cores[:1], "1") == written(cores, "4")
    assert out.read_text().count('"feedforward": [') == 3
