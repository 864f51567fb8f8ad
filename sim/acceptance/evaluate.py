"""One run of `accept`, in the form that a tuner needs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.control.controller import Controller
from mimoloop.sim.acceptance.expectations import judge
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.scenarios.lookup import find_case, find_scenario
from mimoloop.sim.scenarios.virtual_time import run_scenario


class Miss(NamedTuple):
    """A check that failed: by how much, and its figures in words."""

    excess: float
    text: str


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A row per sample, in engineering units. `signals` are the true measurements and commands."""

    signals: Array
    readings: Array
    setpoints: Array
    first_commands: Array  # just before time 0
    misses: Mapping[str, Miss]  # by the check's name, as `accept` judges


# Plays a scenario, by its name, in a corner.
EvaluateFunction: TypeAlias = Callable[[Loop, Controller, str, int], Evaluation]


def rehearse(
    loop: Loop,
    controller: Controller,
    scenario: str,
    corner: int,
    *,
    model: NonlinearPlant | None = None,
) -> Evaluation:
    """Simulate and judge. The method `spec` plays its scenarios with this."""
    chosen, case = find_scenario(loop, scenario), find_case(loop, corner, 0)
    trace = run_scenario(loop, controller, case, model, chosen)
    verdict = judge(trace)
    return Evaluation(
        signals=np.hstack([trace.measurements, trace.actuators]),
        readings=trace.readings,
        setpoints=trace.setpoints,
        first_commands=trace.first_commands,
        misses={check.what: Miss(check.excess, str(check)) for check in verdict.failures},
    )


def misses(
    loop: Loop, controller: Controller, scenarios: Iterable[Scenario], play: EvaluateFunction
) -> Iterator[str]:
    """What fails in these scenarios, in any case. They are played only as far as this is read."""
    for scenario, (corner, case) in product(scenarios, enumerate(loop.cases())):
        for miss in play(loop, controller, scenario.name, corner).misses.values():
            yield f"'{scenario.name}' in the case '{case.name}': {miss.text}"
