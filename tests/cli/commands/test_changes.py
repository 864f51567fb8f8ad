"""Changing a running loop, with real processes: who is signalled, and on which files it runs."""

import asyncio
import json
import os
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from mimoloop.runtime import read_history
from support.commands import PROGRAM, background
from support.running import site_in

pytestmark = pytest.mark.long

MODEL = "[plant]\ngain = [[1, 0], [0, 1]]\ntime_constant = [[1, 1], [1, 1]]\n"


async def approved(site):
    site.loop.write_text(f'require = "verified"\n{site.loop.read_text()}\n{MODEL}')
    keys = json.loads((path := site.folder / "c.json").read_text())
    path.write_text(json.dumps(keys | {"kp": [[0.5, 0], [0, 0.5]]}))
    result = await site.command("analyze", *site.gains, "--approve")
    assert result.returncode == 0, result.stderr


async def status(site):
    return json.loads((await site.command("status", "--json")).stdout)


async def test_a_change_is_on_record_and_can_be_undone_without_a_bump(tmp_path):
    async with site_in(tmp_path) as site:
        await approved(site)
        first = site.loop.read_bytes()
        site.run("--auto", "--listen", "0")
        await site.cycles(5)
        assert (await site.command("detune", "0.5")).returncode == 0
        site.edit("loop.toml", "safe = 1.5", "safe = 7.5")
        result = await site.command("restart", "--by", "night shift", "--reason", "a drain")
        assert "actuators[u1].safe, from 1.5 to 7.5" in result.stdout, result.stderr
        assert "by night shift: a drain" in site.log()

        site.edit("loop.toml", "safe = 7.5", "safe = 8.5")  # which never runs
        assert (await site.command("rollback", "--by", "day shift")).returncode == 0
        assert (site.loop.read_bytes(), "8.5" in (tmp_path / "loop.toml.1.bak").read_text()) == (
            first,
            True,
        )
        assert [(each.how, each.by) for each in read_history(tmp_path / "loop.state")] == [
            ("start", ""),
            ("restart", "night shift"),
            ("rollback to version 1", "day shift"),
        ]
        now = await status(site)
        assert (now["mode"], now["gains"]["detune"]) == ("auto", 0.5)
        assert np.abs(np.diff(site.moves, axis=0)).max() < 0.01


async def test_no_way_in_takes_other_gains_and_a_refused_rollback_changes_no_file(tmp_path):
    async with site_in(tmp_path) as site:
        await approved(site)
        run = site.run("--auto", "--listen", "0")
        await site.cycles(5)
        good = (path := tmp_path / "c.json").read_text()
        path.write_text(json.dumps(json.loads(good) | {"kp": [[0.6, 0], [0, 0.6]]}))
        assert (await site.command("restart")).returncode == 2
        run.send_signal(signal.SIGUSR1)
        await site.until(lambda: "the old gains stay in use" in site.log())
        assert (await site.command("analyze", *site.gains, "--approve")).returncode == 0
        run.send_signal(signal.SIGUSR1)
        await site.until(lambda: len(read_history(tmp_path / "loop.state")) == 2)
        assert read_history(tmp_path / "loop.state")[1].how == "swap"

        site.edit("loop.toml", "setpoint = 45.3", "setpoint = 45.3, setpoint_limits = [0, 50]")
        assert (await site.command("restart")).returncode == 0
        site.edit("loop.toml", "[0, 50]", "[0, 70]")
        assert (await site.command("restart")).returncode == 0
        site.edit("loop.toml", "[0, 70]", "[0, 7O]")
        assert (await site.command("restart")).returncode == 2
        assert (await site.command("rollback")).returncode == 0  # which undoes just that typo
        assert (await site.command("setpoint", "y1", "60")).returncode == 0
        refused = await site.command("rollback")
        assert (refused.returncode, "[0, 70]" in site.loop.read_text()) == (2, True)


@pytest.mark.parametrize("by_a_link", [False, True])
async def test_a_folder_that_has_taken_the_old_ones_name_is_the_one_that_runs(tmp_path, by_a_link):
    (old := tmp_path / ("1" if by_a_link else "etc")).mkdir()
    async with site_in(old) as site:
        etc, state = tmp_path / "etc", ("--state-dir", tmp_path / "state")
        if by_a_link:
            etc.symlink_to(old)
        command = (PROGRAM, "run", "loop.toml", "-c", "c.json", "--auto", *state)
        with background(*command, cwd=etc, env=os.environ | {"PWD": str(etc)}) as run:
            await site.cycles(5)
            site.folder = shutil.copytree(old, tmp_path / "2")
            site.edit("loop.toml", "safe = 1.5", "safe = 7.5")
            site.loop = site.folder / "loop.toml"
            refused = await site.command("restart", *state)
            assert (refused.returncode, "is what this run reads" in refused.stderr) == (2, True)
            etc.rename(tmp_path / "before")
            etc.symlink_to(site.folder) if by_a_link else site.folder.rename(etc)
            site.loop = etc / "loop.toml"
            assert (await site.command("restart", *state)).returncode == 0
            run.terminate()
            await asyncio.to_thread(run.wait, 30)
        assert site.moves[-1] == (7.5, 2.5)


async def test_a_copy_of_the_state_folder_does_not_pass_for_a_stopped_loop(tmp_path):
    (tmp_path / "old").mkdir()
    async with site_in(tmp_path / "old") as site:
        run = site.run("--auto")
        await site.until((site.folder / "loop.state" / "process.lock").exists)
        site.loop = shutil.copytree(site.folder, tmp_path / "new") / "loop.toml"
        for name in ("restart", "rollback"):
            assert f"is a copy. Process {run.pid}" in (await site.command(name)).stderr


async def test_no_other_process_is_signalled_whatever_the_notice_says(tmp_path):
    async with site_in(tmp_path) as site:
        site.run("--auto")
        await site.until((notice := tmp_path / "loop.state" / "process.json").exists)
        with background(sys.executable, "-c", "import time; time.sleep(60)") as other:
            notice.write_text(json.dumps(json.loads(notice.read_text()) | {"pid": other.pid}))
            result = await site.command("restart")
            assert (result.returncode, other.poll()) == (2, None)
            assert f"not process {other.pid}" in result.stderr


def no_room():
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


async def test_on_a_full_disk_each_command_names_it_and_the_loop_carries_on(tmp_path):
    async with site_in(tmp_path) as site:
        first = site.run("--auto", "--listen", "0")
        await site.until((tmp_path / "loop.state" / "process.json").exists)
        first.terminate()
        await asyncio.to_thread(first.wait, 30)
        command = (PROGRAM, "run", site.loop, *site.gains, "--auto", "--listen", "0")
        with background(*command, preexec_fn=no_room):
            await site.cycles(20)
            assert not (tmp_path / "loop.state" / "process.json").exists()
            for name in ("restart", "rollback", "status", "manual"):
                keys = {"preexec_fn": no_room, "capture_output": True, "text": True}
                result = await asyncio.to_thread(subprocess.run, [PROGRAM, name, site.loop], **keys)
                assert (result.returncode, "its disk cannot be" in result.stderr) == (2, True), name
            await site.cycles(5)


@pytest.mark.parametrize("left", [b"", b"\0" * 33])
async def test_a_token_that_a_power_cut_has_blanked_is_made_anew(tmp_path, left):
    async with site_in(tmp_path) as site:
        (tmp_path / "loop.state").mkdir()
        (tmp_path / "loop.state" / "token").write_bytes(left)
        site.run("--listen", "0")
        await site.cycles(5)
        assert (await site.command("auto")).returncode == 0
