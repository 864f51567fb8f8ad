"""A scenario in virtual time, through the same cycle, supervisor and law as in the field."""

from collections.abc import Coroutine
from typing import Any, TypeVar

import numpy as np

from mimoloop.controller import Controller
from mimoloop.loop import Loop
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.scenarios import find_case, find_scenario, last_sample
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.nonlinear import NonlinearPlant
from mimoloop.sim.recorder import Recorder
from mimoloop.sim.rigging import unattended
from mimoloop.sim.script import Script
from mimoloop.sim.trace import Trace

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
        Supervisor(unattended(loop), controller, auto=True),
        SimulatedPlant(loop, case, h, model),
    )
    script = Script(loop, chosen)
    script.operate(supervisor)
    script.upset(plant)

    async def control() -> Trace:
        engaging = await run_cycle(supervisor, plant, -h)  # in auto before anything happens
        recorder = Recorder(loop, supervisor, plant, engaging)
        for sample in range(last_sample(loop, chosen) + 1):
            script.play_until(sample)
            recorder.add(sample * h, await run_cycle(supervisor, plant, sample * h))
            plant.advance()
        return recorder.trace(chosen.name, case.name, script.refusals)

    return at_once(control())


@np.errstate(over="ignore", invalid="ignore")  # a plant that runs away trips the loop
def at_once(work: Coroutine[Any, Any, _T]) -> _T:
    """The simulated plant never makes a cycle wait, so the cycles need no event loop."""
    try:
        work.send(None)
    except StopIteration as finished:
        result: _T = finished.value
        return result
    raise AssertionError("a simulated cycle waited")
