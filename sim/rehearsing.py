"""One run of `accept`, for a tuner."""

import numpy as np

from mimoloop.controller import Controller
from mimoloop.loop import Loop
from mimoloop.rehearsal import Miss, Rehearsal
from mimoloop.sim.judging import judge
from mimoloop.sim.plants.nonlinear import NonlinearPlant
from mimoloop.sim.simulation import simulate


def rehearse(
    loop: Loop,
    controller: Controller,
    scenario: str,
    corner: int,
    *,
    model: NonlinearPlant | None = None,
) -> Rehearsal:
    """Simulate and judge. Give this function to `tune` for the method `spec`."""
    trace = simulate(loop, controller, scenario, corner=corner, model=model)
    verdict = judge(trace)
    return Rehearsal(
        signals=np.hstack([trace.measurements, trace.actuators]),
        readings=trace.readings,
        setpoints=trace.setpoints,
        first_commands=trace.first_commands,
        misses={check.what: Miss(check.excess, str(check)) for check in verdict.failures},
    )
