"""From one start after another, until the simulator passes the gains or the time is up."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from mimoloop.controller import GAINS, Controller
from mimoloop.errors import DesignError
from mimoloop.loop import Loop
from mimoloop.rehearsal import Rehearse
from mimoloop.tuner.descent.problem import Trial
from mimoloop.tuner.descent.search import cautious_start
from mimoloop.tuner.limit import Limit, out_of_reach
from mimoloop.tuner.method import Figure, Progress, Proposal
from mimoloop.tuner.spec.conflict import conflict, soonest_settled
from mimoloop.tuner.spec.playing import OutOfTimeError, Played, Player
from mimoloop.tuner.spec.problem import SpecProblem
from mimoloop.tuner.spec.rounds import MARGIN, Outlook, Standing, directions
from mimoloop.tuner.speed import CORNER_PEAK

Designs: TypeAlias = Callable[[Progress], Iterable[tuple[str, Controller]]]

_SEARCH_SHARE = 0.8  # of the time; the rest is for explaining a failure
_RANDOM_STARTS = 3
_MAX_CORRECTIONS = 12


def propose(loop: Loop, progress: Progress, rehearse: Rehearse, designs: Designs) -> Proposal:
    """Gains with which every scenario passes in every case."""
    settings, began, in_time = loop.tune.spec, time.monotonic(), False
    player = Player(SpecProblem.of(loop), rehearse, began + _SEARCH_SHARE * settings.seconds)
    search = _Search(player, progress)
    with suppress(OutOfTimeError):
        for name, start in search.starts(designs):
            if search.follow(name, start):
                break
        in_time = True
    if (best := search.best) is None:
        raise DesignError(
            f"spec could try no gains in {settings.seconds:g} s, with {player.samples:,} samples "
            "to simulate for each. Raise tune.spec.seconds, or shorten the scenarios."
        )
    if not best.passed:
        progress("spec has found nothing that passes, and looks for the nearest")
        player.deadline = began + settings.seconds
        if not (best := soonest_settled(player, best)).passed:
            raise DesignError(conflict(loop, best, in_time))

    limit, warnings = Limit.of(best.standing.s_max), []
    if settings.s_max is None and best.standing.s_max > CORNER_PEAK:
        warnings.append(out_of_reach("s_max", Limit.of(CORNER_PEAK), limit))
    if not in_time:
        warnings.append("spec ran out of time, so another run may give other gains")
    controller = player.problem.form.controller(best.standing.trial.gains)
    figures = {"start": Figure("Started from", search.origin)}
    return Proposal(controller, {"S": limit}, figures, tuple(warnings))


class _Search:
    """`best` is the best that the simulator has seen, and `origin` the name of its start."""

    def __init__(self, player: Player, progress: Progress) -> None:
        self._player, self._progress, self._loop = player, progress, player.problem.form.loop
        self.best: Played | None = None
        self.origin = self._following = ""
        self._told = time.monotonic()

    def starts(self, designs: Designs) -> Iterator[tuple[str, Trial]]:
        """Those that are stable in every case. The last are seeded draws around the best."""
        problem, loop = self._player.problem, self._loop
        if loop.tune.start is not None:
            yield "[tune.start]", cautious_start(problem)
        for name, design in designs(lambda _: self._player.check_time()):
            scaled = {key: getattr(design, key) / loop.gain_scales for key in GAINS}
            if (trial := problem.trial(problem.form.stack(**scaled))) is not None:
                yield name, trial
        if self.best is None:
            yield "a slow controller", cautious_start(problem)
        random = np.random.default_rng(loop.tune.spec.seed)
        for number in range(1, _RANDOM_STARTS + 1):
            assert self.best is not None, "a first start is always played"
            around = directions(problem, centre := self.best.standing.trial)
            ray = np.tensordot(random.normal(size=len(around)), around, 1) / math.sqrt(len(around))
            trials = (problem.trial(centre.gains + length * ray) for length in (1, 0.5, 0.2))
            if (trial := next(filter(None, trials), None)) is not None:
                yield f"random start {number}", trial

    def follow(self, name: str, start: Trial) -> bool:
        """Descend on the loop without its limits, then correct; and tell if that has passed.

        It first tries to keep clear of the limits, since the prediction then stays true.
        """
        player, self._following = self._player, name
        if self.best is None:
            player.problem = player.problem.fitted_to(start)
        self._progress(f"spec from {name}")
        runs = player.without_limits(start.gains)
        predictions, played = player.linear(start.gains, runs), []
        limited = any(signal.has_range or signal.rate for signal in self._loop.actuators)
        for unsaturated in (True, False) if limited else (False,):
            outlook = Outlook(player.problem, player.demands(runs, unsaturated), predictions)
            found = outlook.descend(start, self._report)
            if unsaturated or self.best is None or found.merit < self.best.standing.merit:
                played.append(self._judge(found.trial))
                if played[-1].passed:
                    return True
            start = found.trial
        if played and (found.worst < 0 or abs(played[-1].standing.merit - found.merit) > 0.01):
            self._correct(min(played, key=lambda each: each.rank))
        return self.best is not None and self.best.passed

    def _correct(self, now: Played) -> None:
        """Where the simulator disagrees, predict anew from its runs, and take short steps."""
        radius, tangents = 0.3, False
        for _ in range(_MAX_CORRECTIONS):
            outlook, before = self._player.outlook(now, tangents), now
            for _ in range(3):
                trial = outlook.step(now.standing, radius, [])[0]
                if trial is not None and (played := self._judge(trial)).rank < now.rank:
                    now, radius = played, min(2 * radius, 1.0)
                    break
                radius /= 3
            else:
                radius = 0.1
            slow = now.standing.merit > before.standing.merit - 0.01
            if (slow and tangents) or (now.passed and (slow or now.standing.worst < -MARGIN / 2)):
                return
            tangents |= slow

    def _judge(self, trial: Trial) -> Played:
        played = self._player.judge(trial)
        if self.best is None or played.rank < self.best.rank:
            self.best, self.origin = played, self._following
        passing = sum(not run.misses for run in played.runs.values())
        self._tell(f"{passing} of {len(played.runs)} simulated runs pass", played.passed)
        return played

    def _report(self, standing: Standing) -> None:
        if time.monotonic() > self._player.deadline and self.best is None:
            self._player.deadline += (1 / _SEARCH_SHARE - 1) * self._loop.tune.spec.seconds
            self._judge(standing.trial)  # so that there is something to tell
            raise OutOfTimeError
        self._player.check_time()
        worst = math.sinh(standing.worst)
        outlook = f"{worst:.0%} over its limit" if worst > 0 else f"{-worst:.0%} within its limit"
        peak = f"S {standing.trial.s_peak:.3g}"
        self._tell(f"the worst expectation is predicted {outlook}, {peak}")

    def _tell(self, news: str, important: bool = False) -> None:
        if important or time.monotonic() > self._told + 1:
            self._told = time.monotonic()
            self._progress(f"  {news}")
