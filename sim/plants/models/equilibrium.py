"""State equations dx/dt = f(x, u, d) and y = g(x, u, d): where they rest, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.arrays import Array
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.models.model import Rest
from mimoloop.sim.plants.models.newton import jacobian, sizes_of, solve
from mimoloop.sim.plants.models.unseen import Seen, seen_states

_Function: TypeAlias = Callable[[Array, Array, Array], ArrayLike]

_STAGES = 8  # on the way to a rest that is too far for Newton's method
_ROUNDS = 4  # of finding which states are seen, and where those rest
_NEARLY_SINGULAR, _ROUNDING = 1e-8, 1e-12  # of an equation's largest term
_LONGER_MOVE = 1e-3  # of a state's size


@dataclass(frozen=True)
class StateEquations:
    """`slopes` is f, which is NaN where it has no value, and `outputs` is g.

    A state that unseen.py leaves out need not rest, and is in none of the matrices.
    """

    slopes: _Function
    outputs: _Function

    def rest_near(self, state: Array, inputs: Array, loads: Array) -> Rest | None:
        """With these inputs."""
        return self._search(state, inputs, loads, None)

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
                jacobian(lambda state: function(state, rest.actuators, rest.loads), x),
                jacobian(lambda v: function(x, *np.split(v, [len(rest.actuators)])), both),
            )

        (a, b), (c, d) = derivatives(self.slopes), derivatives(self.outputs)
        seen = self._seen(x, rest.actuators, rest.loads)

        def slopes(move: Array) -> Array:
            moved = x.copy()
            moved[seen.kept] += move
            return seen.projected(np.asarray(self.slopes(moved, rest.actuators, rest.loads)))

        a = _exact_integrators(seen.projected(a[:, seen.kept]), sizes_of(x[seen.kept]), slopes)
        return a, seen.projected(b), c[:, seen.kept], d

    def linearised(self, rest: Rest, columns: list[int], delays: Array) -> Plant:
        """With these of the inputs, each behind its dead time."""
        a, b, c, d = self.matrices(rest)
        return Plant.from_state_space(a, b[:, columns], c, d[:, columns], delays)

    def _from(self, start: Rest, measurements: Array, loads: Array) -> Rest | None:
        return self._search(np.asarray(start.state), start.actuators, loads, measurements)

    def _search(
        self, state: Array, inputs: Array, loads: Array, measurements: Array | None
    ) -> Rest | None:
        """A state that is unseen at the start may be seen at the rest, so it then goes on."""
        for _ in range(_ROUNDS):
            seen, before = self._seen(state, inputs, loads), np.append(state, inputs)
            if (found := self._solved(seen, state, inputs, loads, measurements)) is None:
                return None
            state, inputs = found
            if seen.is_all or np.all(abs(np.append(*found) - before) <= 1e-6 * sizes_of(before)):
                outputs = np.array(self.outputs(state, inputs, loads), dtype=float)
                return Rest(outputs, inputs, loads, state)
        return None

    def _solved(
        self, seen: Seen, state: Array, inputs: Array, loads: Array, measurements: Array | None
    ) -> tuple[Array, Array] | None:
        """The state and the actuators, which move only if there are measurements to hold."""
        order = len(seen.kept)

        def point(unknowns: Array) -> tuple[Array, Array]:
            x = state.copy()
            x[seen.kept] = unknowns[:order]
            return x, inputs if measurements is None else unknowns[order:]

        def residual(unknowns: Array) -> Array:
            slopes = seen.projected(np.asarray(self.slopes(*point(unknowns), loads)))
            if measurements is None:
                return slopes
            errors = np.subtract(self.outputs(*point(unknowns), loads), measurements)
            return np.append(slopes, errors[np.isfinite(measurements)])

        found = solve(residual, np.append(state[seen.kept], [] if measurements is None else inputs))
        return None if found is None else point(found)

    def _seen(self, state: Array, inputs: Array, loads: Array) -> Seen:
        count = len(np.asarray(self.outputs(state, inputs, loads)))

        def equations(x: Array, both: Array) -> Array:
            u, d = np.split(both, [len(inputs)])
            try:
                return np.append(self.slopes(x, u, d), self.outputs(x, u, d))
            except (ArithmeticError, ValueError):  # far from where the outputs have values
                return np.full(len(x) + count, np.nan)

        return seen_states(equations, state, np.append(inputs, loads))


@np.errstate(all="ignore")
def _exact_integrators(a: Array, sizes: Array, slopes: Callable[[Array], Array]) -> Array:
    """A, with a pole at zero where only rounding has moved one from there, as on a free shaft.

    The tuner would take that for a lag of days, or a runaway. A longer move has far less rounding,
    so it shows whether the pole is real.
    """
    if not np.isfinite(a).all():
        return a
    largest = np.abs(a * sizes).max(axis=1)
    largest[largest == 0] = 1.0
    left, values, right = np.linalg.svd(a * sizes / largest[:, None])
    integrators = 0
    for each in np.flatnonzero(values < _NEARLY_SINGULAR):
        move = _LONGER_MOVE * sizes * right[each]
        value = left[:, each] @ ((slopes(move) - slopes(-move)) / largest) / (2 * _LONGER_MOVE)
        integrators += int(abs(value) < 0.3 * values[each] or values[each] < _ROUNDING)
    for done in range(integrators):  # Wielandt's deflation, which moves no other pole
        poles, vectors = np.linalg.eig(a)
        pole = poles[each := np.argsort(np.abs(poles))[done]]
        if pole.imag == 0 and abs(pole) > _ROUNDING * np.abs(poles).max():
            a = a - pole.real * np.outer(vectors[:, each].real, vectors[:, each].real)
    return a
