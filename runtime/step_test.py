"""A step test on a real plant, through the same runtime as any run."""

import asyncio
import os
import time
from collections.abc import Callable

from mimoloop.device import Device
from mimoloop.errors import DeviceError, InputError
from mimoloop.loop import Loop
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.runner import Runtime, refuse_if_tripped
from mimoloop.runtime.step_conductor import Conductor
from mimoloop.runtime.step_data import StepTest
from mimoloop.runtime.step_plan import plan_step_test


async def step_test(
    loop: Loop,
    device: Device,
    *,
    state_dir: str | os.PathLike[str] | None = None,
    on_cycle: Callable[[Cycle], None] | None = None,
    interrupt: asyncio.Event | None = None,
) -> StepTest:
    """Move the actuators as [steptest] says, and put them back.

    Setting `interrupt` ends the test within the rate limits; setting it again, at once. However it
    ends, the result holds what was recorded. A cancellation restores the outputs too.
    """
    for signal in loop.actuators:
        if signal.write_only:
            place = f"actuators[{signal.name}].write_only"
            remedy = "Step it by hand with `mimoloop output`, and identify from the recording."
            raise InputError(
                loop.source, place, "leaves a step test no value to start from", remedy
            )
    plan, started = plan_step_test(loop), time.time()
    runtime = Runtime(loop, None, device, state_dir=state_dir)
    await refuse_if_tripped(runtime, state_dir)
    conductor = Conductor(plan, runtime.supervisor)

    def each(cycle: Cycle) -> None:
        nonlocal started
        started = started if conductor.has_begun else time.time()
        conductor.add(cycle)
        if on_cycle is not None:
            on_cycle(cycle)
        if conductor.done:
            runtime.stop()

    async def listen(asked: asyncio.Event) -> None:
        while not conductor.done and await asked.wait():
            asked.clear()
            conductor.interrupt()
        runtime.stop()

    listening = asyncio.create_task(listen(interrupt or asyncio.Event()))
    try:
        await runtime.run(on_cycle=each)
    except DeviceError as error:
        return conductor.result(started, str(error).rstrip("."))
    finally:
        listening.cancel()
    return conductor.result(started)
