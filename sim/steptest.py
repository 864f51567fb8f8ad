"""A step test on the simulated plant, in virtual time."""

import time
from dataclasses import replace
from itertools import count

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.steptest.data import StepTest
from mimoloop.runtime.steptest.plan import plan_step_test
from mimoloop.runtime.steptest.sequencer import StepSequencer
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.scenarios.rig import for_virtual_time
from mimoloop.sim.scenarios.virtual_time import run_without_waiting


def simulate_step_test(
    loop: Loop, *, controller: Controller | None = None, model: NonlinearPlant | None = None
) -> StepTest:
    """From rest at the operating point, with the flaws in [simulation].

    With a `controller` it moves the set points instead, in auto, from rest at those.
    """
    closed, rigged = controller is not None, for_virtual_time(loop)
    supervisor = Supervisor(rigged, controller, auto=closed)
    plant = SimulatedPlant(loop, loop.cases()[0], loop.sample_time, model, at_setpoints=closed)
    sequencer, samples = StepSequencer(plan_step_test(rigged, closed), supervisor), count()

    async def sequence() -> StepTest:
        while not sequencer.done:
            sequencer.add(await run_cycle(supervisor, plant, next(samples) * loop.sample_time))
            plant.advance()
        test = sequencer.result(time.time())
        ended_early = plant.breakdown or test.ended_early
        return replace(test, loop=loop, simulated=True, ended_early=ended_early)

    return run_without_waiting(sequence())
