"""The way from a stable start to the design: meet the limits, then make the most of them."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError
from mimoloop.stability.limit import Limit, out_of_reach
from mimoloop.tuner.method import Figure, Proposal
from mimoloop.tuner.methods.lmi.frequency_grid import true_peaks
from mimoloop.tuner.methods.lmi.interior_point import FROM_AFAR, NEARBY, POLISH, InteriorPoint
from mimoloop.tuner.methods.lmi.problem import Objective, Problem, pose
from mimoloop.tuner.methods.lmi.steps import RestrictionSolver
from mimoloop.tuner.progress import Progress

_Goal: TypeAlias = Callable[
    [], tuple[Mapping[str, Limit], Objective]
]  # as seen from the present gains
_Cost: TypeAlias = Callable[[Array], float]

_LEAST_GAIN = 1e-3  # stopping at 1 % instead loses up to a fifth on ill-conditioned plants
_LEAST_RELIEF = 5e-3  # the same, while the limits are not yet met
_HEADROOM = 1.1  # of a default limit that had to be raised, over the least that was reached
_KEYS = {"S": "s_max", "T": "t_max", "Q": "q_max", "R": "r_max"}


def propose(loop: Loop, progress: Progress) -> Proposal:
    """Locally optimal PI or PID gains that keep the limits in every case."""
    problem, settings = pose(loop), loop.tune.lmi
    search = _Search(problem, progress)
    search.meet_limits()
    search.strengthen_integral_action(settings.integrated_error or 0.0)
    if settings.integrated_error is not None:
        search.lessen_effort(settings.integrated_error)

    gains = problem.structure.tidy(search.gains)
    cause = "a load on the actuators" if problem.of_disturbance else "a set-point step"
    figures = {
        "objective": Figure(
            f"Integrated error after {cause} [{loop.time_unit}]", problem.action.error(gains)
        ),
        "iterations": Figure("Iterations", search.iterations),
    }
    return Proposal(problem.form.controller(gains), search.limits, figures, tuple(search.warnings))


class _Search:
    """The gains so far, and the three things that can be done for them."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self._problem, self._progress, self._settings = problem, progress, problem.settings
        self.gains, self.limits = problem.start, dict(problem.limits)
        self.iterations, self.warnings = 0, list[str]()
        self._steps = RestrictionSolver(problem) if problem.settings.by_restrictions else None

    def meet_limits(self) -> None:
        """Lower all peaks together until they are within the limits. Defaults may give way."""
        problem = self._problem
        for _ in range(4):
            if (share := self._lower_peaks(frozenset(self.limits), target=1.0)) <= 1:
                break
            shares = self._shares(self.gains)
            in_the_way = [name for name in problem.defaults if shares[name] > max(1, 0.97 * share)]
            if not in_the_way:
                break
            self.limits |= {name: self.limits[name].times(_HEADROOM * share) for name in in_the_way}
        if share > 1.001 and (
            over := {n: s for n, s in self._shares(self.gains).items() if s > 1.001}
        ):
            needed = (f"{_KEYS[name]} by {share - 1:.1%}" for name, share in over.items())
            raise DesignError(
                "lmi found no controller within its limits. The nearest exceeds "
                f"{', '.join(needed)}. Raise those in [tune.lmi], or try gains in [tune.start]."
            )
        self.warnings += [
            out_of_reach(_KEYS[name], limit, self.limits[name])
            for name, limit in problem.limits.items()
            if limit != self.limits[name]
        ]

    def strengthen_integral_action(self, target: float) -> None:
        """Problem (1) with any penalty; or without, as far as a `target` above zero."""
        action, weight = self._problem.action, 0.0 if target else 1.0

        def goal() -> tuple[Mapping[str, Limit], Objective]:
            # The error is at most √g ≤ (1 + g)/2 times the present one, and that bound is tight.
            error = action.error(self.gains)
            floor = (0.999 * target / error) ** 2
            return self.limits, Objective(frozenset("I"), error, floor, 2 * weight / error)

        def cost(gains: Array) -> float:
            return action.error(gains) + weight * self._problem.structure.penalty(gains)

        cautious = self.gains
        self._descend("objective", goal, cost, target, relieving=False)
        if not (target or self._settings.penalised):
            self._try_other_starts(cautious, goal, cost)

    def lessen_effort(self, error_limit: float) -> None:
        """Section 7: the least ‖Q‖∞ for a given integrated error."""
        if (error := self._problem.action.error(self.gains)) > error_limit:
            raise DesignError(
                f"lmi cannot bring the integrated error below {error:.4g} within its limits. "
                "Raise tune.lmi.integrated_error, or s_max and t_max."
            )
        share = self._lower_peaks(frozenset("Q"), target=0.0, error_limit=error_limit)
        self.limits["Q"] = self.limits["Q"].times(share)

    def _lower_peaks(self, names: frozenset[str], target: float, error_limit: float = 0.0) -> float:
        """Minimise the largest share that these limits use, and return it."""

        def share(gains: Array) -> float:
            return max(map(self._shares(gains).__getitem__, names))

        def goal() -> tuple[Mapping[str, Limit], Objective]:
            now = share(self.gains)
            limits = self.limits | {name: self.limits[name].times(now) for name in names}
            # Unless it is limited, the integral action may halve in one step, but never vanish.
            error = error_limit or 2 * self._problem.action.error(self.gains)
            return limits, Objective(names, error, floor=(0.98 * target / now) ** 2)

        what = "peaks over limits" if target else "share of the effort limit"
        return self._descend(what, goal, share, target, relieving=bool(target))

    def _descend(
        self, what: str, goal: _Goal, cost: _Cost, target: float, relieving: bool
    ) -> float:
        """Take what is proposed if it is better, until the target is reached; return the cost."""
        value, first, most = cost(self.gains), self.iterations, self._settings.max_iterations
        proposals = self._proposals(goal, cost, target, relieving)
        while value > target and (gains := next(proposals, None)) is not None:
            if (reached := cost(gains)) < value:
                self.gains, value = gains, reached
            self.iterations += 1
            self._progress(f"lmi iteration {self.iterations}: {what} {value:.5g}")
            if self.iterations == first + most and value > target:
                self.warnings.append(f"lmi was still improving at max_iterations = {most}")
                break
        return value

    def _proposals(
        self, goal: _Goal, cost: _Cost, target: float, relieving: bool
    ) -> Iterator[Array]:
        if self._steps is not None:
            yield from self._restricted(self._steps, goal, cost, relieving)
        if self._settings.penalised and not target:
            return
        while True:  # for relief again and again, since each search keeps half the integral action
            before, interior = cost(self.gains), InteriorPoint(self._problem, *goal())
            if self._steps is None:
                yield from interior.stages(self.gains, FROM_AFAR)
                if not interior.finished:
                    return self._stopped_short()
            else:
                polished = interior.stages(self.gains, POLISH)
                yield from (each for each in polished if cost(each) < (1 - _LEAST_GAIN) * before)
            if not relieving or cost(self.gains) > (1 - _LEAST_RELIEF) * before:
                return

    def _restricted(
        self, steps: RestrictionSolver, goal: _Goal, cost: _Cost, relieving: bool
    ) -> Iterator[Array]:
        """The method of section 6: solve restrictions until they stall."""
        value, gain, least = cost(self.gains), 1.0, _LEAST_RELIEF if relieving else _LEAST_GAIN
        while (step := steps.improve(self.gains, *goal())) is not None:
            yield step.gains
            # Small gains that shrink geometrically are followed until their sum is small too.
            previous, value = value, cost(self.gains)
            earlier, gain = gain, 1 - value / previous
            ratio = gain / earlier
            if gain < least and (ratio > 0.9 or gain < least * (1 - ratio)):
                return
        self._stopped_short()

    def _stopped_short(self) -> None:
        if not self.iterations:
            continuous = self._problem.cases[0].continuous
            unbounded = "With `continuous = true` the gains may have no bound. " * continuous
            raise DesignError(
                f"lmi could not solve its first step. {unbounded}"
                "Give each signal a `scale` near the size of its typical change, and keep the "
                "limits near their defaults."
            )
        self.warnings.append("lmi stopped at a step that it could not solve")

    def _try_other_starts(self, cautious: Array, goal: _Goal, cost: _Cost) -> None:
        """By default few for a small plant, which has few optima, and for a large one."""
        problem, elements = self._problem, cautious[0].size
        usual = min(2 if elements <= 4 else 10, max(160 // (elements * len(problem.cases)), 1))
        count, (limits, objective) = self._settings.starts or usual, goal()
        starts = InteriorPoint(problem, limits, objective).other_starts(cautious)
        for number, start in enumerate(islice(starts, count - 1), 2):
            if start is None:
                continue
            value, to_beat = np.inf, (1 - _LEAST_GAIN) * cost(self.gains)
            for gains in InteriorPoint(problem, limits, objective).stages(start, NEARBY):
                previous, value = value, cost(gains)
                if value < min(to_beat, cost(self.gains)):
                    self.gains = gains
                if value - abs(previous - value) > to_beat:  # what is left to gain is less still
                    break
            self._progress(f"lmi start {number} of {count}: objective {value:.5g}")

    def _shares(self, gains: Array) -> dict[str, float]:
        """How much of each limit the gains use, at worst."""
        if (peaks := true_peaks(self._problem, gains, self.limits)) is None:
            return dict.fromkeys(self.limits, np.inf)
        return {
            name: max((p.value for _, p in found), default=0.0) for name, found in peaks.items()
        }
