"""Loads that move nothing, and so let a scenario pass without testing anything.

A trace alone cannot tell, amid noise and other events. So the scenario is played again without
each load, up to the first sample that differs.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mimoloop.config.tables.scenarios import Scenario
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.scenarios.lookup import find_scenario
from mimoloop.sim.scenarios.trace import Trace

# Whether a run ends at this sample.
Ends: TypeAlias = Callable[[int, SimulatedPlant], bool]

# Two runs are alike within these shares of a signal's move so far, and of its value.
_SOLVER_ERROR, _ROUNDING = 1e-6, 1e-10


def idle_loads(trace: Trace, replay: Callable[[Scenario, Ends], object]) -> tuple[str, ...]:
    """A warning for each. `replay` plays a scenario just as this trace was, in virtual time."""
    scenario = find_scenario(trace.loop, trace.scenario)
    names = dict.fromkeys(name for event in scenario.events for name in event.load or ())
    return tuple(
        f"the load on {name} moves nothing, neither a measurement nor an actuator: check its size, "
        "and that it reaches the plant"
        for name in names
        if _runs_alike(trace, _without(scenario, name), replay)
    )


def _without(scenario: Scenario, name: str) -> Scenario:
    events = (
        event.model_copy(update={"load": {**event.load, name: 0.0}}) if event.load else event
        for event in scenario.events
    )
    return scenario.model_copy(update={"events": tuple(events)})


@np.errstate(all="ignore")  # a run that diverges holds numbers that are not finite
def _runs_alike(trace: Trace, other: Scenario, replay: Callable[[Scenario, Ends], object]) -> bool:
    rows = np.hstack([trace.measurements, trace.actuators])
    moves = np.maximum.accumulate(np.abs(rows - rows[0]))
    slack = np.nan_to_num(_SOLVER_ERROR * moves + _ROUNDING * np.abs(rows), posinf=0.0)
    alike = True

    def has_parted(sample: int, plant: SimulatedPlant) -> bool:
        nonlocal alike
        now, then = np.array([*plant.truth, *plant.commands]), rows[sample]
        alike = not np.any((abs(now - then) > slack[sample]) | (np.isnan(now) != np.isnan(then)))
        return not alike

    replay(other, has_parted)
    return alike
