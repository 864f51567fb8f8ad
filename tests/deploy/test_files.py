"""The pinned versions, the offline install, the compose file and the alerts."""

import shutil
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support.commands import PROGRAM, background, free_port, mimoloop, wait_for
from support.field import eventually

DEPLOY = Path(__file__).parents[2] / "deploy"


def pins():
    lines = (DEPLOY / "constraints.txt").read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    return {canonicalize_name(name): version for name, version in pairs}


def test_each_dependency_is_pinned_within_its_range():
    needed = [Requirement(each) for each in requires("mimoloop") if "extra ==" not in each]
    assert len(needed) > 10
    for each in needed:
        assert pins()[canonicalize_name(each.name)] in each.specifier


@pytest.mark.long
def test_a_bundle_installs_and_runs_without_a_network(tmp_path):
    def call(*command):
        environment = {"PATH": "/usr/bin:/bin", "PYTHON": sys.executable, "HOME": str(tmp_path)}
        return subprocess.run([*offline, *command], env=environment, capture_output=True, text=True)

    bundle, target = tmp_path / "usb stick", tmp_path / "opt"
    subprocess.run(["env", f"PYTHON={sys.executable}", DEPLOY / "bundle.sh", bundle], check=True)
    wheels = dict(path.name.split("-")[:2] for path in (bundle / "wheels").iterdir())
    found = {canonicalize_name(name): version for name, version in wheels.items()}
    needed = pins()
    if sys.version_info >= (3, 12):  # whose asyncio does what this backport does
        del needed["wait-for2"]
    assert {name: found[name] for name in found.keys() - {"mimoloop", "pip"}} == needed

    # Where the system allows it, in a namespace that has no network at all.
    offline = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*offline, "true"]).returncode:
        offline = []
    program, loop = target / "bin" / "mimoloop", tmp_path / "loop.toml"
    for command in (
        ("sh", bundle / "install.sh", target),
        (program, "init", "wind-tunnel", "-o", loop),
        (program, "tune", loop, "-o", tmp_path / "c.json", "--report", tmp_path / "r.html"),
    ):
        result = call(*command)
        assert result.returncode == 0, result.stderr

    with next((bundle / "wheels").glob("numpy*")).open("ab") as damaged:
        damaged.write(b"x")
    assert "is not a complete bundle" in call("sh", bundle / "install.sh", target).stderr


@pytest.mark.long
def test_the_compose_files_commands_work_together(tmp_path):
    """Without containers, and so on loopback."""
    text = (DEPLOY / "compose.yaml").read_text().replace("plc:5020", f"127.0.0.1:{free_port()}")
    text = text.replace("0.0.0.0:8080", "127.0.0.1:0").replace("0.0.0.0", "127.0.0.1")
    tune, plc, controller = yaml.safe_load(text)["services"].values()
    path = {"PATH": f"{PROGRAM.parent}:/usr/bin:/bin", "OPENBLAS_NUM_THREADS": "1"}
    for _ in range(2):
        subprocess.run([*tune["entrypoint"], *tune["command"]], cwd=tmp_path, env=path, check=True)
    with (
        background(PROGRAM, *plc["command"], cwd=tmp_path),
        background(PROGRAM, *controller["command"], cwd=tmp_path) as run,
    ):
        wait_for(run.stderr, "mode auto")
        *_, command, loop = controller["healthcheck"]["test"]
        eventually(lambda: "AUTO" in mimoloop(command, tmp_path / loop).stdout)


def test_prometheus_fires_the_alerts_when_it_should(promtool):
    cases = Path(__file__).with_name("alerts_test.yml")
    result = subprocess.run([promtool, "test", "rules", cases], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
