"""The systemd unit, and the messages that systemd gets."""

import configparser
import os
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from mimoloop.cli.systemd import SystemdNotifier
from mimoloop.runtime import Cycle, Mode
from support.commands import PROGRAM, background
from support.field import eventually
from support.listening import site_in

UNIT = Path(__file__).parents[2] / "deploy" / "mimoloop@.service"


def test_systemd_finds_the_unit_sound_and_confined(systemd_analyze, tmp_path):
    unit = tmp_path / "mimoloop@tunnel.service"
    unit.write_text(UNIT.read_text().replace("/opt/mimoloop/bin/mimoloop", str(PROGRAM)))
    for command in (["verify"], ["security", "--offline=true", "--threshold=25"]):
        result = subprocess.run([systemd_analyze, *command, unit], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout
        assert unit.name not in result.stderr


@pytest.fixture
def systemd():
    """Its end of the notify socket."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # any abstract address
        manager.settimeout(30)
        yield manager, {"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}


@pytest.mark.long
def test_the_units_command_gets_ready_and_its_cycle_feeds_the_watchdog(
    libmodbus_server, tmp_path, systemd
):
    (manager, environment), unit = systemd, configparser.ConfigParser(interpolation=None)
    unit.read_string(UNIT.read_text().replace("\\\n", ""))
    command = unit["Service"]["ExecStart"].replace("/var/lib/mimoloop/%i", "state")
    _, *arguments = shlex.split(command.replace("$OPTIONS", "--auto"))
    environment |= os.environ | {"WATCHDOG_USEC": "30000000"}
    with site_in(libmodbus_server, tmp_path) as site:
        site.controller.rename(tmp_path / "controller.json")
        with background(PROGRAM, *arguments, cwd=tmp_path, env=environment) as run:
            assert manager.recv(999).split(b"\n")[:2] == [b"READY=1", b"WATCHDOG=1"]
            eventually(lambda: manager.recv(999) == b"WATCHDOG=1\nSTATUS=mode auto")
            site.plant.kill()
            eventually(lambda: manager.recv(999) == b"WATCHDOG=1\nSTATUS=mode tripped")
            run.send_signal(signal.SIGTERM)
            eventually(lambda: manager.recv(999).startswith(b"EXTEND_TIMEOUT_USEC="))
            eventually(lambda: manager.recv(999) == b"STOPPING=1")


def test_only_a_cycle_feeds_it_and_a_slow_loop_gets_more_time(systemd, monkeypatch):
    manager, environment = systemd
    for key, value in (environment | {"WATCHDOG_USEC": "30000000"}).items():
        monkeypatch.setenv(key, value)
    with SystemdNotifier(period=60) as service:
        manager.setblocking(False)
        with pytest.raises(BlockingIOError):
            manager.recv(999)
        service.update(Cycle(0.0, Mode.AUTO, None, None, {}, []))
        assert b"\nWATCHDOG_USEC=135000000\n" in manager.recv(999)
