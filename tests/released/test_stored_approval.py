"""An accepted controller, and a state folder with versions, a detuning and an alarm nobody saw."""

import asyncio
import shutil
from pathlib import Path

from mimoloop import approval_of, load_controller, load_loop
from mimoloop.runtime import Runtime, read_history, roll_back
from mimoloop.runtime.page import read_status
from support.pages import Rig

APPROVED = Path(__file__).with_name("approved")


async def test_it_is_still_accepted_detuned_and_marked(tmp_path):
    folder = shutil.copytree(APPROVED, tmp_path / "copy")
    loop, gains = load_loop(folder / "loop.toml"), load_controller(folder / "controller.json")
    assert approval_of(loop, gains).state == "accepted"
    runtime = Runtime(loop, gains, Rig(), state_dir=folder / "state")
    async with runtime.listening("127.0.0.1:0"):
        status = await asyncio.to_thread(read_status, folder / "state")
    await runtime.discard()
    marks = [(each["signal"], each["kind"], each["on"]) for each in status["unacknowledged"]]
    assert (status["gains"]["detune"], marks) == (0.5, [("level", "high", False)])


def test_its_history_opens_and_can_be_rolled_back(tmp_path):
    folder = shutil.copytree(APPROVED, tmp_path / "copy")
    _, second = read_history(folder / "state")
    assert (second.by, second.changes) == (
        "night shift",
        ("measurements[level].alarms.high, from 85 to 120",),
    )
    assert roll_back(folder / "loop.toml", folder / "state").restored == 1
    assert load_loop(folder / "loop.toml").measurements[0].alarms.high == 85
