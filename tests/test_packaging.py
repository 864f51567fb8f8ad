"""The product as it is installed, away from this checkout."""

import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from support import manual

ROOT = Path(__file__).parent.parent
FOLDERS = ("core", "tuner", "drivers", "runtime", "sim", "cli")


def call(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Copy")):
        call("git", *identity, *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source):
    call(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist
    return next((source / "dist").glob("*.whl"))


def test_the_wheel_holds_every_file_under_one_import_name(source, wheel):
    expected = {
        Path(
            "mimoloop", "" if folder == "core" else folder, path.relative_to(source / folder)
        ).as_posix()
        for folder in FOLDERS
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def installed(target, folder):
    """Its programs. To need no network it borrows our dependencies, but not our own install."""
    venv.create(folder / "env")
    (packages,) = (folder / "env" / "lib").glob("*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    programs = folder / "env" / "bin"
    options = ("--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed")
    call(programs / "python", "-m", "pip", "install", *options, target, cwd=folder)
    where = call(programs / "python", "-c", "import mimoloop; print(mimoloop.__file__)", cwd=folder)
    assert where.stdout.startswith(str(packages))
    return programs


@pytest.mark.parametrize(
    ("origin", "example"),
    [("wheel", ()), ("git", ("wood-berry", "--over", "opcua"))],
)
@pytest.mark.long
@pytest.mark.alone
def test_the_installed_demo_reaches_its_set_point(source, wheel, tmp_path, origin, example):
    programs = installed(wheel if origin == "wheel" else f"git+{source.as_uri()}", tmp_path)
    result = call(programs / "mimoloop", "demo", *example, cwd=tmp_path)
    assert "Acceptance PASSED" in result.stdout
    assert "Set point reached" in result.stdout
    assert "safe outputs" in result.stderr


@pytest.mark.long
def test_the_tutorial_works_from_the_wheel(wheel, tmp_path):
    examples = manual.examples("tutorial.md")
    outputs = manual.run(examples, tmp_path, installed(wheel, tmp_path))
    manual.check(examples, outputs)
    text = "".join(outputs)
    pressure = re.findall(r"^pressure \[bar\] +(\S+) +11.500$", text, re.M)[-1]
    assert float(pressure) == pytest.approx(11.5, abs=0.2)
    assert "safe outputs: air = 0, fuel = 0" in (tmp_path / "events.csv").read_text()
