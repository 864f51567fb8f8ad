"""Plays a history through the real cycle, runner and shutdown, and has it judged."""

import asyncio
import errno
import logging
import random
import shutil
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from mimoloop import DeviceError, InputError, MimoloopError
from mimoloop.runtime import Runtime
from support.soak.field import Field
from support.soak.history import COMMANDS
from support.soak.outcomes import judge
from support.soak.wiring import Cable, loop_and_controller
from support.virtual_clock import run_virtually, stall

_RAM_DISK = "/dev/shm" if Path("/dev/shm").is_dir() else None


class Outcome(NamedTuple):
    violations: list
    cycles: int
    faults: int
    log: list
    checks: dict  # how often each of the judge's checks had something to check


def play(story):
    with ExitStack() as stack:
        stack.callback(logging.disable, logging.NOTSET)
        logging.disable()
        stack.callback(random.setstate, random.getstate())
        random.seed(story["seed"])  # from which a run takes its first heartbeat
        # In a real restart the lock goes with the program, however late its threads are.
        stack.enter_context(patch("mimoloop.runtime.storage.folder._RESTART_SECONDS", 60))
        restarts = any(event["kind"] in ("stop", "crash", "restart") for event in story["events"])
        folder = restarts and Path(stack.enter_context(tempfile.TemporaryDirectory(dir=_RAM_DISK)))
        site = run_virtually(_Site(story, folder).play())
    violations, checks = judge(story["setup"], site.field.log)
    return Outcome(violations, site.cycles, site.faults, site.field.log, checks)


async def _accepted(_):
    """The check of the new files."""
    return await asyncio.sleep(0.7, "")


class _Site:
    def __init__(self, story, folder):
        self._story, self._setup, self._folder = story, story["setup"], folder
        self._loop, self._controller = loop_and_controller(self._setup)
        self._runtime = self._ending = None  # the event that ends the present run
        self._handoff, self._restarts, self._edit, self._edits = None, set(), None, {}
        self.cycles = self.faults = self._runs = 0

    async def play(self):
        self.field, event_loop = Field(self._setup, self._story["seed"]), asyncio.get_running_loop()
        duration, start = self._setup["duration"], {"auto": self._setup["auto"], "disk full": False}
        for event in self._story["events"]:
            if event["at"] == 0:
                self._happen(event)
            elif event["at"] < duration:
                event_loop.call_later(event["at"], self._happen, event)
        last = {"kind": "stop", "lasts": 0, "value": start}
        while (left := duration - self.field.now()) > 0:
            timer = event_loop.call_later(left, self._end_run, last)
            ending = await self._run(**{key.replace(" ", "_"): x for key, x in start.items()})
            timer.cancel()
            start = ending["value"]
            await asyncio.sleep(ending["lasts"] + 0.001)
        return self

    async def _run(self, auto, disk_full):
        """One start of the program. Returns the event that ended it."""
        self._cable, self._ending = Cable(self._loop, self.field), None
        handoff, self._handoff = self._handoff, None
        state = self._folder and self._folder / str(self._runs)
        full = patch.object(Path, "mkdir", side_effect=OSError(errno.ENOSPC, "No space left"))
        try:
            with full if disk_full else ExitStack():
                self._runtime = runtime = Runtime(
                    self._loop,
                    self._controller,
                    self._cable.device,
                    auto=auto,
                    state_dir=state or None,
                    handoff=handoff,
                )
        except MimoloopError:
            self.field.note("start", auto, False)
            self.field.note("exit", False)
            return {"lasts": self._setup["duration"], "value": None}
        self.field.note("start", auto, runtime.supervisor.mode == "tripped", bool(handoff))
        succeeded = False
        with suppress(DeviceError):
            succeeded = await runtime.run(on_cycle=self._count)
        self._runtime = None
        if runtime.handoff is not None and not self._cable.cut:
            self.field.note("handed_over")
            self._handoff = runtime.handoff
            self._edit_the_file()
            return {"lasts": 0.8, "value": {"auto": auto, "disk full": disk_full}}
        if not self._cable.cut:
            self.field.note("exit", bool(succeeded))
        return self._ending

    def _edit_the_file(self):
        if key := self._edit:
            self._edits[key] = self._edits.get(key, 50 if key == "nominal" else 44) + 0.25
            self._loop, self._controller = loop_and_controller(self._setup, self._edits)
            self.field.note("edited", key, self._edits[key])

    def _count(self, _):
        self.cycles += not self._cable.cut

    def _happen(self, event):
        kind = event["kind"]
        self.faults += kind not in (*COMMANDS, "limit", "detune", "load", "upset", "plc setpoint")
        if kind in (*COMMANDS, "limit", "detune"):
            self._command(event)
        elif kind in ("stop", "crash"):
            self._end_run(event)
        elif kind == "restart":
            if self._runtime is not None and not self._ending:
                self._edit = event.get("edit")
                self._restarts.add(asyncio.ensure_future(self._runtime.hand_over(_accepted)))
        elif kind == "stall":
            stall(event["lasts"])
            self.field.note("stall", event["lasts"])
        else:
            self.field.begin(event)

    def _command(self, event):
        if self._runtime is None or self._ending:
            return
        supervisor, kind = self._runtime.supervisor, event["kind"]
        name, value = (
            f"{'y' if kind in ('setpoint', 'limit') else 'u'}{event.get('on')}",
            event.get("value"),
        )
        value = 50 + value if kind == "setpoint" else 45.0 if value is None else value
        with suppress(InputError):
            {
                "auto": supervisor.switch_to_auto,
                "manual": supervisor.switch_to_manual,
                "manual one": lambda: supervisor.switch_to_manual(name),
                "output": lambda: supervisor.set_output(name, value),
                "setpoint": lambda: supervisor.set_setpoint(name, value),
                "limit": lambda: supervisor.set_limit(name, "high", value),
                "detune": lambda: supervisor.detune(value),
                "reset": supervisor.reset,
            }[kind]()
            self.field.note("command", kind, name, value)

    def _end_run(self, event):
        if self._runtime is None or self._ending:
            return
        if self._runtime.handoff is not None:  # which the command line passes on to the next run
            asyncio.get_running_loop().call_later(0.81, self._end_run, event)
            return
        self._ending = event
        self.field.note(event["kind"])
        if event["kind"] == "crash":
            self._cable.cut = True
            self._keep_what_is_on_the_disk()
        self._runtime.stop()

    def _keep_what_is_on_the_disk(self):
        """The next run gets a copy, taken once the thread that writes has had its turn."""
        folder = self._runtime._folder
        while folder._written is not folder._wanted:
            time.sleep(0.0005)
        self._runs += 1
        (copy := self._folder / str(self._runs)).mkdir()
        with suppress(FileNotFoundError):
            shutil.copy(folder.path / "state.json", copy)
