"""The feasible command nearest to a wanted one: a small least-squares problem within a box."""

import numpy as np

from mimoloop.arrays import Array

_GUESSES = 8
_KEPT_NUMBERS = 200_000  # in the solutions that are remembered


class NearestCommand:
    """`nearest_feasible`, made quick by guessing which actuators are at which limits.

    The first guess is the last answer. Each next one puts right all that the last got wrong.
    """

    def __init__(self, metric: Array) -> None:
        self._metric, sizes = metric, np.sqrt(np.diag(metric))
        self._unit, self._identity = metric / np.outer(sizes, sizes), np.eye(len(metric))
        self._unscale = sizes / sizes[:, None]
        self._sides = [0] * len(metric)  # −1 at the lowest, +1 at the highest, 0 in between
        self._effects: dict[tuple[bool, ...], Array] = {}

    def to(self, wanted: Array, lowest: Array, highest: Array) -> Array:
        """The same answer as `nearest_feasible`, to rounding. Plain floats are quicker here."""
        ranges = list(zip(wanted.tolist(), lowest.tolist(), highest.tolist(), strict=True))
        sides = self._sides
        for _ in range(_GUESSES):
            shortfalls = [
                (high - value if side > 0 else low - value) if side else 0.0
                for side, (value, low, high) in zip(sides, ranges, strict=True)
            ]
            change = self._effect(tuple(map(bool, sides))).dot(shortfalls)
            each = zip(
                sides, change.tolist(), self._metric.dot(change).tolist(), ranges, strict=True
            )
            # One at a limit stays while that pushes back; a free one is caught by one it passes.
            better = [
                side * (side * push <= 0) if side else (value + by > high) - (value + by < low)
                for side, by, push, (value, low, high) in each
            ]
            if better == sides:
                self._sides = sides
                found = zip(sides, change.tolist(), ranges, strict=True)
                return np.array([r[2] if s > 0 else r[1] if s else r[0] + by for s, by, r in found])
            sides = better
        command = nearest_feasible(wanted, lowest, highest, self._metric)
        self._sides = ((command == highest).astype(int) - (command == lowest)).tolist()
        return command

    def _effect(self, limited: tuple[bool, ...]) -> Array:
        """From the shortfalls at the limits to u − v, which leaves no push on the others."""
        if limited not in self._effects:
            if len(self._effects) * self._unit.size > _KEPT_NUMBERS:
                del self._effects[next(iter(self._effects))]
            equations = np.where(np.array(limited)[:, None], self._identity, self._unit)
            self._effects[limited] = np.linalg.inv(equations) * self._unscale
        return self._effects[limited]


def nearest_feasible(wanted: Array, lowest: Array, highest: Array, metric: Array) -> Array:
    """Minimise (u − wanted)ᵀ H (u − wanted) within the bounds, by the primal active-set method.

    The number of steps is bounded. Every iterate is feasible, and no worse than clipping.
    """
    command = np.clip(wanted, lowest, highest)
    free = command == wanted
    for _ in range(4 * len(wanted) + 4):
        move = np.zeros(len(wanted))
        move[free] = np.linalg.solve(metric[free][:, free], metric[free] @ (wanted - command))
        best = command + move
        blocked = np.flatnonzero((best < lowest) | (best > highest))
        if len(blocked):  # go as far as the first bound in the way, and stay on it
            bounds = np.where(move > 0, highest, lowest)
            shares = (bounds - command)[blocked] / move[blocked]
            first = blocked[shares.argmin()]
            command = np.clip(command + shares.min() * move, lowest, highest)
            command[first], free[first] = bounds[first], False
            continue
        command = best
        downhill = metric @ (wanted - command) / np.sqrt(np.diag(metric))
        inward = np.where(downhill > 0, command < highest, command > lowest)
        gain = np.abs(downhill) * (inward & ~free)
        if not gain.max() > 0:
            break
        free[gain.argmax()] = True  # leave the bound that costs most
    return command
