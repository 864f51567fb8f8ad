"""A restart, a second run and signals at the start, with real processes on a real socket."""

import asyncio
import fcntl
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from mimoloop.runtime.storage.lock import is_in_use
from support.field import exported
from support.running import site_in

pytestmark = pytest.mark.long


async def test_a_restart_takes_up_new_files_and_keeps_the_mode_the_set_points_and_the_valves(
    tmp_path,
):
    async with site_in(tmp_path) as site:
        run = site.run("--listen", "127.0.0.1:0")
        await site.cycles(5)
        for words in (["auto"], ["setpoint", "y1", "46"]):
            assert (await site.command(*words)).returncode == 0
        site.edit("loop.toml", "safe = 1.5", "safe = 7.5")
        result = await site.command("restart")
        assert (result.returncode, f"process {run.pid} runs" in result.stdout) == (0, True), (
            result.stderr
        )
        await site.cycles(5)
        status = json.loads((await site.command("status", "--json")).stdout)
        assert (status["mode"], status["measurements"][0]["setpoint"]) == ("auto", 46)
        assert status["restarted_at"] is not None
        assert np.abs(np.diff(site.moves, axis=0)).max() < 1  # which the new set point makes
        _, counts, modes = np.transpose(site.beats)
        assert (set(np.diff(counts)), set(modes)) == ({1}, {2, 3})

        site.edit("loop.toml", "safe = 7.5", "safe = 750")
        refused = await site.command("restart")
        assert (refused.returncode, "750 is outside" in refused.stderr) == (2, True)
        await site.cycles(5)
        run.terminate()
        assert await asyncio.to_thread(run.wait, 30) == 0
        assert site.moves[-1] == (7.5, 2.5)
        assert site.log().count("restarted") == 1


async def test_no_signal_kills_a_run_that_starts_or_restarts_and_a_stop_still_writes_safe(tmp_path):
    async with site_in(tmp_path) as site:
        run = site.run("--auto")
        status = Path(f"/proc/{run.pid}/status")
        usr2 = 1 << (signal.SIGUSR2 - 1)
        await site.until(lambda: int(status.read_text().split("SigCgt:")[1].split()[0], 16) & usr2)
        assert not site.beats
        run.send_signal(signal.SIGUSR1)
        run.send_signal(signal.SIGUSR2)
        await site.until(lambda: "restarting" in site.log())
        run.send_signal(signal.SIGUSR1)
        run.terminate()
        assert await asyncio.to_thread(run.wait, 60) == 0, site.log()
        assert site.moves[-1] == (1.5, 2.5)
        assert "restarted" in site.log()


async def test_a_stalled_terminal_does_not_hold_up_a_restart(tmp_path):
    async with site_in(tmp_path) as site:
        unread, pipe = os.pipe()
        os.write(pipe, b"x" * fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ))
        site.run("--auto", log=f"/dev/fd/{pipe}")
        await site.cycles(5)
        assert (await site.command("restart")).returncode == 0
        await site.cycles(5)
    for end in (unread, pipe):
        os.close(end)


async def test_nobody_else_gets_the_state_folder_in_a_restart_and_a_second_one_waits(tmp_path):
    async with site_in(tmp_path) as site:
        run = site.run("--auto")
        await site.cycles(5)
        run.send_signal(signal.SIGUSR2)
        await site.until(lambda: "restarting" in site.log())
        again = asyncio.create_task(site.command("restart"))
        while "restarted" not in site.log():
            assert await asyncio.to_thread(is_in_use, tmp_path / "loop.state")
            await asyncio.sleep(0.05)
        assert (await again).returncode == 0


async def test_a_restart_that_trips_the_loop_fails(tmp_path):
    async with site_in(tmp_path) as site:
        site.run("--auto")
        await site.cycles(5)
        site.edit("loop.toml", "setpoint = 45.3", "setpoint = 40, valid = [0, 41]")
        result = await site.command("restart")
        assert (result.returncode, "but it has tripped after" in result.stderr) == (3, True)


async def test_there_is_no_restart_without_a_run(tmp_path):
    async with site_in(tmp_path) as site:
        run = site.run()
        await site.until((tmp_path / "loop.state" / "process.lock").exists)
        run.kill()
        run.wait()
        result = await site.command("restart")
        assert (result.returncode, "has no running loop" in result.stderr) == (2, True)


async def test_a_run_that_hung_and_is_then_stopped_leaves_the_valves_to_the_one_that_took_over(
    tmp_path,
):
    async with site_in(tmp_path) as site:
        site.edit("loop.toml", "timeout = 20", "timeout = 3")
        hung = site.run("--auto")
        await site.cycles(5)
        hung.send_signal(signal.SIGSTOP)
        await asyncio.sleep(1.5)  # with the second run's own wait, longer than the time-out
        site.run("--auto", "--state-dir", tmp_path / "second", log="second.log")
        await site.cycles(20)
        hung.terminate()
        hung.send_signal(signal.SIGCONT)
        assert await asyncio.to_thread(hung.wait, 30) == 3, site.log()
        assert ("left alone" in site.log(), (1.5, 2.5) in site.moves) == (True, False)


async def test_a_second_run_writes_nothing_and_one_in_shadow_records_what_it_would(tmp_path):
    async with site_in(tmp_path) as site:
        site.run("--auto")
        await site.cycles(5)
        second = site.run("--auto", "--state-dir", tmp_path / "second", log="second.log")
        await site.until(lambda: "moved by another hand" in site.log("second.log"))
        await site.cycles(20)
        second.terminate()
        assert await asyncio.to_thread(second.wait, 30) == 3
        shadow = site.run("--shadow", "--duration", "1", "--state-dir", tmp_path / "s", log="s.log")
        assert await asyncio.to_thread(shadow.wait, 60) == 0
        _, counts, modes = np.transpose(site.beats)
        assert (set(np.diff(counts)), set(modes), (1.5, 2.5) in site.moves) == ({1}, {3}, False)
    rows = exported(site.loop, "--state-dir", tmp_path / "s")
    would = [float(row["u2.shadow"]) for row in rows]
    assert would[0] == pytest.approx(float(rows[0]["u2"]))
    assert np.diff(would) == pytest.approx(0.1 * 0.7 * 0.02, rel=1e-3)
