"""The gains for a loop's limits and targets, to go with feedback gains that are given."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from mimoloop.arrays import rank, significant
from mimoloop.config.controller_file import MAX_SETS
from mimoloop.config.loop import Loop, failing_with
from mimoloop.config.loop_part import controlled_part, gains_among, loop_at
from mimoloop.control.controller import Controller, every_set
from mimoloop.control.drift import Targets
from mimoloop.control.overrides import Override
from mimoloop.errors import DesignError, InputError
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.limits.checks import checks_of
from mimoloop.tuner.limits.override import override_for
from mimoloop.tuner.limits.rest import row_gains
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.plant_scales import response_times

_DRIFT = 3.5  # times the slowest time of the plant or of a limit, so that upsets are over first
_SLOWER = (1, 4, 16)  # drifts that are tried
_CALMER = (1.0, 0.7, 0.5, 0.3)  # shares of K that are tried, if a combination is not stable


def with_limits(loop: Loop, controller: Controller, progress: Progress) -> Controller:
    """Every set gets its own. So does each actuator in manual, if that can be stable."""
    require_means(loop)
    progress("gains for the limits and targets")
    whole = _completed(loop, controller, None)
    for gains in _while_held(loop, controller):
        progress(f"gains for the limits with {gains.without} held")
        with suppress(DesignError):
            more = replace(whole, sets=(*whole.sets, _completed(loop, gains, gains.without)))
            whole = more if len([*every_set(more)]) <= MAX_SETS else whole
    return whole


def require_means(loop: Loop) -> None:
    """Refuse a limit that no actuator can keep."""
    for signal, row in zip(loop.measurements, row_gains(loop, loop.require_plant()), strict=True):
        if signal.has_limits and not row.any():
            problem = "cannot be kept, since no actuator has a lasting effect on it"
            place, remedy = f"measurements[{signal.name}].limits", "Check its row of the plant."
            raise InputError(loop.source, place, problem, remedy)


def warnings_on(loop: Loop, controller: Controller) -> Iterator[str]:
    """What the loop file asks for, and may not get."""
    if (targets := controller.targets) and rank(targets.effect) == len(controller.actuators):
        yield "the targets have no effect, since the set points need every actuator"
    fixed = loop_at(loop)
    steady = dict(
        zip(
            (s.name for s in loop.measurements),
            row_gains(fixed, fixed.require_plant()),
            strict=True,
        )
    )
    rows = {each.measurement: each.row for each in controller.limits}
    for signal, low, high in zip(loop.measurements, *loop.initial_goals[:2], strict=True):
        if signal.name in rows and not np.array_equal(rows[signal.name], steady[signal.name]):
            yield (
                f"the limit of {signal.name} is kept by the actuators that act on it quickest, "
                "since all together would not be robust: set points that must give way to it then "
                "lose more than they need to"
            )
        if signal.initial_setpoint < low or signal.initial_setpoint > high:
            yield f"the set point of {signal.name} is beyond its own limit, and will not be reached"
        if signal.has_limits and not signal.critical:
            yield f"if {signal.name} is lost, the loop carries on with its limit unprotected"


def _while_held(loop: Loop, main: Controller) -> Iterator[Controller]:
    """The main gains without each actuator, where they are stable so, and it has no set yet."""
    stable = (main.verification or {}).get("stable_when_held")
    limited = any(signal.has_limits for signal in loop.measurements)
    for name in stable if limited and isinstance(stable, list) else ():
        if main.set_without(name) is None:
            gains = gains_among(main, [each.name for each in loop.signals if each.name != name])
            yield replace(gains, without=name, verification={"passed": True})


def _completed(loop: Loop, gains: Controller, lost: str | None) -> Controller:
    """With those at its other points, and its sets."""
    fixed = replace(loop_at(loop, gains.at), scenarios=loop.scenarios)
    own = _designed(fixed, loop, replace(gains, sets=(), scheduled_on=None, without=lost))
    if isinstance(own, str):
        place = f"at {loop.schedule.where(gains.at or 0)}, " if loop.schedule else ""
        raise DesignError(
            f"{place}{f'without {lost}, ' if lost else ''}no gains were found that are stable "
            f"{own}. Check that row of the plant. If the cases differ in the sign of what is then "
            "left to control, narrow [uncertainty]."
        )
    sets = tuple(_completed(loop, each, each.without or lost) for each in gains.sets)
    return replace(gains, limits=own.limits, targets=own.targets, sets=sets)


def _designed(loop: Loop, whole: Loop, gains: Controller) -> Controller | str:
    """Fixed gains with both; or in which state of the loop none were stable."""
    names, cases = [signal.name for signal in loop.measurements], open_loops(loop)
    columns = [n for n, signal in enumerate(loop.actuators) if signal.name in gains.actuators]
    effects, usual = (row_gains(each, each.require_plant())[:, columns] for each in (loop, whole))
    effect = effects[[names.index(name) for name in gains.measurements]]
    pairs = zip(loop.measurements, map(np.any, usual), strict=True)
    gone = failing_with(loop, gains.without) if gains.without else set()
    limited = [s.name for s, moved in pairs if s.has_limits and moved and s.name not in gone]
    aimed = tuple(loop.actuators[n].name for n in columns if loop.actuators[n].target is not None)
    slowest = max(loop.require_plant().slowest_time, *response_times(controlled_part(loop)))

    problem = ""
    for slower in _SLOWER if aimed else _SLOWER[:1]:
        aims = Targets(aimed, slower * _DRIFT * slowest, effect)
        tried = replace(gains, targets=aims if aimed else None)
        overrides = [override_for(cases, tried, name, slowest) for name in limited]
        time = slower * _DRIFT * max([slowest, *(each.reset_time for each in overrides)])
        tried = replace(gains, targets=replace(aims, time=significant(time, 2)) if aimed else None)
        if not isinstance(found := _calmed(loop, tried, overrides), str):
            return found
        problem = problem or found
    return problem


def _calmed(loop: Loop, gains: Controller, overrides: Sequence[Override]) -> Controller | str:
    """With the highest K that leaves the fewest pairs of limits, and places of rest, unstable."""
    tries, problem, names = [], "", {each.measurement for each in overrides}
    for share in _CALMER if overrides else _CALMER[:1]:
        limits = tuple(replace(each, gain=significant(share * each.gain, 3)) for each in overrides)
        checks = checks_of(loop, tried := replace(gains, limits=limits))
        if failed := next((c for c in islice(checks, 1 + len(limits)) if c.unstable_in), None):
            problem = problem or f"{failed.state}, in the case '{failed.unstable_in}'"
            continue
        unstable = (each for each in checks if each.unstable_in)
        tries.append(
            (sum(each.visited or names.issuperset(each.signals) for each in unstable), tried)
        )
        if not tries[-1][0]:
            break
    return min(tries, key=lambda each: each[0])[1] if tries else problem
