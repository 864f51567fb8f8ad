"""The feasible command nearest to a wanted one: a small least-squares problem within a box."""

import numpy as np

from mimoloop.arrays import Array

_GUESSES = 8
_KEPT_NUMBERS = 200_000  # in the solutions that are remembered


class BoxQp:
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
        sides, count = self._sides, len(ranges)
        for _ in range(_GUESSES):
            command = [
                high if side > 0 else low if side else value
                for side, (value, low, high) in zip(sides, ranges, strict=True)
            ]
            effects = self._effect(tuple(map(bool, sides))).dot(command - wanted).tolist()
            better = list(sides)
            for n, (value, low, high) in enumerate(ranges):
                if not sides[n]:  # it is caught by a limit that it passes
                    value = command[n] = value + effects[n]
                    better[n] = (value > high) - (value < low)
                elif sides[n] * effects[count + n] > 0:  # the limit no longer pushes back
                    better[n] = 0
            if better == sides:
                self._sides = sides
                return np.array(command)
            sides = better
        nearest = nearest_feasible(wanted, lowest, highest, self._metric)
        self._sides = ((nearest == highest).astype(int) - (nearest == lowest)).tolist()
        return nearest

    def _effect(self, limited: tuple[bool, ...]) -> Array:
        """From the shortfalls at the limits to u − v, and below that to H (u − v)."""
        if limited not in self._effects:
            if 2 * len(self._effects) * self._unit.size > _KEPT_NUMBERS:
                del self._effects[next(iter(self._effects))]
            equations = np.where(np.array(limited)[:, None], self._identity, self._unit)
            change = np.linalg.inv(equations) * self._unscale
            self._effects[limited] = np.vstack([change, self._metric @ change])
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
