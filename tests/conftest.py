import functools
import logging
import os
import shutil

import pytest
from hypothesis import settings

from mimoloop.tuner import tune
from support import fmus, libmodbus, node_server
from support.commands import background, wait_for
from support.loops import LOOPS, example

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# It logs garbled replies as they are, which pytest's workers cannot pass on.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)


def _missing(peer):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{peer} is not installed")


@pytest.fixture
def among_the_loops(tmp_path, monkeypatch):
    shutil.copytree(LOOPS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser") or _missing("chromium")


@pytest.fixture(scope="session")
def promtool():
    return shutil.which("promtool") or _missing("promtool")


@pytest.fixture(scope="session")
def systemd_analyze():
    return shutil.which("systemd-analyze") or _missing("systemd-analyze")


@pytest.fixture(scope="session")
def mbpoll():
    return shutil.which("mbpoll") or _missing("mbpoll")


@pytest.fixture(scope="session")
def libmodbus_server(tmp_path_factory):
    if not libmodbus.installed():
        _missing("libmodbus-dev with a C compiler")
    return libmodbus.compiled(tmp_path_factory.mktemp("libmodbus"))


@pytest.fixture(scope="session")
def modelica(tmp_path_factory):
    """Builds a model of support/models/Vessels.mo with OpenModelica, which takes some 15 s."""
    omc, folder = shutil.which("omc") or _missing("omc"), tmp_path_factory.mktemp("modelica")
    return functools.cache(functools.partial(fmus.from_modelica, omc, folder))


@pytest.fixture(scope="session")
def python_fmu(tmp_path_factory):
    """Builds support/models/NAME.py with PythonFMU, for FMI 2 or 3."""
    return functools.cache(functools.partial(fmus.from_python, tmp_path_factory.mktemp("fmus")))


@pytest.fixture(scope="session")
def motor_library(tmp_path_factory):
    cc = shutil.which("cc") or _missing("a C compiler")
    return fmus.motor_library(cc, tmp_path_factory.mktemp("motor"))


@pytest.fixture(scope="session")
def socat():
    return shutil.which("socat") or _missing("socat")


@pytest.fixture
def serial_pair(socat, tmp_path):
    """The two ends of a serial line."""
    ends = [tmp_path / "ttyA", tmp_path / "ttyB"]
    with background(socat, "-d", "-d", *(f"pty,raw,echo=0,link={end}" for end in ends)) as process:
        wait_for(process.stderr, "starting data transfer loop")
        yield ends


@pytest.fixture(scope="session")
def node_opcua(tmp_path_factory):
    """An OPC UA server that shares no code with ours. Each test uses plants of its own."""
    if not node_server.installed():
        _missing("node-opcua (npm install, in tests/support/node_opcua)")
    server = node_server.NodeServer(tmp_path_factory.mktemp("pki")).start()
    yield server
    server.kill()


@pytest.fixture(scope="session")
def tunnel_controller():
    return tune(example("wind-tunnel")).controller


@pytest.fixture
def page(chromium):
    from support.browser import page_in

    with page_in(chromium) as page:
        yield page
