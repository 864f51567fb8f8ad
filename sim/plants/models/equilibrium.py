"""State equations dx/dt = f(x, u, d) and y = g(x, u, d): where they rest, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.arrays import Array
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.models.model import Rest

_Function: TypeAlias = Callable[[Array, Array, Array], ArrayLike]

_STAGES = 8  # on the way to a rest that is too far for Newton's method


@dataclass(frozen=True)
class StateEquations:
    """`slopes` is f, which is NaN where it has no value, and `outputs` is g."""

    slopes: _Function
    outputs: _Function

    def rest_near(self, state: Array, inputs: Array, loads: Array) -> Rest | None:
        """With these inputs."""
        found = _solve(lambda x: self.slopes(x, inputs, loads), state)
        return None if found is None else self._rest(found, inputs, loads)

    def rest_at(self, start: Rest, measurements: Array, loads: Array) -> Rest | None:
        """As `Model.rest_at`, searching from another rest."""
        if (found := self._from(start, measurements, loads)) is not None:
            return found
        found = start
        for goal, now in zip(
            np.linspace(start.measurements, measurements, _STAGES + 1)[1:],
            np.linspace(start.loads, loads, _STAGES + 1)[1:],
            strict=True,
        ):
            found = found and self._from(found, goal, now)
        return found

    def matrices(self, rest: Rest) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D. The inputs are the actuators, and then the loads."""
        x, both = np.asarray(rest.state), np.append(rest.actuators, rest.loads)

        def derivatives(function: _Function) -> tuple[Array, Array]:
            return (
                _jacobian(lambda state: function(state, rest.actuators, rest.loads), x),
                _jacobian(lambda v: function(x, *np.split(v, [len(rest.actuators)])), both),
            )

        return *derivatives(self.slopes), *derivatives(self.outputs)

    def linearised(self, rest: Rest, columns: list[int], delays: Array) -> Plant:
        """With these of the inputs, each behind its dead time."""
        a, b, c, d = self.matrices(rest)
        return Plant.from_state_space(a, b[:, columns], c, d[:, columns], delays)

    def _from(self, start: Rest, measurements: Array, loads: Array) -> Rest | None:
        order, held = len(np.asarray(start.state)), np.isfinite(measurements)

        def residual(both: Array) -> Array:
            x, u = both[:order], both[order:]
            errors = np.subtract(self.outputs(x, u, loads), measurements)
            return np.append(self.slopes(x, u, loads), errors[held])

        found = _solve(residual, np.append(np.asarray(start.state), start.actuators))
        return None if found is None else self._rest(found[:order], found[order:], loads)

    def _rest(self, state: Array, inputs: Array, loads: Array) -> Rest:
        return Rest(np.array(self.outputs(state, inputs, loads), dtype=float), inputs, loads, state)


def _sizes(point: Array) -> Array:
    return np.where(point == 0, 1.0, np.maximum(np.abs(point), 1e-3))


def _jacobian(function: Callable[[Array], ArrayLike], point: Array) -> Array:
    """By central differences."""
    steps = np.diag(1e-6 * _sizes(point))
    return np.column_stack(
        [np.subtract(function(point + s), function(point - s)) / (2 * s.sum()) for s in steps]
    )


@np.errstate(all="ignore")
def _solve(residual: Callable[[Array], ArrayLike], point: Array) -> Array | None:
    """A root by damped Newton steps. Where there are many, as with a tank, it takes a near one."""
    for _ in range(60):
        sizes = _sizes(point)
        slopes = _jacobian(residual, point) * sizes
        if not np.isfinite(slopes).all():
            return None
        weights = 1 / np.maximum(np.abs(slopes).max(axis=1), 1e-300)
        error = weights * residual(point)
        if np.abs(error).max() < 1e-11:
            return point
        move = -sizes * np.linalg.lstsq(weights[:, None] * slopes, error)[0]
        for share in 0.5 ** np.arange(20):
            if np.linalg.norm(weights * residual(point + share * move)) < np.linalg.norm(error):
                point = point + share * move
                break
        else:
            return point if np.abs(error).max() < 1e-7 else None
    return None
