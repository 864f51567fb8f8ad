"""The check that every design passes before it is written. It knows nothing of any method."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import pairwise

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import loop_at, non_critical_signals, part_for
from mimoloop.control.controller import GAINS, Controller, fragility
from mimoloop.errors import DesignError
from mimoloop.stability.closed_loop import ClosedLoop, LoopAtLimit, Peak
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.stability.response import largest_gain
from mimoloop.tuner.analysis.margins import BreakMargins, Margins, disk_range, margins
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.steady_gain import badly_scaled, low_frequency_sensitivity

HIGH_PEAK = 3.0  # of S; above it a small error in the model is felt strongly
SMALL_DISK = 0.2  # a disk margin that allows a gain factor of 1.22, or 11° of phase
WORSE_BETWEEN = 1.25  # times the peak of S at both neighbouring points of a schedule
UNMEASURED_GAIN = 0.5  # the most loop gain that is trusted beyond a measured response


@dataclass(frozen=True)
class CaseResult:
    """The sampled loop on one plant. An unstable loop has no peaks and no margins."""

    name: str
    unstable_poles: int
    peaks: dict[str, Peak]
    margins: Margins | None

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        return self.unstable_poles == 0


@dataclass(frozen=True)
class HeldActuator:
    """One actuator in manual, while the others keep their rows of the gains."""

    actuator: str
    unstable_in: str | None  # the first such case; None if the rest is stable in all of them


@dataclass(frozen=True)
class Loss:
    """The loop without one signal. It has no `rest` if the controller has no gains for that."""

    signal: str
    controlled: tuple[str, ...] = ()
    actuators: tuple[str, ...] = ()
    method: str | None = None
    runs_away: bool = False  # in a part of the plant that those signals do not reach
    rest: "Verification | None" = None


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
        for loss in self.losses:
            reasons = ["the plant runs away"] * loss.runs_away + (
                loss.rest.failures if loss.rest else []
            )
            lines += [f"without {loss.signal}, {reason}" for reason in reasons]
        return lines

    @property
    def held_on_main_gains(self) -> list[HeldActuator]:
        """Without those that have gains of their own for that."""
        provided_for = [loss.signal for loss in self.losses if loss.rest]
        return [held for held in self.held if held.actuator not in provided_for]

    @property
    def warnings(self) -> list[str]:
        """What an engineer should know, though the design passes."""
        lines = []
        if self.passed and self.disk_margin < SMALL_DISK:
            gain, phase = disk_range(self.disk_margin)
            lines.append(
                f"{'the design is stable but fragile: ' * bool(self.fragility)}"
                f"the disk margin is only {self.disk_margin:.2g}, so errors of "
                f"{100 * (gain - 1):.2g}% in the signals' gains or {phase:.2g}° in their phases "
                "may unsettle the loop: unless the plant allows no more, tune by iae, or give "
                "`actuator_gain` in [uncertainty]"
            )
        if self.passed and (peak := self.worst.peaks["S"].value) > HIGH_PEAK:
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
        lines += [
            f"there are no gains for the loss of {loss.signal}, so that trips the loop: tune again"
            for loss in self.losses
            if loss.rest is None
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
    def worst(self) -> CaseResult:
        """The first unstable case or, with none, that in which S peaks highest."""
        return max(self.all_cases, key=lambda c: c.peaks["S"].value if c.stable else math.inf)

    @property
    def disk_margin(self) -> float:
        """The least over the stable cases, for all loops at once."""
        return min((case.margins.disk for case in self.all_cases if case.margins), default=0.0)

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
        }

    def as_dict(self) -> dict[str, object]:
        """For JSON, which has no infinity: null stands for it."""
        record = asdict(
            self, dict_factory=lambda pairs: {k: None if v == math.inf else v for k, v in pairs}
        )
        return (
            {"passed": self.passed, "fragile": bool(self.fragility)}
            | record
            | {"warnings": self.warnings}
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


def with_losses(main: Verification, loop: Loop, controller: Controller) -> Verification:
    """Add each loss to the verification of the main gains."""
    losses = []
    for lost in non_critical_signals(loop):
        if (gains := controller.set_without(lost)) is None:
            losses.append(Loss(lost))
            continue
        part = part_for(loop, gains)
        rest = verify_gains(part, replace(gains, method=controller.method))  # in the same scales
        signals = gains.measurements, gains.actuators
        losses.append(Loss(lost, *signals, gains.method, runs_away_in(loop, part), rest))
    return replace(main, losses=tuple(losses))


def runs_away_in(loop: Loop, part: Loop) -> bool:
    """Whether the plant integrates, or is unstable, where this part of the loop does not reach."""
    pairs = [(loop.require_plant(), part.require_plant())]
    pairs += [(plant, part.other_plants[name]) for name, plant in loop.other_plants.items()]
    if loop.schedule is not None and part.schedule is not None:
        along = loop.schedule.models.items()
        pairs += [(each.plant, part.schedule.models[value].plant) for value, each in along]
    return any(whole.unstable_poles > rest.unstable_poles for whole, rest in pairs)


def verify_gains(
    loop: Loop, controller: Controller, known: Mapping[float, Verification] | None = None
) -> Verification:
    """Without those for a loss. Along a schedule, the stops that are `known` are not done again."""
    controller, schedule = controller.matched_to(loop), loop.schedule
    if schedule is None:
        return _verify_fixed(loop, controller)
    loop_at(loop)  # which refuses a schedule without plants
    gains = {value: controller.gains_at(value) for value in schedule.models}
    fixed = {
        value: (known or {}).get(value) or _verify_fixed(loop_at(loop, value), own)
        for value, own in gains.items()
    }
    steps = pairwise(own.ki / loop.gain_scales for own in gains.values())
    reversals = [*(_reverses(*pair) for pair in steps), False]
    stops = tuple(
        Stop(value, schedule.where(value), value in schedule.at, fixed[value], reverses)
        for value, reverses in zip(fixed, reversals, strict=True)
    )
    unstable_in = {
        held.actuator: f"{stop.where}, {held.unstable_in}"
        for stop in reversed(stops)
        for held in stop.fixed.held
        if held.unstable_in is not None
    }
    main, everywhere = fixed[schedule.main], fixed.values()
    return replace(
        main,
        schedule=stops,
        held=tuple(HeldActuator(h.actuator, unstable_in.get(h.actuator)) for h in main.held),
        unstable_at_limit=tuple(dict.fromkeys(n for v in everywhere for n in v.unstable_at_limit)),
        leaves_offset=any(each.leaves_offset for each in everywhere),
    )


def _reverses(first: Array, second: Array) -> bool:
    """Whether the straight way from the one to the other passes a matrix of lower rank."""
    ratios = np.linalg.eigvals(np.linalg.pinv(first, 1e-10) @ second)
    return bool(np.any((ratios.real < -1e-6) & (np.abs(ratios.imag) < -ratios.real)))


def _verify_fixed(given: Loop, controller: Controller) -> Verification:
    loop = as_tuned(given, controller)
    cases = open_loops(loop)
    steady = loop.scaled(loop.require_plant()).steady_gain
    ki = controller.ki / loop.gain_scales
    results = tuple(_check(case, controller) for case in cases)
    several = results[0].stable and len(loop.actuators) > 1
    return Verification(
        cases=results,
        corners_left_out=loop.case_count - len(cases),
        held=_held(cases, controller) if several else (),
        unstable_at_limit=_unstable_at_limit(given, controller) if several else (),
        low_frequency_sensitivity=None if steady is None else low_frequency_sensitivity(steady, ki),
        leaves_offset=rank(ki) < len(loop.measurements),
        badly_scaled=steady is not None and badly_scaled(steady),
    )


def _check(case: OpenLoop, controller: Controller) -> CaseResult:
    closed = ClosedLoop(case, controller)
    if closed.unstable_poles:
        return CaseResult(case.name, closed.unstable_poles, {}, None)
    if len(case.measured_at):
        _require_data(case, closed)
    peaks = {name: closed.peaks(name)[0] for name in "STQ"}
    return CaseResult(case.name, 0, peaks, margins(case.loop, closed))


def _require_data(case: OpenLoop, closed: ClosedLoop) -> None:
    """Stability follows from a measured response only if the loop gain is small beyond it."""
    swept, last = closed.swept, case.measured_at[-1]
    gain = largest_gain(swept.plant @ swept.feedback)[swept.frequencies >= last].max(initial=0.0)
    if gain > UNMEASURED_GAIN:
        raise DesignError(
            f"the loop cannot be verified: the measured response ends at {last:g} "
            f"rad/{case.loop.time_unit}, and beyond it the loop gain may reach {gain:.2g}. "
            "Measure higher frequencies, or lower the gains."
        )


def _held(cases: list[OpenLoop], controller: Controller) -> tuple[HeldActuator, ...]:
    results = []
    for index, name in enumerate(controller.actuators):
        others = (np.arange(len(controller.actuators)) != index)[:, None]
        rest = replace(controller, **{key: getattr(controller, key) * others for key in GAINS})
        unstable = (case.name for case in cases if ClosedLoop(case, rest).unstable_poles)
        results.append(HeldActuator(name, next(unstable, None)))
    return tuple(results)


def _unstable_at_limit(loop: Loop, controller: Controller) -> tuple[str, ...]:
    """The anti-windup goes by the loop file's own scales."""
    nominal = OpenLoop(loop, loop.cases()[0])
    return tuple(
        actuator.name
        for index, actuator in enumerate(loop.actuators)
        if (actuator.has_range or actuator.rate is not None)
        and LoopAtLimit(nominal, controller, index).unstable_poles
    )
