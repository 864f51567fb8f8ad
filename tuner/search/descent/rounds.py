"""The rounds of a descent: a step within a trust region, which the exact loops must confirm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from mimoloop.arrays import Array

TrialT = TypeVar("TrialT")

_MAX_ROUNDS = 30  # in each stage


class Landscape(ABC, Generic[TrialT]):
    """A merit to bring down. Its `slack` says how loosely the limits are taken in this stage."""

    @abstractmethod
    def propose(
        self, best: TrialT, seen: Sequence[TrialT], radius: float, slack: float, /
    ) -> tuple[Array, float]:
        """The best gains within the radius, and the merit that they are believed to have."""

    @abstractmethod
    def trial(self, gains: Array) -> TrialT | None:
        """Judge the gains on the exact loops; None if any case is unstable."""

    @abstractmethod
    def merit(self, trial: TrialT, slack: float) -> float:
        """Lower is better, and 0.01 is about one per cent of the cost."""

    def only_gives_back(self, best: TrialT, trial: TrialT) -> bool:
        """Whether a trial is no better only because it leaves this stage's slack unused."""
        return False


def in_rounds(
    landscape: Landscape[TrialT],
    start: TrialT,
    stages: Sequence[tuple[float, float]],
    report: Callable[[int, TrialT], None],
) -> TrialT:
    """A local minimum. A stage is a slack, and the least gain that is worth another round."""
    best, seen, radius, rounds = start, [start], 1.0, count(1)
    for slack, least_gain in stages:
        radius = max(radius, 0.25)
        for _ in range(_MAX_ROUNDS):
            report(next(rounds), best)
            gains, promised = landscape.propose(best, seen, radius, slack)
            if abs(landscape.merit(best, slack) - promised) < least_gain or radius < 1e-3:
                break
            trial = landscape.trial(gains) if np.isfinite(gains).all() else None
            seen += [] if trial is None else [trial]
            if trial is None:
                radius /= 4
            elif landscape.merit(trial, slack) < landscape.merit(best, slack):
                best, radius = trial, min(2 * radius, 4.0)
            elif landscape.only_gives_back(best, trial):
                break
            else:
                radius /= 2
    return best
