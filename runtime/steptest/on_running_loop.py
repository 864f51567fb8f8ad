"""A test in closed loop, on a run that is in auto and stays so. The data are its recording."""

import asyncio
import datetime
import logging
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
from mimoloop.runtime.page.client import read_status, send_command
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import StepPlan, plan_step_test
from mimoloop.runtime.steptest.setpoint_steps import SetpointSteps
from mimoloop.runtime.storage.reading import read_cycles
from mimoloop.runtime.supervisor.modes import Mode

_POLL_SECONDS = 0.1
_RECORDED_SECONDS = 0.5  # by when a cycle is in the recording

_log = logging.getLogger(__name__)


async def step_running_loop(
    loop: Loop, controller: Controller, folder: Path, interrupt: asyncio.Event
) -> StepTest:
    """However this ends, even by `kill -9`, the loop goes back to its own set points."""
    plan = plan_step_test(loop, closed_loop=True)
    plan.warn_of_unguarded()
    try:
        with FileLock(folder / "steptest.lock", blocking=False, thread_local=False):
            first = await asyncio.to_thread(read_status, folder)
            _require_ready(plan, controller, first, str(folder))
            steps = SetpointSteps(plan, [each["setpoint"] for each in first["measurements"]])
            cause, failed = await _play(plan, steps, first, folder, interrupt)
    except Timeout:
        raise InputError(str(folder), "", "has a test under way", "Wait until it ends.") from None
    start = datetime.datetime.fromtimestamp(first["unix_time"] - 0.001, datetime.UTC)
    end = datetime.datetime.now(datetime.UTC)
    await asyncio.sleep(_RECORDED_SECONDS)
    cycles = await asyncio.to_thread(read_cycles, folder, loop, start, end)
    in_auto = np.logical_and.accumulate(cycles.texts["mode"] == Mode.AUTO)

    def table(names: list[str]) -> Array:
        return np.array([cycles.values[n] for n in names]).reshape(-1, len(in_auto)).T[in_auto]

    return StepTest(
        loop=loop,
        started=first["unix_time"],
        time=cycles.time[in_auto],
        measurements=table([signal.name for signal in loop.measurements]),
        actuators=table([signal.name for signal in loop.actuators]),
        disturbances=table([signal.name for signal in loop.disturbances]),
        setpoints=table([f"{signal.name}.setpoint" for signal in loop.measurements]),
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
    if "disk" in [alarm["kind"] for alarm in status["alarms"]]:
        problem = "the loop cannot record, so the test would give no data"
        raise InputError(source, "", problem, "`mimoloop status` says why.")
    if status["gains"]["fingerprint"] != gains_fingerprint(controller):
        problem = "is not what the loop is running with"
        raise InputError(controller.source, "", problem, "Name that file, or `mimoloop restart`.")


async def _play(
    plan: StepPlan,
    steps: SetpointSteps,
    first: dict[str, Any],
    folder: Path,
    interrupt: asyncio.Event,
) -> tuple[str, bool]:
    """Why it ended early, and whether that is a failure of the run or of a device."""
    status = first
    try:
        while (sample := _cycles(status) - _cycles(first)) < plan.stages[-1].end:
            if status["stale"] or status["run_id"] != first["run_id"]:
                return f"the loop has {'stalled' if status['stale'] else 'been restarted'}", True
            if status["mode"] != Mode.AUTO:
                return f"the loop went to mode {status['mode']}", status["mode"] != Mode.MANUAL
            if cause := "it was interrupted" * interrupt.is_set() or _obstacle(plan, steps, status):
                return cause, False
            for step in steps.due(sample):
                done = await asyncio.to_thread(send_command, folder, "setpoint", *step)
                _log.info("%.0f %% done: %s", 100 * sample / plan.stages[-1].end, done)
            await asyncio.sleep(_POLL_SECONDS)
            status = await asyncio.to_thread(read_status, folder)
    except MimoloopError as error:
        return error.problem if isinstance(error, InputError) else str(error).rstrip("."), True
    finally:
        for step in steps.back():
            with suppress(MimoloopError):  # and then the step ends by itself
                await asyncio.to_thread(send_command, folder, "setpoint", *step)
    return "", False


def _obstacle(plan: StepPlan, steps: SetpointSteps, status: dict[str, Any]) -> str:
    signals = status["measurements"]
    stuck = [each["name"] for each in status["actuators"] if not each["following"]]
    for name in (each["name"] for each in signals if each["quality"] == "out of range"):
        return f"{name} is outside its valid range"
    return plan.out_of_range(
        {each["name"]: each["value"] for each in signals if each["value"] is not None}
    ) or steps.obstacle([each["setpoint"] for each in signals], _left_out(status), stuck)


def _left_out(status: dict[str, Any]) -> str | None:
    manual: list[str] = [each["name"] for each in status["actuators"] if each["in_manual"]]
    return manual[0] if manual else status["lost"]


def _cycles(status: dict[str, Any]) -> int:
    return int(status["timing"]["cycles"] + status["timing"]["skipped_cycles"])
