"""A test in closed loop, on a run that is in auto and stays so. The data are its recording."""

import asyncio
import logging
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from mimoloop.arrays import Array
from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.errors import DeviceError, InputError, MimoloopError
from mimoloop.roles import Suffix
from mimoloop.runtime.page.client import read_status, send_command
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import StepPlan, plan_step_test
from mimoloop.runtime.steptest.setpoint_steps import (
    SetpointSteps,
    beyond_the_law,
    not_obeying,
    obstacle,
    unable,
)
from mimoloop.runtime.storage import RECORDING
from mimoloop.runtime.storage.reading import Cycles, read_cycles
from mimoloop.runtime.storage.segments import segments_in
from mimoloop.runtime.storage.spans import Span
from mimoloop.runtime.supervisor.modes import Mode

_POLL_SECONDS = 0.1
_RECORDED_SECONDS = 0.5  # by when a cycle is in the recording
_STAMP_SECONDS = 0.002  # the status and the recording each round a cycle's time

_log = logging.getLogger(__name__)


async def step_running_loop(
    loop: Loop, controller: Controller, folder: Path, interrupt: asyncio.Event
) -> StepTest:
    """However this ends, even by `kill -9`, the loop goes back to its own set points."""
    plan = plan_step_test(loop, closed_loop=True)
    plan.warn_of_blind_spots()
    newest = max((n for n, _ in segments_in(folder / RECORDING, "cycles")), default=0)
    try:
        with FileLock(folder / "steptest.lock", blocking=False, thread_local=False):
            first = await asyncio.to_thread(read_status, folder)
            _require_ready(plan, controller, first, str(folder))
            cause, failed = await _Operator(plan, folder, first).play(interrupt)
    except Timeout:
        raise InputError(str(folder), "", "has a test under way", "Wait until it ends.") from None
    await asyncio.sleep(_RECORDED_SECONDS)
    cycles = await asyncio.to_thread(_recorded, loop, folder, newest)

    # By the run's own count, since the PC's clock may have been set meanwhile.
    samples = np.round(cycles.values["time"] / loop.sample_time) - (_cycles(first) - 1)
    runs, end = cycles.values["run"], plan.stages[-1].end
    ours = np.isin(runs, runs[np.abs(cycles.utc - first["unix_time"]) < _STAMP_SECONDS][:1])
    rows = np.flatnonzero(ours & (samples >= 0) & (samples < end))
    rows = rows[np.logical_and.accumulate(cycles.texts["mode"][rows] == Mode.AUTO)]
    if not cause and samples[rows].max(initial=0) < end - plan.hold / loop.sample_time / 2 - 1:
        cause, failed = "the loop has not recorded all of it", True

    def table(names: list[str]) -> Array:
        return np.array([cycles.values[n] for n in names]).reshape(-1, len(runs)).T[rows]

    stamps = [signal.name + Suffix.NEW_VALUE for signal in loop.measurements if signal.new_value]
    return StepTest(
        loop=loop,
        started=first["unix_time"],
        time=samples[rows] * loop.sample_time,
        measurements=table([signal.name for signal in loop.measurements]),
        actuators=table([signal.name for signal in loop.actuators]),
        disturbances=table([signal.name for signal in loop.disturbances]),
        setpoints=table([signal.name + Suffix.SETPOINT for signal in loop.measurements]),
        new_values={name: cycles.values[name][rows] for name in stamps},
        ended_early=cause,
        device_failed=failed,
    )


def _require_ready(
    plan: StepPlan, controller: Controller, status: dict[str, Any], source: str
) -> None:
    loop, groups = plan.loop, ("measurements", "actuators")
    theirs = [(each["name"], each["unit"]) for group in groups for each in status[group]]
    if theirs != [(signal.name, signal.unit) for signal in loop.signals]:
        problem = f"the loop that is running has other signals than {loop.source}"
        raise InputError(source, "", problem, "Check --state-dir, or `mimoloop restart` it first.")
    if not np.isclose(status["timing"]["period_seconds"], loop.seconds(loop.sample_time)):
        problem = "is not that of the loop that is running"
        raise InputError(loop.source, "sample_time", problem, "`mimoloop restart` it first.")
    if status["stale"]:
        raise DeviceError("the runtime has stalled. See its log.")
    if status["mode"] != Mode.AUTO or (out := _left_out(status)):
        what = f"without {out}" if status["mode"] == Mode.AUTO else f"in mode {status['mode']}"
        raise InputError(source, "", f"the loop is running {what}", "Put all of it in auto first.")
    for each in status["measurements"]:
        if side := each.get("limit_in_control"):
            problem = f"the {side} limit of {each['name']} is in control, and would undo the steps"
            raise InputError(source, "", problem, "Move the set points away from it first.")
    if cause := _guards(plan, status):
        raise InputError(source, "", cause, "Mend that first.")
    if _cannot_record(status):
        problem = "the loop cannot record, so the test would give no data"
        raise InputError(source, "", problem, "`mimoloop status` says why.")
    if status["gains"]["fingerprint"] != gains_fingerprint(controller):
        problem = "is not what the loop is running with"
        raise InputError(controller.source, "", problem, "Name that file, or `mimoloop restart`.")


class _Operator:
    """Gives the steps through the API, and watches the status for a reason to end."""

    def __init__(self, plan: StepPlan, folder: Path, first: dict[str, Any]) -> None:
        self._plan, self._folder, self._first, self._status = plan, folder, first, first
        setpoints = [each["setpoint"] for each in first["measurements"]]
        self._steps = SetpointSteps(plan, setpoints, _limits(first))
        self._given: set[str] = set()

    async def play(self, interrupt: asyncio.Event) -> tuple[str, bool]:
        """Why it ended early, and whether that is a failure of the run or of a device."""
        end = self._plan.stages[-1].end
        try:
            while not (cause := self._failure()):
                if cause := self._obstacle() or "it was interrupted" * interrupt.is_set():
                    return cause, False
                if (sample := _cycles(self._status) - _cycles(self._first)) >= end:
                    break
                for step in self._steps.due(sample, _limits(self._status)):
                    done = await asyncio.to_thread(send_command, self._folder, "setpoint", *step)
                    self._given.add(done)
                    _log.info("%.0f %% done: %s", 100 * sample / end, done)
                await asyncio.sleep(_POLL_SECONDS)
                self._status = await asyncio.to_thread(read_status, self._folder)
        except InputError as error:
            refused = error.source == "command"
            return error.problem if refused else "the loop has been stopped or restarted", True
        except DeviceError as error:
            return str(error).rstrip("."), True
        finally:
            theirs = [name for name, last in self._moved_by_others().items() if last]
            for step in self._steps.back(but=theirs):
                with suppress(MimoloopError):  # and then the step ends by itself
                    await asyncio.to_thread(send_command, self._folder, "setpoint", *step)
        return cause, bool(cause)

    def _failure(self) -> str:
        status = self._status
        if status["stale"] or status["run_id"] != self._first["run_id"]:
            return f"the loop has {'stalled' if status['stale'] else 'been restarted'}"
        if status["mode"] not in (Mode.AUTO, Mode.MANUAL):
            return f"the loop went to mode {status['mode']}"
        return "the loop cannot record" * _cannot_record(status)

    def _obstacle(self) -> str:
        status, signals = self._status, self._status["measurements"]
        if status["mode"] == Mode.MANUAL:
            return "an operator switched to manual"
        for name in self._moved_by_others():
            return f"an operator moved the set point of {name}, which stays there"
        for name in (each["name"] for each in signals if each["quality"] == "out of range"):
            return f"{name} is outside its valid range"
        values = {each["name"]: each["value"] for each in signals if each["value"] is not None}
        alarms = [(each["signal"], each["kind"]) for each in status["alarms"]]
        swapped = status["gains"]["fingerprint"] != self._first["gains"]["fingerprint"]
        cause = self._plan.out_of_range(values, _limits(status)) or _guards(self._plan, status)
        cause = cause or obstacle(_left_out(status), not_obeying(alarms)) or beyond_the_law(alarms)
        return cause or "the loop has got other gains" * swapped

    def _moved_by_others(self) -> dict[str, bool]:
        """Each set point that someone else has given, and whether that came after the test's last.

        Giving the old value again, as to cancel a step, shows only in the events.
        """
        events = [e["message"] for e in self._status["events"] if e not in self._first["events"]]
        moved, signals = {}, (self._status["measurements"], self._first["measurements"])
        for now, first in zip(*signals, strict=True):
            moves = [e for e in events if e.startswith(f"set point of {now['name']} from ")]
            foreign = [each.rpartition(", by ")[0] not in self._given for each in moves]
            if any(foreign) or now["setpoint"] != first["setpoint"]:
                moved[now["name"]] = any(foreign[-1:])
        return moved


def _guards(plan: StepPlan, status: dict[str, Any]) -> str:
    """Why a slave, or a guard that is no measurement, ends the test; empty if none does."""
    shown = {each["name"]: each for each in (*status["actuators"], *status["disturbances"])}
    values: dict[str, Any] = {}
    for signal in plan.other_guards:
        key = "value" if signal.shown_by == signal.name else "readback"
        values[signal.name] = shown.get(signal.name, {}).get(key)
    unread = {name: math.inf for name, value in values.items() if value is None}
    slaves = ((each["name"], each.get("cascade")) for each in status["actuators"])
    return (
        plan.unwatched(unread)
        or plan.out_of_range(values, {})
        or unable((name, not own["in_cascade"], own["limited"]) for name, own in slaves if own)
    )


def _limits(status: dict[str, Any]) -> dict[str, float]:
    """Those in force, by their names as goals."""
    return {
        f"{each['name']}.{side}": limit["value"]
        for each in status["measurements"]
        for side, limit in each.get("limits", {}).items()
    }


def _cannot_record(status: dict[str, Any]) -> bool:
    return any(alarm["kind"] == "disk" for alarm in status["alarms"])


def _left_out(status: dict[str, Any]) -> str | None:
    manual: list[str] = [each["name"] for each in status["actuators"] if each["in_manual"]]
    return manual[0] if manual else status["lost"]


def _recorded(loop: Loop, folder: Path, first_file: int) -> Cycles:
    return Cycles.joined(list(read_cycles(Span(folder, "cycles", first_file=first_file), loop)))


def _cycles(status: dict[str, Any]) -> int:
    return int(status["timing"]["cycles"] + status["timing"]["skipped_cycles"])
