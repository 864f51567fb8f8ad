"""What a command imports decides how quickly it starts. `bench/commands.py` times it."""

import re
import subprocess
import sys

from mimoloop.cli.app import app
from support.commands import PROGRAM, background, mimoloop, wait_for
from support.field import floats, write_files

# pydantic itself is not among them, since typer may use it. Our own models are in `config`.
SLOW = {"numpy", "scipy", "aiohttp", "pymodbus", "asyncua", "bs4", "mimoloop.config"}
LISTING = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"


def slow_imports(*words, code=0):
    program = f"{LISTING}; from mimoloop.cli import main; main()"
    command = [sys.executable, "-c", program, *map(str, words)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == code, result.stderr
    modules = result.stderr.split()
    assert "typer" in modules
    return SLOW.intersection(modules)


def test_the_help_and_the_version_import_no_command():
    assert slow_imports("--help") == slow_imports("--version") == set()
    listed = re.findall(r"^  (\w+) ", mimoloop("--help").stdout.partition("Commands:")[2], re.M)
    assert listed == [each.callback.__name__ for each in app.registered_commands]


def test_the_operators_commands_import_only_the_client(libmodbus_server, tmp_path):
    with background(libmodbus_server, "ABCD") as plant:
        loop, *controller = write_files(tmp_path, int(plant.stdout.readline()), floats("ABCD"))
        with background(PROGRAM, "run", loop, *controller, "--listen", "0") as run:
            wait_for(run.stderr, "mode manual")
            for name, *words in (
                ["status"],
                ["status", "--json"],
                ["setpoint", "y1", 40],
                ["output", "u1", 2],
                ["auto"],
                ["manual"],
                ["reset"],
            ):
                assert slow_imports(name, loop, *words) == set(), name
            assert slow_imports("limit", loop, "y1", "low", -4, code=2) == set()  # it has none
            assert slow_imports("target", loop, "u1", -4, code=2) == set()
            run.terminate()
            run.communicate()
    assert slow_imports("reset", loop) == {"mimoloop.config"}  # which validates the saved state
    assert slow_imports("run", loop, *controller, "--only-check") <= {
        "numpy",
        "pymodbus",
        "mimoloop.config",
    }
