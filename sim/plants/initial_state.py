"""A case's dynamics, at rest where a run begins."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import NOMINAL, Case, Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.errors import InputError
from mimoloop.model.local_model import LocalModel
from mimoloop.sim.plants.dynamics import Delays, Dynamics, SteadyState
from mimoloop.sim.plants.linear import LinearDynamics, instrumented, rest_at_setpoints
from mimoloop.sim.plants.models.model import Model
from mimoloop.sim.plants.scheduled import ScheduledDynamics, ScheduledPlant


@dataclass(frozen=True, eq=False)
class InitialState:
    """Everything but the faults and the instruments' own behaviour."""

    dynamics: Callable[[float], Dynamics]  # for a length of step
    measurements: Array
    commands: Array
    gains: Array  # how much of each actuator's move the plant feels
    loads: tuple[str, ...]  # the model's own
    at_setpoints: bool


def initial_state(loop: Loop, case: Case, model: Model | None, at_setpoints: bool) -> InitialState:
    """At the set points, if that is wanted and within reach, and else at the operating point.

    A gain error acts on an actuator's distance from its operating point.
    """
    late, model = Delays.of(loop, case), model if case.base == NOMINAL else None
    errors = by_signal(loop.simulation.gain_error, loop.actuators)
    gains = (1 + np.array(case.gain_errors)) * (1 + errors)
    if model is not None:
        places, loads = _nonlinear(loop, model, late), tuple(model.facts.loads)
    else:
        local = loop.local_model if case.base == NOMINAL else None
        places, loads = _linear(loop, case, late, local), local.load_names if local else ()
    usual = next(places)

    if at_setpoints and (held := next(places, None)) is not None:
        commands = usual.rest.actuators + (held.rest.actuators - usual.rest.actuators) / gains
        if all(
            signal.admits(value) for signal, value in zip(loop.actuators, commands, strict=True)
        ):
            return InitialState(held.dynamics, held.rest.measurements, commands, gains, loads, True)
    for actuator, value in zip(loop.actuators, usual.rest.actuators, strict=True):
        if not actuator.admits(value):
            problem = f"the operating point, {value:g}, is outside the actuator's limits"
            place = f"actuators[{actuator.name}].nominal"
            raise InputError(loop.source, place, problem, "Give it, or correct min and max.")
    return InitialState(
        usual.dynamics, usual.rest.measurements, usual.rest.actuators, gains, loads, False
    )


class _Place(NamedTuple):
    rest: SteadyState
    dynamics: Callable[[float], Dynamics]


def _linear(loop: Loop, case: Case, late: Delays, local: LocalModel | None) -> Iterator[_Place]:
    """At the operating point, and then at the set points if there is such a steady state."""
    nominal = np.array([signal.nominal for signal in loop.signals])
    usual = SteadyState(*np.split(nominal, [len(loop.measurements)]))
    if loop.schedule is not None and loop.schedule.models:
        blend = ScheduledPlant(loop, loop.schedule)
        for rest in filter(None, [usual, blend.rest_at_setpoints()]):
            yield _Place(rest, partial(ScheduledDynamics, blend, rest, late))
        return
    plant = loop.require_equations(loop.base_of(case))
    dynamics = partial(LinearDynamics, instrumented(plant, late, local.loads if local else None))
    for rest in filter(None, [usual, rest_at_setpoints(loop, plant)]):
        yield _Place(rest, dynamics)


def _nonlinear(loop: Loop, model: Model, late: Delays) -> Iterator[_Place]:
    usual = model.usual_rest()
    yield _Place(usual, partial(model.dynamics, usual, late))
    setpoints = np.array([signal.initial_setpoint for signal in loop.measurements])
    if (held := model.rest_at(setpoints, usual.loads)) is not None:
        yield _Place(held, partial(model.dynamics, held, late))
