"""What verification has found, and what that means to an engineer. checks.py finds it."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import pairwise

from mimoloop.control.controller import fragility
from mimoloop.stability.closed_loop import Peak
from mimoloop.tuner.analysis.margins import BreakMargins, Margins, disk_range

HIGH_PEAK = 3.0  # of S; above it a small error in the model is felt strongly
SMALL_DISK = 0.2  # a disk margin that allows a gain factor of 1.22, or 11° of phase
WORSE_BETWEEN = 1.25  # times the peak of S at both neighbouring points of a schedule


@dataclass(frozen=True)
class CaseResult:
    """The sampled loop on one plant. An unstable loop has no peaks and no margins."""

    name: str
    unstable_poles: int
    peaks: dict[str, Peak]
    margins: Margins | None
    least_detune: float = 1.0

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        return self.unstable_poles == 0


@dataclass(frozen=True)
class HeldActuator:
    """One actuator in manual, while the others keep their rows of the gains."""

    actuator: str
    unstable_in: str | None  # the first such case; None if the rest is stable in all of them
    refused: str = ""  # why a run will not allow it, though it is stable
    least_detune: float = 1.0


@dataclass(frozen=True)
class Loss:
    """The loop without one signal. It has no `rest` if the controller has no gains for that."""

    signal: str
    controlled: tuple[str, ...] = ()
    actuators: tuple[str, ...] = ()
    method: str | None = None
    runs_away: bool = False  # in a part of the plant that those signals do not reach
    rest: "Verification | None" = None
    refused: str = ""  # why a run will not use these gains, and trips

    @property
    def trips(self) -> bool:
        """Whether a run does, when it loses this signal."""
        return self.rest is None or bool(self.refused)


@dataclass(frozen=True)
class Passing:
    """In the linear loop, this step takes a measurement so far past the limit that it rests on."""

    upset: str
    step: float
    by: float


@dataclass(frozen=True)
class AtLimits:
    """The loop while these `signals` stay at their limits, and any targets pull.

    The design fails unless those that are `required` are stable. One limit alone has its figures,
    from the worst case.
    """

    signals: tuple[str, ...]
    unstable_in: str | None  # the first such case
    required: bool = False
    visited: bool = False  # whether the loop or a scenario would rest there, in that case
    without: str | None = None  # the signal that its gains are named for
    peak: float | None = None  # of that measurement's own S
    passing: Passing | None = None
    least_detune: float = 1.0  # of one that is required

    @property
    def state(self) -> str:
        """In words."""
        held = " and ".join(self.signals)
        own = f"with {held} at {'their limits' if len(self.signals) > 1 else 'its limit'}"
        own = own if held else "while no limit is in control"
        return own + f", without {self.without}" * bool(self.without)


@dataclass(frozen=True)
class Stop:
    """The loop while it stays at one value of its scheduling signal: a point, or between two.

    Where Ki `reverses` on the way to the next stop, the feedback has the wrong sign somewhere.
    """

    value: float
    where: str
    is_point: bool
    fixed: "Verification"
    reverses: bool

    @property
    def peak(self) -> float:
        """Of S, in the worst case."""
        return self.fixed.worst.peaks["S"].value if self.fixed.passed else math.inf


@dataclass(frozen=True)
class Verification:
    """Each case, with the nominal plant first. If that is unstable, no actuator is tried held.

    With a `schedule`, the `cases` are those at its main point, and all else speaks for the whole.
    """

    cases: tuple[CaseResult, ...]
    corners_left_out: int
    held: tuple[HeldActuator, ...]
    unstable_at_limit: tuple[str, ...]  # actuators that unsettle the others by staying at a limit
    low_frequency_sensitivity: float | None  # ‖(P(0) Ki)⁻¹‖; None if the plant has no P(0)
    leaves_offset: bool
    badly_scaled: bool
    losses: tuple[Loss, ...] = ()
    schedule: tuple[Stop, ...] = ()
    limits: tuple[AtLimits, ...] = ()  # for a loop with limits on measurements, or targets

    @property
    def all_cases(self) -> list[CaseResult]:
        """At every stop along the schedule."""
        stops = ((stop, case) for stop in self.schedule for case in stop.fixed.cases)
        return [replace(c, name=f"{s.where}, {c.name}") for s, c in stops] or list(self.cases)

    @property
    def failures(self) -> list[str]:
        """Why the design fails, one line per case."""
        lines = [
            f"unstable in the case '{case.name}': {case.unstable_poles} closed-loop pole(s) "
            "do not decay"
            for case in self.all_cases
            if not case.stable
        ]
        lines += [
            f"unstable just above {stop.where}: the integral action changes its sign there"
            for stop in self.schedule
            if stop.reverses
        ]
        lines += [
            f"unstable {each.state}, in the case '{each.unstable_in}'"
            for each in self.limits
            if each.required and each.unstable_in
        ]
        for loss in self.losses:
            reasons = ["the plant runs away"] * loss.runs_away + (
                loss.rest.failures if loss.rest else []
            )
            lines += [f"without {loss.signal}, {reason}" for reason in reasons]
        return lines

    @property
    def held_on_main_gains(self) -> list[HeldActuator]:
        """Without those that have gains of their own for that."""
        provided_for = [loss.signal for loss in self.losses if not loss.trips]
        return [held for held in self.held if held.actuator not in provided_for]

    @property
    def warnings(self) -> list[str]:
        """What an engineer should know, though the design passes."""
        lines = []
        if self.passed and self.worst.peaks["S"].value == math.inf:
            lines.append(
                f"no margin can be told in the case '{self.worst.name}': it is stable only by the "
                "timing of an analyser's results, so lower that measurement's gains"
            )
        elif self.passed and self.disk_margin < SMALL_DISK:
            gain, phase = disk_range(self.disk_margin)
            lines.append(
                f"{'the design is stable but fragile: ' * bool(self.fragility)}"
                f"the disk margin is only {self.disk_margin:.2g}, so errors of "
                f"{100 * (gain - 1):.2g}% in the signals' gains or {phase:.2g}° in their phases "
                "may unsettle the loop: unless the plant allows no more, tune by iae, or give "
                "`actuator_gain` in [uncertainty]"
            )
        if self.passed and (peak := self.worst.peaks["S"].value) > HIGH_PEAK and peak < math.inf:
            lines.append(
                f"S peaks at {peak:.3g} in the case '{self.worst.name}': expect ringing or large "
                "interaction there"
            )
        if self.badly_scaled:
            lines.append(
                "the scaled signals differ widely in strength, which distorts the peaks and every "
                "method's design: give each signal a `scale` near its typical change"
            )
        lines += [
            f"with {held.actuator} held, the rest of the loop is not stable in the case "
            f"'{held.unstable_in}': never put that actuator alone in manual"
            for held in self.held_on_main_gains
            if held.unstable_in is not None
        ]
        if refused := [held for held in self.held_on_main_gains if held.refused]:
            lines.append(
                f"a run will refuse {' or '.join(held.actuator for held in refused)} alone in "
                f"manual, since {refused[0].refused}: tune again"
            )
        lines += [
            f"there are no gains for the loss of {loss.signal}, so that trips the loop: tune again"
            for loss in self.losses
            if loss.rest is None
        ]
        lines += [
            f"a run will trip on the loss of {loss.signal}, since {loss.refused}: tune again"
            for loss in self.losses
            if loss.refused
        ]
        lines += [
            f"without {loss.signal}, S peaks at {peak:.3g}: expect ringing then"
            for loss in self.losses
            if loss.rest and loss.rest.passed
            if (peak := loss.rest.worst.peaks["S"].value) > HIGH_PEAK
        ]
        lines += [
            f"without {loss.signal}, the disk margin is only {loss.rest.disk_margin:.2g}: give "
            "`actuator_gain` in [uncertainty], and tune again"
            for loss in self.losses
            if loss.rest and loss.rest.passed and loss.rest.disk_margin < SMALL_DISK
        ]
        lines += [
            f"while {name} stays at a limit, the rest of the loop is not stable: avoid set "
            "points and loads that hold it there, or tune more cautiously"
            for name in self.unstable_at_limit
        ]
        lines += [
            f"{each.state}, the loop is not stable in the case '{each.unstable_in}'"
            + (", and it would rest there: expect it to hunt" if each.visited else ": avoid that")
            for each in self._doubtful_limits
        ]
        lines += _worse_between(self.schedule) if self.passed else ()
        if self.corners_left_out:
            checked = len(self.cases)
            lines.append(f"only {checked} of {checked + self.corners_left_out} cases were checked")
        if self.leaves_offset:
            lines.append(
                "there are fewer integrators than measurements, so some errors will not go to zero"
            )
        return lines

    @property
    def passed(self) -> bool:
        """Whether the loop is stable in every case."""
        return not self.failures

    @property
    def fragility(self) -> str:
        """The verdict on a design that passes with a disk margin under 0.1; else empty."""
        return fragility(self.disk_margin) if self.passed else ""

    @property
    def reservations(self) -> list[str]:
        """What keeps a design that passes from being plainly verified. `warnings` says more."""
        held = [each.actuator for each in self.held_on_main_gains if each.unstable_in]
        lost = [loss.signal for loss in self.losses if loss.trips]
        kinds = (
            ("it is not stable while {} stays at a limit", self.unstable_at_limit),
            ("it is not stable with {} held", held),
            ("a run will trip on the loss of {}", lost),
        )
        lines = [text.format(" or ".join(names)) for text, names in kinds if names]
        return lines + ["it is not stable at some combinations of limits"] * any(
            self._doubtful_limits
        )

    @property
    def _doubtful_limits(self) -> list[AtLimits]:
        return [each for each in self.limits if each.unstable_in and not each.required]

    @property
    def worst(self) -> CaseResult:
        """The first unstable case or, with none, that in which S peaks highest."""
        return max(self.all_cases, key=lambda c: c.peaks["S"].value if c.stable else math.inf)

    @property
    def disk_margin(self) -> float:
        """The least over the stable cases, for all loops at once."""
        return min((case.margins.disk for case in self.all_cases if case.margins), default=0.0)

    @property
    def least_detune(self) -> float:
        """The factor on the feedback's gains down to which all that passes stays stable."""
        factors = [case.least_detune for case in self.all_cases]
        factors += [held.least_detune for held in self.held if held.unstable_in is None]
        factors += [each.least_detune for each in self.limits if each.required]
        factors += [stop.fixed.least_detune for stop in self.schedule]
        return max(factors + [loss.rest.least_detune for loss in self.losses if loss.rest])

    @property
    def least_break_margins(self) -> list[BreakMargins]:
        """For each loop break, the least of each margin over the stable cases."""
        return [
            BreakMargins(
                signal=across[0].signal,
                lowest_gain=max(each.lowest_gain for each in across),
                highest_gain=min(each.highest_gain for each in across),
                phase_degrees=min(each.phase_degrees for each in across),
                delay=min(each.delay for each in across),
                disk=min(each.disk for each in across),
            )
            for across in zip(*(c.margins.breaks for c in self.all_cases if c.margins), strict=True)
        ]

    def record(self) -> dict[str, object]:
        """What the controller file keeps. It stays small however many cases there are."""
        cases, worst = self.all_cases, self.worst
        return {
            "passed": self.passed,
            "cases": len(cases),
            "worst_case": worst.name,
            "peaks": {name: max(case.peaks[name].value for case in cases) for name in worst.peaks},
            "disk_margin": self.disk_margin,
            "stable_when_held": [h.actuator for h in self.held if h.unstable_in is None],
            "least_detune": self.least_detune,
        }

    def as_dict(self) -> dict[str, object]:
        """For JSON, which has no infinity: null stands for it."""
        record = asdict(
            self, dict_factory=lambda pairs: {k: None if v == math.inf else v for k, v in pairs}
        )
        return (
            {"passed": self.passed, "fragile": bool(self.fragility)}
            | record
            | {"least_detune": self.least_detune}
            | {"reservations": self.reservations, "warnings": self.warnings}
        )


def _worse_between(stops: tuple[Stop, ...]) -> Iterator[str]:
    points = [number for number, stop in enumerate(stops) if stop.is_point]
    for first, last in pairwise(points):
        worst = max(stops[first:last], key=lambda stop: stop.peak)
        if worst.peak > WORSE_BETWEEN * (usual := max(stops[first].peak, stops[last].peak)):
            yield (
                f"at {worst.where}, S peaks at {worst.peak:.3g} against {usual:.3g} at the points "
                "beside it: add a point there"
            )
