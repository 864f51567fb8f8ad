"""The check that every set of gains passes before it is written. It knows nothing of any method."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, starmap

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.config.loop import Case, Loop
from mimoloop.config.loop_part import loop_at
from mimoloop.control.controller import Controller, scaled_by
from mimoloop.errors import DesignError
from mimoloop.parallel import spread
from mimoloop.stability.at_limits import LoopAtLimits
from mimoloop.stability.closed_loop import ClosedLoop, Peak
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.stability.response import largest_gain
from mimoloop.tuner.analysis.detuning import least_detune_of
from mimoloop.tuner.analysis.held_margins import confirmed, none_known
from mimoloop.tuner.analysis.margins import margins
from mimoloop.tuner.analysis.scales import as_tuned
from mimoloop.tuner.analysis.steady_gain import badly_scaled, low_frequency_sensitivity
from mimoloop.tuner.analysis.verification import CaseResult, HeldActuator, Stop, Verification
from mimoloop.tuner.progress import Progress, counted, is_large, silent

UNMEASURED_GAIN = 0.5  # the most loop gain that is trusted beyond a measured response

_CASES_IN_A_JOB = 8


def verify_gains(
    loop: Loop,
    controller: Controller,
    progress: Progress = silent,
    known: Mapping[float, Verification] | None = None,
) -> Verification:
    """Without those for a loss. Along a schedule, the stops that are `known` are not done again."""
    controller, schedule = controller.matched_to(loop), loop.schedule
    if schedule is None:
        return _verify_fixed(loop, controller, progress)
    loop_at(loop)  # which refuses a schedule without plants
    gains = {value: controller.gains_at(value) for value in schedule.models}
    fixed = {
        value: (known or {}).get(value) or _verify_fixed(loop_at(loop, value), own, silent)
        for value, own in counted(
            progress, "verifying along the schedule", gains.items(), len(gains)
        )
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
        held=tuple(replace(h, unstable_in=unstable_in.get(h.actuator)) for h in main.held),
        unstable_at_limit=tuple(dict.fromkeys(n for v in everywhere for n in v.unstable_at_limit)),
        leaves_offset=any(each.leaves_offset for each in everywhere),
    )


def _reverses(first: Array, second: Array) -> bool:
    """Whether the straight way from the one to the other passes a matrix of lower rank."""
    ratios = np.linalg.eigvals(np.linalg.pinv(first, 1e-10) @ second)
    return bool(np.any((ratios.real < -1e-6) & (np.abs(ratios.imag) < -ratios.real)))


def _verify_fixed(given: Loop, controller: Controller, progress: Progress) -> Verification:
    loop = as_tuned(given, controller)
    cases, nominal = loop.cases(), OpenLoop(loop, loop.cases()[0])
    several = len(loop.actuators) > 1 and not ClosedLoop(nominal, controller).unstable_poles
    numbered = list(enumerate(_to_hold(cases) if several else [[] for _ in cases]))
    jobs = [numbered[n : n + _CASES_IN_A_JOB] for n in range(0, len(cases), _CASES_IN_A_JOB)]
    with spread(partial(_check_cases, loop, controller), jobs, is_large(loop)) as done:
        each = (result for job in done for result in job)
        results = list(counted(progress, "verifying the cases", each, len(cases)))

    def held(n: int, name: str) -> HeldActuator:
        tried = [(case.name, factors[n]) for case, factors in results if n in factors]
        unstable_in = next((case for case, factor in tried if factor is None), None)
        return HeldActuator(name, unstable_in, least_detune=max(x or 1.0 for _, x in tried))

    steady, ki = nominal.steady_gain, controller.ki / loop.gain_scales
    return Verification(
        cases=tuple(case for case, _ in results),
        corners_left_out=loop.case_count - len(cases),
        held=tuple(starmap(held, enumerate(controller.actuators))) if several else (),
        unstable_at_limit=_unstable_at_limit(given, controller) if several else (),
        low_frequency_sensitivity=None if steady is None else low_frequency_sensitivity(steady, ki),
        leaves_offset=rank(ki) < len(loop.measurements),
        badly_scaled=steady is not None and badly_scaled(steady),
    )


def _to_hold(cases: list[Case]) -> list[list[int]]:
    """For each case. One that is held has no gain error, so it makes pairs of corners alike."""
    first: dict[object, int] = {}

    def is_new(number: int, held: int) -> bool:
        errors = (case := cases[number]).gain_errors
        alike = case.base, case.extra_delay, errors[:held], errors[held + 1 :]
        return first.setdefault(alike, number) == number

    actuators = range(len(cases[0].gain_errors))
    return [[held for held in actuators if is_new(number, held)] for number in range(len(cases))]


def _check_cases(
    loop: Loop, controller: Controller, job: list[tuple[int, list[int]]]
) -> list[tuple[CaseResult, dict[int, float | None]]]:
    """Of each case by its number: the result, and the least detuning with each of these held.

    That is None for an actuator that must not be held.
    """
    cases = open_loops(loop)

    def while_held(case: OpenLoop, held: int) -> float | None:
        rest = scaled_by(controller, 1.0 * (np.arange(len(controller.actuators)) != held)[:, None])
        closed = ClosedLoop(case, rest)
        return None if closed.unstable_poles else least_detune_of(closed, case, rest)

    return [
        (_check(cases[number], controller), {n: while_held(cases[number], n) for n in held})
        for number, held in job
    ]


def _check(case: OpenLoop, controller: Controller) -> CaseResult:
    closed = ClosedLoop(case, controller)
    if closed.unstable_poles:
        return CaseResult(case.name, closed.unstable_poles, {}, None)
    if closed.unstable_if_delayed:
        return CaseResult(case.name, 0, dict.fromkeys("STQ", Peak(np.inf, 0.0)), none_known(case))
    if len(case.measured_at):
        _require_data(case, closed)
    peaks = {name: closed.peaks(name)[0] for name in "STQ"}
    found = margins(case.loop, closed)
    found = confirmed(case, controller, found) if case.holds.max() > 1 else found
    return CaseResult(case.name, 0, peaks, found, least_detune_of(closed, case, controller))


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


def _unstable_at_limit(loop: Loop, controller: Controller) -> tuple[str, ...]:
    """The anti-windup goes by the loop file's own scales."""
    nominal = OpenLoop(loop, loop.cases()[0])
    return tuple(
        actuator.name
        for actuator in loop.actuators
        if (actuator.has_range or actuator.rate is not None)
        and LoopAtLimits(nominal, controller, [actuator.name]).unstable_poles
    )
