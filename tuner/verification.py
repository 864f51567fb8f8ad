"""The check that every design passes before it is written. It knows nothing of any method."""

import math
from dataclasses import asdict, dataclass

from mimoloop.controller import Controller
from mimoloop.loop import Case, Loop
from mimoloop.tuner.closed_loop import ClosedLoop, LoopAtLimit, OpenLoop, Peak
from mimoloop.tuner.conditioning import low_frequency_sensitivity


@dataclass(frozen=True)
class Margins:
    """What the peaks of S and T guarantee: any one measurement, or all alike, may change by this
    much in gain or in phase, and the loop stays stable. The true margins are no smaller."""

    lowest_gain: float
    highest_gain: float  # infinite where the peaks set no bound
    phase_degrees: float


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
class Verification:
    """The nominal plant, then each corner."""

    cases: tuple[CaseResult, ...]
    corners_left_out: int
    unstable_at_limit: tuple[str, ...]  # actuators that unsettle the others by staying at a limit
    low_frequency_sensitivity: float | None  # ‖(P(0) Ki)⁻¹‖; None if the plant has no P(0)

    @property
    def failures(self) -> list[str]:
        """Why the design fails, one line per case."""
        return [
            f"unstable in the case '{case.name}': {case.unstable_poles} closed-loop pole(s) "
            "do not decay"
            for case in self.cases
            if not case.stable
        ]

    @property
    def warnings(self) -> list[str]:
        """What an engineer should know, though the design passes."""
        lines = [
            f"while {name} stays at a limit, the rest of the loop is not stable: keep the set "
            "points within its reach, or tune more cautiously"
            for name in self.unstable_at_limit
        ]
        if self.corners_left_out:
            checked = len(self.cases) - 1
            lines.append(
                f"only {checked} of {checked + self.corners_left_out} corners were checked"
            )
        if self.low_frequency_sensitivity == math.inf:
            lines.append("the integral action is incomplete, so some errors will not go to zero")
        return lines

    @property
    def passed(self) -> bool:
        """Whether the loop is stable in every case."""
        return not self.failures

    def as_dict(self) -> dict[str, object]:
        """For JSON, which has no infinity: null stands for it."""
        record = asdict(
            self, dict_factory=lambda pairs: {k: None if v == math.inf else v for k, v in pairs}
        )
        return {"passed": self.passed} | record


def verify(loop: Loop, controller: Controller) -> Verification:
    """Check the sampled loop, with its exact dead times, on the nominal plant and in each corner.

    A stable loop is also checked with each limited actuator in turn at a limit. That gives a
    warning and no failure, since a loop may never go there.
    """
    controller = controller.matched_to(loop)
    cases = loop.cases()
    steady = loop.scaled(loop.require_plant()).steady_gain
    ki = controller.ki / loop.gain_scales
    results = tuple(_check(loop, case, controller) for case in cases)
    return Verification(
        cases=results,
        unstable_at_limit=_unstable_at_limit(loop, controller) if results[0].stable else (),
        corners_left_out=loop.corner_count + 1 - len(cases),
        low_frequency_sensitivity=None if steady is None else low_frequency_sensitivity(steady, ki),
    )


def _check(loop: Loop, case: Case, controller: Controller) -> CaseResult:
    closed = ClosedLoop(OpenLoop(loop, case.plant), controller)
    if closed.unstable_poles:
        return CaseResult(case.name, closed.unstable_poles, {}, None)
    peaks = {name: found[0] for name, found in closed.peaks.items()}
    return CaseResult(case.name, 0, peaks, _margins(peaks["S"].value, peaks["T"].value))


def _unstable_at_limit(loop: Loop, controller: Controller) -> tuple[str, ...]:
    open_loop = OpenLoop(loop, loop.require_plant())
    return tuple(
        actuator.name
        for index, actuator in enumerate(loop.actuators)
        if (actuator.min, actuator.max, actuator.rate) != (None, None, None)
        and LoopAtLimit(open_loop, controller, index).unstable_poles
    )


def _margins(s_peak: float, t_peak: float) -> Margins:
    """The small-gain theorem: a gain k is safe if |1 − 1/k| < 1/‖S‖, or if |k − 1| < 1/‖T‖."""
    s_radius, t_radius = 1 / s_peak, 1 / t_peak if t_peak else math.inf
    return Margins(
        lowest_gain=max(0.0, min(1 / (1 + s_radius), 1 - t_radius)),
        highest_gain=max(1 / (1 - s_radius) if s_radius < 1 else math.inf, 1 + t_radius),
        phase_degrees=math.degrees(2 * math.asin(min(1.0, max(s_radius, t_radius) / 2))),
    )
