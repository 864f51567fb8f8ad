"""FMUs from real tools, and loop files around models."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import tomlkit
from fmpy.fmi2 import FMU2Slave
from fmpy.fmi3 import FMU3Slave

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


def motor_library(cc, folder):
    """FMPy wants every function of FMI to exist, so those that motor.c lacks are made to fail."""
    own = (MODELS / "motor.c").read_text()
    lacking = [
        name
        for name in (*dir(FMU2Slave), *dir(FMU3Slave))
        if name.startswith(("fmi2", "fmi3")) and f"{name}(" not in own
    ]
    (folder / "rest.c").write_text("\n".join(f"int {n}(void) {{ return 3; }}" for n in lacking))
    command = [cc, "-shared", "-fPIC", "-o", "motor.so", MODELS / "motor.c", "rest.c", "-lm"]
    return _built(command, folder, "motor.so")


def motor_fmu(library, path, version, *, solver="", varies=True, preferred=0, name="motor"):
    """Every input has the alias drive.NAME, and `lamp` does nothing. The code lacks `phases`."""
    start, exact = 'start="0"', 'initial="exact"'
    is_input, fixed = 'causality="input"', 'causality="parameter" variability="fixed"'
    first = {2: 1, 3: 0}[version]  # FMI 2 counts its variables, and FMI 3 gives their references
    rows = [
        ("torque", is_input, start),
        ("brake", is_input, start),
        ("speed", f'causality="output" {exact}', start),
        ("angle", exact, start),
        ("der(speed)", "", f'derivative="{first + 2}"'),
        ("der(angle)", "", f'derivative="{first + 3}"'),
        *((each, fixed, start) for each in ("cogging", "tick", "lenient")),
        ("lamp", is_input, start),
    ]
    variables, more = [], []
    for number, (label, kind, value) in enumerate(rows):
        reference, aliased = f'valueReference="{number}" {kind}', kind == is_input
        if version == 3:
            alias = f'<Alias name="drive.{label}"/>' * aliased
            variables.append(f'<Float64 name="{label}" {reference} {value}>{alias}</Float64>')
        else:
            scalar = f'<ScalarVariable name="{{}}" {reference}><Real {value}/></ScalarVariable>'
            variables.append(scalar.format(label))
            more += [scalar.format(f"drive.{label}")] * aliased
    if version == 3:
        more.append(f'<Int32 name="gear" valueReference="20" {is_input} {start}/>')
        array = f'name="phases" valueReference="21" {is_input} start="0 0 0"'
        more.append(f'<Float64 {array}><Dimension start="3"/></Float64>')
        states = "".join(f'<ContinuousStateDerivative valueReference="{n}"/>' for n in (4, 5))
    else:
        more.append('<ScalarVariable name="phases[1]" valueReference="21"><Real/></ScalarVariable>')
        states = '<Derivatives><Unknown index="5"/><Unknown index="6"/></Derivatives>'
    solver += f' canHandleVariableCommunicationStepSize="{str(varies).lower()}"'
    experiment = f'<DefaultExperiment stepSize="{preferred}"/>' * bool(preferred)
    with zipfile.ZipFile(path, "w") as archive:
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        archive.write(library, f"binaries/{platform}/{name}{fmpy.sharedLibraryExtension}")
        archive.writestr(
            "modelDescription.xml",
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="motor" guid="motor" '
            f'instantiationToken="motor"><CoSimulation modelIdentifier="motor" {solver}/>'
            f"{experiment}<ModelVariables>{''.join(variables + more)}</ModelVariables>"
            f"<ModelStructure>{states}</ModelStructure></fmiModelDescription>",
        )
    return path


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
