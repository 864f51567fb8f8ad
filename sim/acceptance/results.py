"""The results of an acceptance campaign."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mimoloop.arrays import Array, side_by_side
from mimoloop.sim.acceptance.verdict import Check, Status, Verdict
from mimoloop.sim.scenarios.trace import Trace

_STRETCHES = 100


@dataclass(frozen=True, eq=False)
class ThinnedTrace:
    """A trace thinned for drawing, with every signal's extremes kept."""

    time: Array
    signals: Array
    setpoints: Array

    @classmethod
    def of(cls, trace: Trace) -> Self:
        """Keeps the highest and the lowest sample of each signal in each short stretch."""
        columns = side_by_side(
            trace.measurements, trace.actuators, trace.disturbances, trace.setpoints
        )
        kept = {0, len(columns) - 1}
        for part in np.array_split(np.arange(len(columns)), min(_STRETCHES, len(columns))):
            kept.update(part[columns[part].argmin(axis=0)], part[columns[part].argmax(axis=0)])
        rows = sorted(kept | {max(row - 1, 0) for row in kept})  # so that a step stays upright
        return cls(trace.time[rows], *np.hsplit(columns[rows], [len(trace.loop.all_signals)]))


@dataclass(frozen=True, eq=False)
class Run:
    """One scenario in one case. `simulate` replays it from the scenario, `corner` and `draw`."""

    verdict: Verdict
    corner: int = 0
    draw: int = 0
    sketch: ThinnedTrace | None = None
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Acceptance:
    """Every run, by scenario and then by case."""

    runs: tuple[Run, ...]
    how: str = ""  # completes "the scenarios were run"
    notes: tuple[str, ...] = ()
    subject: Mapping[str, object] | None = None  # if it has every scenario in every case

    @property
    def counts(self) -> Counter[Status]:
        """How many runs have each status."""
        return Counter(run.verdict.status for run in self.runs)

    @property
    def status(self) -> Status:
        """Passed if some run did, and none failed or is in doubt."""
        order = (Status.FAILED, Status.INCONCLUSIVE, Status.PASSED)
        return next(filter(self.counts.__getitem__, order), Status.NOT_JUDGED)

    @property
    def passed(self) -> bool:
        """Whether the controller is accepted."""
        return self.status is Status.PASSED

    @property
    def record(self) -> dict[str, object] | None:
        """What a controller file can keep of it; None of a part, or without a verdict."""
        if self.subject is None or self.status not in (Status.PASSED, Status.FAILED):
            return None
        counts = {"runs": len(self.runs), "failed": self.counts[Status.FAILED]}
        return {"passed": self.passed, **counts, "how": self.how, **self.subject}

    @property
    def by_scenario(self) -> dict[str, "Acceptance"]:
        """Each scenario's runs."""
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            groups.setdefault(run.verdict.scenario, []).append(run)
        return {name: Acceptance(tuple(runs)) for name, runs in groups.items()}

    @property
    def worst_checks(self) -> list[tuple[Check, Run]]:
        """For one scenario: each check where it does worst, in the first such run."""
        worst: dict[str, tuple[Check, Run]] = {}
        for run in self.runs:
            for check in run.verdict.checks:
                if check.what not in worst or check.excess > worst[check.what][0].excess:
                    worst[check.what] = (check, run)
        return list(worst.values())

    @property
    def worst(self) -> Run:
        """The run that misses a limit by the largest share or, with none, comes nearest to one."""
        return max(
            self.runs,
            key=lambda run: (run.verdict.status is Status.FAILED, _misses(run.verdict.checks)),
        )

    def assert_passed(self) -> None:
        """For a test: raise `AssertionError`, with the reasons, unless it has passed."""
        __tracebackhide__ = True
        if not self.passed:
            lines = [str(run.verdict) for run in self.runs if run.verdict.status is self.status]
            raise AssertionError("\n".join([f"acceptance {self.status}:", *lines[:20]]))


def _misses(checks: Sequence[Check]) -> list[float]:
    """Each excess as a share of its limit, largest first. Some count only if missed."""
    sized = ((check, check.span or abs(check.limit)) for check in checks)
    shares = (
        check.excess / size if size else np.inf
        for check, size in sized
        if not check.passed or (size and check.asked)
    )
    return sorted(shares, reverse=True)
