"""A plant given by its differential equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.sim.plants.models.equilibrium import StateEquations
from mimoloop.sim.plants.models.model import Rest

SOURCE = "NonlinearPlant"


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPlant:
    """dx/dt = derivative(x, u, d) and y = measure(x), in engineering units.

    `actuators` and `loads` name the entries of u and d, with their values at the operating point.
    `measurements` names those of y. The names must be the loop's, in any order. `state` need only
    be near the steady state there. `input_delay` is a dead time for each actuator, by name.
    A load that has the name of one of the loop's disturbances is measured.
    """

    derivative: Callable[[Array, Array, Array], ArrayLike]
    measure: Callable[[Array], ArrayLike]
    state: ArrayLike
    measurements: Sequence[str]
    actuators: Mapping[str, float]
    loads: Mapping[str, float] = field(default_factory=dict)
    input_delay: Mapping[str, float] = field(default_factory=dict)
    time_unit: str = "s"

    @property
    def inputs(self) -> Array:
        """u at the operating point."""
        return np.array([*self.actuators.values()], dtype=float)

    @property
    def usual_loads(self) -> Array:
        """d at the operating point."""
        return np.array([*self.loads.values()], dtype=float)

    def slopes(self, state: Array, inputs: Array, loads: Array) -> Array:
        """`derivative`, with NaN where it has no value, as for the root of a negative number."""
        try:
            return _called(self.derivative, state, inputs, loads)
        except (ArithmeticError, ValueError):
            return np.full(len(state), np.nan)

    def steady_state(self) -> Array:
        """The state at the operating point."""
        return np.asarray(usual_rest(self).state)

    def rest_at(self, measurements: Array) -> tuple[Array, Array] | None:
        """A state and inputs that hold these measurements; None if none are found."""
        rest = equations_of(self).rest_at(
            usual_rest(self), np.array(measurements), self.usual_loads
        )
        return None if rest is None else (np.asarray(rest.state), rest.actuators)

    def linearised(self) -> dict[str, Array]:
        """The keys of [plant] at the operating point, for `build_loop`, in this plant's order."""
        delays = np.array([self.input_delay.get(name, 0.0) for name in self.actuators])
        return self._linearised(list(self.actuators)) | {"input_delay": delays}

    def linearised_loads(self, names: Sequence[str]) -> dict[str, Array]:
        """The keys of [disturbance_model] in the same way, with a column for each of these."""
        return self._linearised(names)

    def _linearised(self, names: Sequence[str]) -> dict[str, Array]:
        a, b, c, _ = equations_of(self).matrices(usual_rest(self))
        return {"a": a, "b": b[:, list(map([*self.actuators, *self.loads].index, names))], "c": c}

    def matched_to(self, loop: Loop) -> Self:
        """This plant in the loop's order of signals. Refuses a plant for another loop."""
        measurements, actuators = ([s.name for s in g] for g in (loop.measurements, loop.actuators))
        for key, own, wanted in (
            ("measurements", sorted(self.measurements), sorted(measurements)),
            ("actuators", sorted(self.actuators), sorted(actuators)),
            ("time_unit", self.time_unit, loop.time_unit),
        ):
            if own != wanted:
                problem = f"the nonlinear model has {own!r}, but the loop has {wanted!r}"
                raise InputError(loop.source, key, problem, "Make the two agree.")
        self._check()
        rows = [list(self.measurements).index(name) for name in measurements]
        columns = [actuators.index(name) for name in self.actuators]
        return replace(
            self,
            derivative=lambda x, u, d: self.derivative(x, u[columns], d),
            measure=lambda x: _called(self.measure, x)[rows],
            measurements=measurements,
            actuators={name: self.actuators[name] for name in actuators},
        )

    def _check(self) -> None:
        state = np.array(self.state, dtype=float)
        for key, value, size in (
            (
                "derivative",
                self.derivative(state.copy(), self.inputs, self.usual_loads),
                state.size,
            ),
            ("measure", self.measure(state.copy()), len(self.measurements)),
        ):
            if np.shape(value) != (size,) or not np.isfinite(value).all():
                problem = f"gives {value!r:.60} at the operating point"
                raise InputError(SOURCE, key, problem, f"Return {size} finite number(s) in a list.")
        if not all(n in self.actuators and 0 <= t < np.inf for n, t in self.input_delay.items()):
            remedy = "Give times of zero or more, by the actuators' names."
            raise InputError(SOURCE, "input_delay", "does not fit the actuators", remedy)
        if shared := {*self.loads} & {*self.measurements, *self.actuators}:
            raise InputError(SOURCE, "loads", f"{min(shared)!r} is a signal too", "Rename it.")


def _called(function: Callable[..., ArrayLike], *arguments: Array) -> Array:
    """It may change its arguments, or use its result again. A complex root counts as none."""
    result = np.array(function(*[each.copy() for each in arguments]))
    if result.dtype.kind == "c":
        result = np.where(result.imag == 0, result.real, np.nan)
    return result.astype(float, copy=False)


def equations_of(plant: NonlinearPlant) -> StateEquations:
    """Its `derivative` and its `measure`."""
    return StateEquations(plant.slopes, lambda state, *_: _called(plant.measure, state))


def usual_rest(plant: NonlinearPlant) -> Rest:
    """At its operating point."""
    state = np.array(plant.state, float)
    if (rest := equations_of(plant).rest_near(state, plant.inputs, plant.usual_loads)) is None:
        problem = "no steady state was found near it"
        remedy = "Give a closer one, and actuator values at which the plant can rest."
        raise InputError(SOURCE, "state", problem, remedy)
    return rest
