"""A scenario in virtual time, through the same cycle, supervisor and law as in the field."""

from collections.abc import Coroutine, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mimoloop.config.loop import Case, Loop
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.control.controller import Controller
from mimoloop.device import Device, Sample
from mimoloop.runtime.cycle import run_cycle
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.logic import Logic
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.scenarios.episodes import last_sample
from mimoloop.sim.scenarios.idle_loads import Ends, idle_loads
from mimoloop.sim.scenarios.lookup import find_case, find_scenario
from mimoloop.sim.scenarios.recorder import Recorder
from mimoloop.sim.scenarios.rig import for_virtual_time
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
    chosen, case = find_scenario(loop, scenario), find_case(loop, corner, draw)
    run = partial(run_scenario, loop, controller, case, model)
    trace = run(chosen)
    return replace(trace, notes=trace.notes + idle_loads(trace, run))


def run_scenario(
    loop: Loop,
    controller: Controller,
    case: Case,
    model: NonlinearPlant | None,
    chosen: Scenario,
    ends: Ends | None = None,
) -> Trace:
    """`simulate` without its warnings of idle loads, up to the sample at which it `ends`."""
    h = loop.sample_time
    rigged, plant = for_virtual_time(loop, chosen.events), SimulatedPlant(loop, case, h, model)
    supervisor, script = Supervisor(rigged, controller, auto=True), Script(loop, chosen)
    script.attach_supervisor(supervisor)
    script.attach_plant(plant)
    logic = Logic(loop, plant, loop.watchdog_time / h - 1e-9)
    script.attach_watchdog(logic.watchdog)
    device: Device = plant if rigged.handover is None else _BehindLogic(logic)

    async def control() -> Trace:
        engaging = await run_cycle(supervisor, device, -h)  # in auto before anything happens
        recorder, due = Recorder(loop, supervisor, logic, engaging), 0.0
        for sample in range(last_sample(loop, chosen) + 1):
            if sample >= due:
                due = script.play_until(sample)
            recorder.add(sample * h, await run_cycle(supervisor, device, sample * h))
            if ends is not None and ends(sample, plant):
                break
            plant.advance()
        return recorder.trace(chosen.name, case.name, script.refusals)

    return run_without_waiting(control())


class _BehindLogic:
    """The plant with a PLC's permit and watchdog, whose time counts the samples."""

    def __init__(self, logic: Logic) -> None:
        self._plant, self._logic, self._samples = logic.plant, logic, 0

    async def read(self) -> Sample:
        self._samples += 1
        self._logic.scan(self._samples)
        sample = await self._plant.read()
        if sample.link_failure:
            return sample
        return sample._replace(readings={**sample.readings, **self._logic.tags()})

    async def write(self, outputs: Mapping[str, float]) -> None:
        await self._plant.write({})  # which fails while the link is lost
        self._logic.write(outputs, self._samples)

    write_in_order = write

    async def close(self) -> None:
        pass


@np.errstate(over="ignore", invalid="ignore")  # a plant that runs away trips the loop
def run_without_waiting(work: Coroutine[Any, Any, _T]) -> _T:
    """The simulated plant never makes a cycle wait, so the cycles need no event loop."""
    try:
        work.send(None)
    except StopIteration as finished:
        result: _T = finished.value
        return result
    raise AssertionError("a simulated cycle waited")
