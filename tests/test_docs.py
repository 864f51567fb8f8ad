import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mimoloop import (
    device_tables,
    load_controller,
    load_loop,
    loop_tables,
    save_controller,
    tag_tables,
)
from mimoloop.cli.examples import example_path
from mimoloop.runtime import Runtime
from mimoloop.scenario_tables import Expectations, ScenarioEvent, SimulationSettings
from mimoloop.sim import VirtualPlc
from mimoloop.step_test_table import StepTestSettings
from mimoloop.tune_tables import TuneSettings
from support.loops import example

DOCS = Path(__file__).parent.parent / "docs"


def code_in(page, number=0):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.S)[number]


def test_the_identification_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_in("python.md"), {})
    assert load_loop("tank.toml").plant.steady_gain == pytest.approx(0.1, rel=1e-3)


def test_the_tuning_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_in("python.md", 1), names := {})
    assert load_controller("controller.json").ki == pytest.approx(names["design"].controller.ki)
    assert "Verdict" in Path("report.html").read_text()


async def test_the_running_example_controls(tmp_path, tunnel_controller):
    save_controller(tunnel_controller, tmp_path / "controller.json")
    text = example_path("wind-tunnel").read_text().replace("unit = 1", "timeout = 5")
    (tmp_path / "loop.toml").write_text(text)
    plc = VirtualPlc(load_loop(tmp_path / "loop.toml"))
    async with plc.serving(free_ports=True) as served:
        (tmp_path / "loop.toml").write_text(text.replace("5020", str(served.devices["plc"].port)))
        command = [sys.executable, "-c", code_in("python.md", 2)]
        output = await asyncio.to_thread(subprocess.check_output, command, cwd=tmp_path, timeout=60)
    assert b" auto {'air': " in output
    assert plc.program.read()["air"].value == 0


async def test_the_device_of_ones_own_is_controlled(tunnel_controller):
    exec(code_in("python.md", 3), names := {})
    runtime = Runtime(example("wind-tunnel"), tunnel_controller, rig := names["Rig"](), auto=True)
    async with runtime.running():
        assert (await anext(runtime.cycles())).written == {"air": 32.5, "fuel": 32.5}
    assert rig.values["air"] == 0


def test_the_nonlinear_example_runs():
    exec(code_in("simulation.md"), names := {})
    assert names["tank"].steady_state() == pytest.approx([4])


def test_the_pytest_example_passes(tmp_path, tunnel_controller):
    (tmp_path / "test_loop.py").write_text(code_in("acceptance.md"))
    (tmp_path / "loop.toml").write_text(example_path("wind-tunnel").read_text())
    save_controller(tunnel_controller, tmp_path / "controller.json")
    result = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "3 passed" in result.stdout, result.stdout


@pytest.mark.parametrize(
    ("page", "table"),
    [
        ("acceptance.md", ScenarioEvent),
        ("acceptance.md", Expectations),
        ("simulation.md", SimulationSettings),
        ("identification.md", StepTestSettings),
        ("files.md", loop_tables.Measurement),
        ("files.md", loop_tables.Actuator),
        ("running.md", loop_tables.AlarmSettings),
        ("devices.md", device_tables.ModbusSettings),
        ("devices.md", device_tables.OpcUaSettings),
        ("devices.md", tag_tables.ModbusTag),
        ("devices.md", tag_tables.NodeTag),
        ("handover.md", device_tables.HandoverSettings),
        ("recording.md", device_tables.RecordingSettings),
    ],
)
def test_every_key_is_described(page, table):
    named = re.findall(r"(?:`|[{,] )(\w+)(?:`| =)", (DOCS / page).read_text())
    assert set(table.model_fields) <= set(named)


@pytest.mark.parametrize("method", ["lmi", "lq-pid", "lqr-pi", "ltr-pi", "pi-p", "spec"])
def test_every_setting_is_in_its_methods_table(method):
    table = (DOCS / "methods.md").read_text().split(f"| `[tune.{method}]` key")[1].split("\n\n")[0]
    listed = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in table.split("\n")[1:]))
    assert set(listed) == set(dict(getattr(TuneSettings(), method.replace("-", "_"))))
