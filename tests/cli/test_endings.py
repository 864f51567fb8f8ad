"""Commands that are ended from outside: by a signal, or by a cap on their memory."""

import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from mimoloop import load_loop, save_controller
from support.commands import PROGRAM, background, mimoloop
from support.loops import make_controller
from support.recordings import record_run


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mimoloop("init", "wind-tunnel", "-o", "loop.toml")
    loop = load_loop("loop.toml")
    record_run(loop, make_controller(loop, kp=np.zeros((2, 2))), Path("loop.state"), 500)
    return Path("loop.state/recording/000001-cycles.csv")


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@pytest.mark.parametrize(
    ("how", "code"),
    [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGHUP, -signal.SIGHUP), (signal.SIGINT, 130)],
)
def test_a_signal_leaves_the_old_output_and_no_temporary_file(recording, how, code):
    for number in range(2, 5000):
        recording.with_name(f"{number:06}-cycles.csv").hardlink_to(recording)
    Path("out.csv").write_text("old")
    before = set(Path().iterdir())
    with background(PROGRAM, "export", "loop.toml", "-o", "out.csv") as export:
        until(lambda: any(each.stat().st_size for each in set(Path().iterdir()) - before))
        export.send_signal(how)
        assert "Traceback" not in export.communicate()[1]
    assert export.returncode == code
    assert (set(Path().iterdir()), Path("out.csv").read_text()) == (before, "old")


def capped(kind, megabytes, *words):
    def cap():
        resource.setrlimit(kind, (megabytes * 2**20,) * 2)

    command = [PROGRAM, *words]
    return subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_under_any_cap_health_gives_its_verdict_or_says_that_it_lacks_memory(kind):
    results = [capped(kind, mb, "health", "loop.toml") for mb in (40, 120, 200, 300, 360, 1000)]
    assert (results[0].returncode, results[-1].returncode) == (2, 0)
    for each in results:
        said = each.stdout if each.returncode == 0 else each.stderr
        assert said.startswith({0: "No finding", 2: "error: out of memory. Raise"}[each.returncode])


def test_a_worker_that_is_killed_is_no_verdict_on_the_controller(tunnel_controller):
    def workers():
        children = Path(f"/proc/{accept.pid}/task").glob("*/children")
        pids = [pid for each in children for pid in each.read_text().split()]
        return [pid for pid in pids if "LokyProcess" in Path(f"/proc/{pid}/cmdline").read_text()]

    save_controller(tunnel_controller, "c.json")
    with background(PROGRAM, "accept", "loop.toml", "-c", "c.json", "--draws", 500) as accept:
        os.kill(int(until(workers)[0]), signal.SIGKILL)  # as the kernel does
        said = accept.communicate()[1]
    assert (accept.returncode, "Traceback" in said) == (2, False), said
    assert "most likely for lack of memory" in said
