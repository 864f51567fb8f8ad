"""A step test on a real plant, through the same runtime as any run."""

import asyncio
import os
import time
from collections.abc import Callable

from mimoloop.config.loop import Loop
from mimoloop.device import Device
from mimoloop.errors import DeviceError, InputError
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.runner import Runtime, refuse_if_tripped
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import plan_step_test
from mimoloop.runtime.steptest.sequencer import StepSequencer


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
    plan.warn_of_unguarded()
    runtime = Runtime(loop, None, device, state_dir=state_dir)
    await refuse_if_tripped(runtime, state_dir)
    sequencer = StepSequencer(plan, runtime.supervisor)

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
