"""A scenario in virtual time, through the same cycle, supervisor and law as in the field."""

from collections.abc import Coroutine
from typing import Any, TypeVar

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.nonlinear import NonlinearPlant
from mimoloop.sim.scenarios.episodes import last_sample
from mimoloop.sim.scenarios.lookup import find_case, find_scenario
from mimoloop.sim.scenarios.recorder import Recorder
from mimoloop.sim.scenarios.rig import for_simulation
from mimoloop.sim.scenarios.script import Script
from mimoloop.sim.scenarios.trace import Trace

_T = TypeVar("_T")


def simulate(
    loop: Loop,
    controller: Controller,
    scenario: str | None = None,
    *,
    corner: int = 0,
    draw: int = 0,
    model: NonlinearPlant | None = None,
) -> Trace:
    """Run a scenario, by default the first, from rest at the loop's set points.

    Corner 0 is the nominal plant; the others are numbered as `verify` lists them. A `draw` above
    zero is that random case of `accept`. A `model` takes the nominal plant's place.
    """
    chosen, case, h = find_scenario(loop, scenario), find_case(loop, corner, draw), loop.sample_time
    supervisor, plant = (
        Supervisor(for_simulation(loop), controller, auto=True),
        SimulatedPlant(loop, case, h, model),
    )
    script = Script(loop, chosen)
    script.attach_supervisor(supervisor)
    script.attach_plant(plant)

    async def control() -> Trace:
        engaging = await run_cycle(supervisor, plant, -h)  # in auto before anything happens
        recorder = Recorder(loop, supervisor, plant, engaging)
        for sample in range(last_sample(loop, chosen) + 1):
            script.play_until(sample)
            recorder.add(sample * h, await run_cycle(supervisor, plant, sample * h))
            plant.advance()
        return recorder.trace(chosen.name, case.name, script.refusals)

    return run_without_waiting(control())


@np.errstate(over="ignore", invalid="ignore")  # a plant that runs away trips the loop
def run_without_waiting(work: Coroutine[Any, Any, _T]) -> _T:
    """The simulated plant never makes a cycle wait, so the cycles need no event loop."""
    try:
        work.send(None)
    except StopIteration as finished:
        result: _T = finished.value
        return result
    raise AssertionError("a simulated cycle waited")
