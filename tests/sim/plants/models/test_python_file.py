"""A model in a Python file, and all that can go wrong with one."""

import asyncio
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from mimoloop import ControlLaw, InputError, MimoloopError, load_loop, parse_loop, save_controller
from mimoloop.sim import VirtualPlc, accept, simulate
from mimoloop.sim.scenarios.rig import for_virtual_plc
from mimoloop.tuner import check, tune
from mimoloop.tuner.linear_plants import with_plants
from support.commands import PROGRAM, background, free_port, mimoloop
from support.fmus import level_keys, written
from support.loops import make_controller, tag

VESSEL = """\
import ctypes, math, os, time
from mimoloop.sim import NonlinearPlant

def vessel(area=2.0):
    def slope(x, u, d):
        if x[0] > 1.2 and u[0] > 0.07:
            {fault}
        return [(u[0] - 0.05 * math.sqrt(x[0])) / area]
    keys = dict(state=[0.5], measurements=["level"], actuators=dict(inflow=0.05))
    return NonlinearPlant(derivative=slope, measure=lambda x: x, **keys)
"""
SOUND = VESSEL.format(fault="pass")


def loop_file(folder, text=SOUND, name="vessel", keys=(), **simulation):
    (folder / "vessel.py").write_text(text)
    return written(folder, level_keys(f"vessel.py:{name}", **simulation) | dict(keys))


def brisk(loop):
    return make_controller(loop, kp=[[0.1]], ki=[[0.002]])


def test_it_is_linearised_where_the_loop_file_says_and_prints_nothing_to_stdout(tmp_path, capfd):
    (tmp_path / "sizes.py").write_text("print('hello'); AREA = float(open('area.txt').read())")
    (tmp_path / "area.txt").write_text("3")
    keys = {"measurements": [{"name": "level", "nominal": 0.25}]}
    path = loop_file(tmp_path, keys=keys)
    text = "import sizes  # °C\n" + SOUND.replace("area=2.0", "area=sizes.AREA")
    (tmp_path / "vessel.py").write_text(text, encoding="utf-16", newline="\r\n")
    loop = with_plants(load_loop(path))
    assert (loop.plant.steady_gain, loop.plant.poles) == (
        pytest.approx(20),
        pytest.approx([-1 / 60]),
    )
    assert capfd.readouterr() == ("", "hello\n")


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("x = (", {}, "vessel.py: line 1: the model raised SyntaxError"),
        ("\nimport nowhere", {}, "vessel.py: line 2: the model raised ModuleNotFoundError"),
        ("raise SystemExit(0)", {}, "line 1: the model raised SystemExit"),
        ("input()", {}, "line 1: the model raised EOFError"),
        ("import os; os._exit(0)", {}, "the model crashed (exit code 0)"),
        ("import ctypes\nctypes.string_at(0)", {}, "line 2: the model crashed (Segmentation"),
        ("\nwhile True: pass", {"timeout_seconds": 1}, "line 2: the model hung for 1 s"),
        ("9 ** 9**9**2", {"timeout_seconds": 1}, "line 1: the model hung"),
        (SOUND + "tank = vessel()", {"name": "tnak"}, "tnak: is not defined. Did you mean 'tank'"),
        (SOUND.replace("x: x", "x: x + 1e-9 * time.time()"), {}, "measure: gives two answers"),
        (SOUND.replace("x: x", "x: x.round(3)"), {}, "does not answer a small move"),
        ("vessel = 3", {}, "vessel: gives a int"),
        (SOUND, {"parameters": {"aera": 1}}, "unexpected keyword argument 'aera'"),
        (SOUND.replace('"level"', '"h"'), {}, "loop.toml: measurements: the nonlinear model has"),
        (SOUND.replace("state=[0.5]", "state=[-1]"), {}, "line 8: the model raised ValueError"),
        (SOUND.replace("lambda x: x", "lambda x: []"), {}, "vessel.py: measure: gives"),
        (
            SOUND,
            {"keys": {"measurements": [{"name": "level", "nominal": 25}]}},
            "be at 0.25, beyond",
        ),
    ],
    ids=lambda each: each[-24:] if isinstance(each, str) else "",
)
def test_a_model_that_cannot_be_used_says_where_and_why(
    tmp_path, monkeypatch, text, options, words
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = mimoloop("check", loop_file(tmp_path, text, **options))
    assert (result.returncode, words in result.stderr) == (2, True), result.stderr
    if "loop.toml" not in result.stderr:  # or else the model is sound, and is kept
        assert not list(tmp_path.glob("mimoloop-model-*"))


@pytest.mark.long
def test_what_a_hung_model_has_started_ends_with_it(tmp_path):
    text = "import os\nos.system('echo $$ > pid; exec sleep 100')"
    assert "hung" in mimoloop("check", loop_file(tmp_path, text, timeout_seconds=1)).stderr
    open_files = Path("/proc", (tmp_path / "pid").read_text().strip(), "fd/0")
    assert any(time.sleep(0.05) or not open_files.exists() for _ in range(200))


def test_a_missing_file_is_named_even_beside_a_plant(tmp_path):
    keys = level_keys("gone.py:tank") | {"plant": {"gain": [[1]], "time_constant": [[1]]}}
    with pytest.raises(InputError, match=r"gone.py: cannot be read"):
        check(parse_loop(keys, str(tmp_path / "loop.toml")))


@pytest.mark.long
def test_leaving_its_range_fails_the_run_and_names_the_line(tmp_path):
    loop = load_loop(loop_file(tmp_path, VESSEL.format(fault="raise ValueError('it overflows')")))
    verdict = accept(loop, brisk(loop)).runs[0].verdict
    assert verdict.broke_down
    assert "vessel.py, line 7: the model raised ValueError: it overflows" in str(verdict)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ("{}[1]", "line 7: the model raised KeyError"),
        ("os.abort()", "crashed"),
        ("1 / 0", "broke down"),
    ],
)
async def test_a_model_that_fails_ends_the_serving(tmp_path, fault, error):
    loop = load_loop(loop_file(tmp_path, VESSEL.format(fault=fault)))
    plc = VirtualPlc(for_virtual_plc(loop, "modbus"), speed=100)
    plc.plant.command({"inflow": 0.1})
    with pytest.raises(MimoloopError, match=error):
        async with plc.serving(free_ports=True):
            await asyncio.sleep(60)


@pytest.mark.long
def test_the_law_is_the_same_without_the_model(tmp_path):
    """At a limit, two coupled measurements share the error by the plant's steady gain."""
    (tmp_path / "pair.py").write_text(
        "from mimoloop.sim import NonlinearPlant\n"
        "pair = NonlinearPlant(derivative=lambda x, u, d: [[2, 1], [1, 3]] @ u - x / [1, 0.2],"
        "measure=lambda x: x, state=[0, 0], measurements='ab', actuators=dict(u=0, v=0))"
    )
    signals = {"measurements": [{"name": name} for name in "ab"], "scenarios": []}
    signals["actuators"] = [{"name": name, "min": -1, "max": 1} for name in "uv"]
    loop = load_loop(written(tmp_path, level_keys("pair.py:pair") | signals))
    gains = tune(loop, "lq-pid").controller
    assert gains.steady_gain == pytest.approx(np.array([[2, 1], [0.2, 0.6]]))
    laws = ControlLaw(loop, gains), ControlLaw(with_plants(loop), gains)
    for _ in range(20):
        own, with_plant = (law.step(np.array([9.0, 0.1]), np.zeros(2)) for law in laws)
        assert own.tolist() == with_plant.tolist()
    assert simulate(loop, gains).scenario == "a step"


@pytest.mark.long
def test_run_controls_what_serve_simulates_and_never_loads_the_model(tmp_path):
    keys = level_keys("") | {"sample_time": 0.1, "schedule": {"on": "level", "at": [0.5, 1]}}
    keys["measurements"][0] |= {"tag": tag("input", 0), "setpoint": 0.8}
    keys["actuators"][0] |= {"tag": tag("holding", 0), "safe": "hold"}
    keys["devices"] = {"plc": {"url": f"modbus://127.0.0.1:{free_port()}"}}
    del keys["simulation"]
    text = SOUND + "open('loaded', 'a').write('once ')"
    path = loop_file(tmp_path, text, keys=keys, parameters={"area": 0.02})
    save_controller(tune(load_loop(path), "lqr-pi").controller, gains := tmp_path / "c.json")
    with background(PROGRAM, "serve", path) as serve:
        assert "is served" in serve.stderr.readline()
        assert mimoloop("check", path, "--connect").returncode == 0
        assert mimoloop("run", path, "-c", gains, "--auto", "--duration", 6).returncode == 0
        readings = json.loads(mimoloop("check", path, "--connect", "--json").stdout)["readings"]
        (child,) = Path(f"/proc/{serve.pid}/task/{serve.pid}/children").read_text().split()
        serve.kill()
        assert "Traceback" not in serve.stderr.read()  # which ends when the model's process has
    assert readings["level"]["value"] == pytest.approx(0.8, abs=0.01)
    assert (tmp_path / "loaded").read_text() == "once once "  # by `tune` and `serve`
    assert not os.path.exists(f"/proc/{child}/fd/0")  # noqa: PTH110
