"""The feasible command nearest to a wanted one.

    minimise (u − v)ᵀ H (u − v),  with  lowest ≤ u ≤ highest

Each entry of u is on a side: −1 at its lowest, +1 at its highest, or 0 in between. Given the sides,
one elimination gives u. All is in plain floats, and every loop has a fixed bound.
"""

import math
from collections.abc import Sequence
from operator import mul
from typing import TypeAlias

import numpy as np

Floats: TypeAlias = Sequence[float]
Metric: TypeAlias = Sequence[Floats]

_GUESSES = 8


def nearest(
    metric: Metric, wanted: Floats, lowest: Floats, highest: Floats, sides: Sequence[int]
) -> tuple[list[float], list[int]]:
    """u and its sides, from a guess at those. Each next guess puts right all that was wrong."""
    for _ in range(_GUESSES):
        command, gaps, better = [*wanted], [0.0] * len(sides), [*sides]
        for n, side in enumerate(sides):
            if side:
                command[n] = limit = highest[n] if side > 0 else lowest[n]
                gaps[n] = limit - wanted[n]
        gaps = settled(metric, gaps, sides)
        for n, side in enumerate(sides):
            if not side:  # it is caught by a limit that it passes
                value = command[n] = wanted[n] + gaps[n]
                better[n] = 1 if value > highest[n] else -1 if value < lowest[n] else 0
            elif not side * sum(map(mul, metric[n], gaps)) <= 0:  # the limit no longer pushes back
                better[n] = 0
        if better == sides and math.isfinite(sum(command)):
            return command, better
        sides = better
    return _by_descent(metric, wanted, lowest, highest)


def settled(metric: Metric, gaps: list[float], sides: Sequence[int]) -> list[float]:
    """The best u − v, where that is given for those at a limit. `gaps` is 0 for the others."""
    if not (count := sides.count(0)):
        return gaps
    free, rows, best = [], [], [*gaps]
    if count == 1:  # the most common case, and there is nothing to eliminate
        n = sides.index(0)
        best[n] = -sum(map(mul, metric[n], gaps)) / metric[n][n]
        return best
    if not any(gaps):
        return gaps
    for n, side in enumerate(sides):
        if not side:
            free.append(n)
            rows.append([*metric[n], -sum(map(mul, metric[n], gaps))])
    for done, n in enumerate(free):  # Gauss's elimination: H is positive definite, so in any order
        pivot = rows[done]
        for row in rows[done + 1 :]:
            factor = row[n] / pivot[n]
            for k in (*free[done + 1 :], -1):
                row[k] -= factor * pivot[k]
    while free:
        n, row = free.pop(), rows.pop()
        best[n] = row[-1] / row[n]
        for earlier in rows:
            earlier[-1] -= earlier[n] * best[n]
    return best


def _by_descent(
    metric: Metric, wanted: Floats, lowest: Floats, highest: Floats
) -> tuple[list[float], list[int]]:
    """The primal active-set method. Every iterate is feasible, and no worse than clipping."""
    v, low, high = map(np.array, (wanted, lowest, highest))
    command, sides = np.clip(v, low, high), (v > high).astype(int) - (v < low)
    for _ in range(4 * len(v) + 4):
        gaps = settled(metric, np.where(sides, command - v, 0.0).tolist(), sides.tolist())
        best = np.where(sides, command, v + gaps)
        move, blocked = best - command, np.flatnonzero((best < low) | (best > high))
        if len(blocked):  # go as far as the first bound in the way, and stay on it
            bounds = np.where(move > 0, high, low)
            shares = (bounds - command)[blocked] / move[blocked]
            first = blocked[shares.argmin()]
            command = np.clip(command + shares.min() * move, low, high)
            command[first], sides[first] = bounds[first], np.sign(move[first])
            continue
        command, costs = best, sides * np.dot(metric, gaps) / np.sqrt(np.diag(metric))
        if not costs.max() > 0:
            break
        sides[costs.argmax()] = 0  # leave the bound that costs most
    return command.tolist(), sides.tolist()
