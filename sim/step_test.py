"""A step test on the simulated plant, in virtual time."""

import time
from itertools import count

from mimoloop.loop import Loop
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.step_conductor import Conductor
from mimoloop.runtime.step_data import StepTest
from mimoloop.runtime.step_plan import plan_step_test
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.nonlinear import NonlinearPlant
from mimoloop.sim.rigging import unattended
from mimoloop.sim.simulation import at_once


def simulate_step_test(loop: Loop, *, model: NonlinearPlant | None = None) -> StepTest:
    """From rest at the operating point, with the flaws in [simulation]."""
    supervisor = Supervisor(unattended(loop), None)
    plant = SimulatedPlant(loop, loop.cases()[0], loop.sample_time, model, at_setpoints=False)
    conductor, samples = Conductor(plan_step_test(loop), supervisor), count()

    async def conduct() -> StepTest:
        while not conductor.done:
            conductor.add(await run_cycle(supervisor, plant, next(samples) * loop.sample_time))
            plant.advance()
        return conductor.result(time.time())

    return at_once(conduct())
