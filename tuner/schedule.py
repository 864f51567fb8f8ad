"""Gain scheduling: a design at each point, put together and verified between the points too."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import loop_at
from mimoloop.config.schedule import Schedule
from mimoloop.config.tables.scenarios import Scenario, ScenarioEvent
from mimoloop.config.tables.tune import Start
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError, InputError
from mimoloop.sim.acceptance.evaluate import EvaluateFunction, misses
from mimoloop.sim.scenarios.episodes import episodes, moves_a_disturbance
from mimoloop.tuner.analysis.checks import verify_gains
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.result import Design, amended

_SEARCHES = ("lmi", "iae")
_CAUTION = 0.8  # of a start, which should be within the limits


def design_schedule(
    loop: Loop, schedule: Schedule, design_at: Callable[[Loop], Design], progress: Progress
) -> Design:
    """From the main point outwards. The limits and the figures are those at the main point."""
    designs: dict[float, Design] = {}
    for point in sorted(schedule.at, key=lambda point: abs(point - schedule.main)):
        progress(f"gains at {schedule.where(point)}")
        fixed = replace(loop_at(loop, point), scenarios=_scenarios_near(loop, schedule, point))
        inwards = (
            each for each in designs if (each - schedule.main) * (point - schedule.main) >= 0
        )
        beside = min(inwards, key=lambda each: abs(each - point), default=None)
        if beside is not None and _needs_a_start(designs[beside].controller, fixed):
            with suppress(DesignError, InputError):
                start = _started_from(designs[beside].controller, loop_at(loop, beside), fixed)
                designs[point] = design_at(start)
        try:
            designs[point] = designs.get(point) or design_at(fixed)
        except DesignError as error:
            raise DesignError(f"at {schedule.where(point)}, {error}") from None
        except InputError as error:
            problem = f"at {schedule.where(point)}, {error.problem}"
            raise InputError(error.source, error.key, problem, error.remedy) from None

    designs = dict(sorted(designs.items()))
    controller = _joined(schedule, {point: each.controller for point, each in designs.items()})
    known = {point: each.verification for point, each in designs.items()}
    if not (verification := verify_gains(loop, controller, progress, known)).passed:
        remedy = (
            "Add points there; or end the schedule before a gain of the plant changes its sign."
        )
        raise DesignError("\n  ".join(["the design is refused:", *verification.failures, remedy]))
    main = designs[schedule.main]
    warnings = _by_place(schedule, {point: each.warnings for point, each in designs.items()})
    record = {**(main.controller.verification or {}), **verification.record()}
    record["warnings"] = [*warnings, *verification.warnings]
    return replace(
        main,
        controller=replace(
            controller, model_fingerprint=loop.model_fingerprint, verification=record
        ),
        verification=verification,
        reached={
            name: max(d.reached.get(name, 0.0) for d in designs.values()) for name in main.reached
        },
        warnings=warnings,
    )


def with_scheduled_feedforward(
    loop: Loop,
    schedule: Schedule,
    design: Design,
    at_a_point: Callable[[Loop, Design], Design],
    rehearse: EvaluateFunction,
) -> Design:
    """Designed at each point. It is kept unless the scenarios then miss more expectations."""
    fed = {
        point: at_a_point(loop_at(loop, point), replace(design, controller=gains, warnings=()))
        for point, gains in _taken_apart(design.controller).items()
    }
    controller = _joined(schedule, {point: each.controller for point, each in fed.items()})
    moved = [each for each in loop.scenarios if moves_a_disturbance(loop, each)]
    missed = len([*misses(loop, controller, moved, rehearse)])
    if missed and missed > len([*misses(loop, design.controller, moved, rehearse)]):
        harm = "the feedforward is dropped, since it makes the loop miss more expectations"
        return amended(design, [harm])
    design = replace(design, controller=controller, feedforward=fed[schedule.main].feedforward)
    return amended(design, _by_place(schedule, {point: d.warnings for point, d in fed.items()}))


def first_that_passes(
    loop: Loop, designs: Iterable[Design], scenarios: Sequence[Scenario], rehearse: EvaluateFunction
) -> Design:
    """Of those by `spec`, which has played only the linear plant at each point."""
    missed = []
    for design in designs:
        missed.append(list(misses(loop, design.controller, scenarios, rehearse)))
        if not missed[-1]:
            return design
    problem = "spec meets the expectations at each point, but not on the way between them:"
    remedy = "Add points or a `setpoint_rate`, or tune by another method."
    raise DesignError("\n  ".join([problem, *min(missed, key=len)[:8], remedy]))


def _joined(schedule: Schedule, gains: Mapping[float, Controller]) -> Controller:
    """One controller from those at the points, and so for the gains of each loss."""
    main, others = gains[schedule.main], [point for point in gains if point != schedule.main]
    points = [replace(gains[point], at=point, sets=(), without=None) for point in others]
    losses = [
        _joined(schedule, {point: each.sets[number] for point, each in gains.items()})
        for number in range(len(main.sets))
    ]
    return replace(main, scheduled_on=schedule.on, at=schedule.main, sets=(*points, *losses))


def _taken_apart(controller: Controller) -> dict[float, Controller]:
    """The reverse."""
    losses = [_taken_apart(each) for each in controller.sets if each.without]
    return {
        (at := each.at or 0.0): replace(
            each, without=controller.without, sets=tuple(loss[at] for loss in losses)
        )
        for each in controller.points
    }


def _by_place(schedule: Schedule, warnings: Mapping[float, tuple[str, ...]]) -> tuple[str, ...]:
    """Each warning once, with the points at which it arose unless that is all of them."""
    points: dict[str, list[float]] = defaultdict(list)
    for point, own in warnings.items():
        for warning in own:
            points[warning].append(point)
    return tuple(
        text if len(at) == len(warnings) else f"at {schedule.where(*at)}, {text}"
        for text, at in points.items()
    )


def _needs_a_start(gains: Controller, loop: Loop) -> bool:
    """The other methods have just one result; or as `spec` does, stop at the first that serves."""
    return gains.method in _SEARCHES or bool(loop.require_plant().unstable_poles)


def _started_from(gains: Controller, beside: Loop, loop: Loop) -> Loop:
    """The search goes on from the neighbour's gains alone, so that it ends in a kindred optimum.

    Gains from two unrelated ones would be poor on the way between them.
    """
    change = np.eye(len(loop.actuators))
    if not loop.require_plant().unstable_poles:
        ratio = np.linalg.pinv(low_frequency_gain(loop)) @ low_frequency_gain(beside)
        change = _CAUTION * loop.actuator_scales[:, None] * ratio / loop.actuator_scales
    terms = {"kp": gains.kp + gains.kp_feedback, "ki": gains.ki, "kd": gains.kd}
    changes: dict[str, object] = {
        "start": Start(**{k: (change @ x).tolist() for k, x in terms.items()})
    }
    for key in _SEARCHES:
        own = getattr(loop.tune, key)
        changes[key] = own.model_copy(update={"starts": own.starts or 1})
    return replace(loop, tune=loop.tune.model_copy(update=changes))


def _scenarios_near(loop: Loop, schedule: Schedule, point: float) -> tuple[Scenario, ...]:
    """Those in which this point's gains count; or if there is none, those that come nearest.

    Each is shrunk to the point's own stretch of the schedule, beyond which its plant does not hold.
    """
    edges = [-np.inf, *schedule.at, np.inf]
    below, above = edges[edges.index(point) - 1], edges[edges.index(point) + 1]
    stretch = min(above, schedule.at[-1]) - max(below, schedule.at[0])
    distances, shrunk = {}, []
    for scenario in loop.scenarios:
        if "schedule" not in scenario.expect.alarms.values():  # which a fixed loop cannot raise
            values = _visited(loop, schedule, scenario)
            counts = min(values) < above and max(values) > below
            distances[scenario.name] = 0.0 if counts else min(abs(x - point) for x in values)
            shrunk.append(_shrunk(scenario, stretch / max(max(values) - min(values), stretch)))
    least = min(distances.values(), default=0.0)
    return tuple(each for each in shrunk if distances[each.name] == least)


def _shrunk(scenario: Scenario, share: float) -> Scenario:
    def smaller(event: ScenarioEvent) -> ScenarioEvent:
        moves = {key: getattr(event, key) for key in event.actions & {"step", "ramp", "load"}}
        changes = {key: {name: share * x for name, x in own.items()} for key, own in moves.items()}
        return event.model_copy(update=changes)

    return scenario.model_copy(update={"events": tuple(map(smaller, scenario.events))})


def _visited(loop: Loop, schedule: Schedule, scenario: Scenario) -> list[float]:
    """Where its steps and loads take the scheduling signal."""
    for number, signal in enumerate(loop.measurements):
        if signal.name == schedule.signal:
            return [signal.initial_setpoint, *(e.targets[number] for e in episodes(loop, scenario))]
    loads = [
        (e, e.load[schedule.signal])
        for e in scenario.events
        if e.load and schedule.signal in e.load
    ]
    changes = [(e.at, size) for e, size in loads]
    changes += [(e.at + e.duration, -size) for e, size in loads if e.duration]
    return np.cumsum([schedule.usual, *(size for _, size in sorted(changes))]).tolist()  # type: ignore[no-any-return]
