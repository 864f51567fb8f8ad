"""A case's dynamics, at rest where a run begins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import NOMINAL, Case, Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.errors import InputError
from mimoloop.sim.plants.column_a import column_a
from mimoloop.sim.plants.dynamics import Delays, Dynamics, SteadyState
from mimoloop.sim.plants.linear import LinearDynamics, instrumented, rest_at_setpoints
from mimoloop.sim.plants.nonlinear import NonlinearPlant

_MODELS = {"column-a": column_a}


@dataclass(frozen=True, eq=False)
class InitialState:
    """Everything but the faults and the instruments' own behaviour."""

    dynamics: Callable[[float], Dynamics]  # for a length of step
    measurements: Array
    commands: Array
    gains: Array  # how much of each actuator's move the plant feels
    loads: tuple[str, ...]  # the model's own
    at_setpoints: bool


def model_of(loop: Loop, given: NonlinearPlant | None) -> NonlinearPlant | None:
    """The nonlinear plant that stands in for the nominal one, if any."""
    if given is None and loop.simulation.model is not None:
        given = _MODELS[loop.simulation.model]()
    return None if given is None else given.matched_to(loop)


def initial_state(
    loop: Loop, case: Case, model: NonlinearPlant | None, at_setpoints: bool
) -> InitialState:
    """At the set points, if that is wanted and within reach, and else at the operating point.

    A gain error acts on an actuator's distance from its operating point.
    """
    late, model = Delays.of(loop, case), model_of(loop, model) if case.base == NOMINAL else None
    errors = by_signal(loop.simulation.gain_error, loop.actuators)
    gains, loads = (
        (1 + np.array(case.gain_errors)) * (1 + errors),
        tuple(model.loads) if model else (),
    )
    usual, held = _linear(loop, case, late) if model is None else _nonlinear(loop, model, late)

    if at_setpoints and held is not None:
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


def _linear(loop: Loop, case: Case, late: Delays) -> tuple[_Place, _Place | None]:
    """At the operating point, and at the set points if there is such a steady state."""
    plant = loop.require_equations(loop.base_of(case))
    dynamics, held = (
        partial(LinearDynamics, instrumented(plant, late)),
        rest_at_setpoints(loop, plant),
    )
    nominal = np.array([signal.nominal for signal in loop.signals])
    usual = SteadyState(*np.split(nominal, [len(loop.measurements)]))
    return _Place(usual, dynamics), None if held is None else _Place(held, dynamics)


def _nonlinear(loop: Loop, model: NonlinearPlant, late: Delays) -> tuple[_Place, _Place | None]:
    from mimoloop.sim.plants.integration import NonlinearDynamics  # scipy.integrate is slow to load

    def place(state: Array, inputs: Array) -> _Place:
        rest = SteadyState(np.array(model.measure(state), dtype=float), inputs)
        return _Place(rest, partial(NonlinearDynamics, model, state, rest, late))

    held = model.rest_at(np.array([signal.initial_setpoint for signal in loop.measurements]))
    return place(model.steady_state(), model.inputs), None if held is None else place(*held)
