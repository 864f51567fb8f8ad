"""A step test on a real plant, through the same runtime as any run."""

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.device import Device
from mimoloop.errors import DeviceError, InputError
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.runner import Runtime, refuse_unless_fit_to_test
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import plan_step_test
from mimoloop.runtime.steptest.sequencer import StepSequencer
from mimoloop.runtime.storage.lock import is_in_use


async def step_test(
    loop: Loop,
    device: Device,
    *,
    controller: Controller | None = None,
    state_dir: str | os.PathLike[str] | None = None,
    on_cycle: Callable[[Cycle], None] | None = None,
    interrupt: asyncio.Event | None = None,
) -> StepTest:
    """Move the actuators as [steptest] says, and put them back.

    With a `controller` it moves the set points instead, in auto. If a loop is running with this
    `state_dir`, that one makes the steps and then carries on, and the device is not used.

    Setting `interrupt` ends the test within the rate limits; setting it again, at once. However it
    ends, the result holds what was recorded. A cancellation restores the outputs too.
    """
    if controller is not None and state_dir is not None and is_in_use(Path(state_dir)):
        from mimoloop.runtime.steptest.on_running_loop import step_running_loop

        await device.close()
        return await step_running_loop(
            loop, controller, Path(state_dir), interrupt or asyncio.Event()
        )
    for signal in loop.actuators:
        if signal.write_only:
            place = f"actuators[{signal.name}].write_only"
            remedy = "Step it by hand with `mimoloop output`, and identify from the recording."
            raise InputError(
                loop.source, place, "leaves a step test no value to start from", remedy
            )
    plan, started = plan_step_test(loop, controller is not None), time.time()
    plan.warn_of_blind_spots()
    runtime = Runtime(loop, controller, device, auto=plan.closed_loop, state_dir=state_dir)
    await refuse_unless_fit_to_test(runtime, state_dir)
    try:
        sequencer = StepSequencer(plan, runtime.supervisor)
    except InputError:
        await runtime.discard()
        raise

    def each(cycle: Cycle) -> None:
        nonlocal started
        started = started if sequencer.has_begun else time.time()
        sequencer.add(cycle)
        if on_cycle is not None:
            on_cycle(cycle)
        if sequencer.done:
            runtime.stop()

    async def listen(asked: asyncio.Event) -> None:
        while not sequencer.done and await asked.wait():
            asked.clear()
            sequencer.interrupt()
        runtime.stop()

    listening = asyncio.create_task(listen(interrupt or asyncio.Event()))
    try:
        await runtime.run(on_cycle=each)
    except DeviceError as error:
        return sequencer.result(started, str(error).rstrip("."))
    finally:
        listening.cancel()
    return sequencer.result(started)
