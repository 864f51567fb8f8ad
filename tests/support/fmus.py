"""FMUs from real tools, and loop files around models."""

import os
import subprocess
import sys
from pathlib import Path

import tomlkit

MODELS = Path(__file__).with_name("models")


def from_modelica(omc, folder, name):
    (folder / "build.mos").write_text(
        f'loadFile("{MODELS / "Vessels.mo"}");\n'
        f'buildModelFMU(Vessels.{name}, version="2.0", fmuType="cs", fileNamePrefix="{name}");\n'
        "getErrorString();\n"
    )
    path = f"{Path(omc).parent}{os.pathsep}{os.environ['PATH']}"  # for its own compilers
    return _built([omc, "build.mos"], folder, f"{name}.fmu", PATH=path)


def from_python(folder, version):
    tool = {2: "pythonfmu", 3: "pythonfmu3"}[version]
    (folder := folder / tool).mkdir()
    command = [sys.executable, "-m", tool, "build", "-f", MODELS / f"vessel{version}.py"]
    return _built(command, folder, "Vessel.fmu")


def _built(command, folder, name, **variables):
    env = os.environ | variables
    result = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert (folder / name).exists(), result.stdout + result.stderr
    return folder / name


def level_keys(model, **simulation):
    """0.05 √level flows out of the vessel, so its gain is 40 √level, and its lag 80 √level."""
    return {
        "format": 1,
        "time_unit": "s",
        "sample_time": 2,
        "measurements": [{"name": "level", "nominal": 1.0, "scale": 0.5}],
        "actuators": [{"name": "inflow", "nominal": 0.05, "min": 0, "max": 0.2, "scale": 0.02}],
        "simulation": {"model": str(model)} | simulation,
        "scenarios": [
            {
                "name": "up",
                "duration": 200,
                "events": [{"at": 0, "step": {"level": 0.5}}],
                "expect": {"settling_time": 150},
            }
        ],
    }


def written(folder, keys, name="loop.toml"):
    (folder / name).write_text(tomlkit.dumps(keys))
    return folder / name
