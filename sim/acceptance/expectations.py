"""A trace against its scenario's expectations."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import sample_at
from mimoloop.config.tables.scenarios import COMMANDS, FAULTS, Scenario
from mimoloop.sim.acceptance.stability_checks import SWING, divergence_checks
from mimoloop.sim.acceptance.verdict import NO_TRIP, SETTLING, TRIP_TIME, Check, Verdict, flag
from mimoloop.sim.scenarios import metrics
from mimoloop.sim.scenarios.episodes import Episode, episodes
from mimoloop.sim.scenarios.lookup import find_scenario
from mimoloop.sim.scenarios.trace import Trace


@np.errstate(all="ignore")  # a run that diverges holds numbers that are not finite
def judge(trace: Trace) -> Verdict:
    """Measure everything that the trace's scenario expects, and what every scenario must do."""
    scenario = find_scenario(trace.loop, trace.scenario)
    parts = episodes(trace.loop, scenario)
    checks = [
        *(check for part in parts for check in _response(trace, scenario, part, len(parts) > 1)),
        *_whole_run(trace, scenario),
        *_trip(trace, scenario),
    ]
    checks += divergence_checks(trace, scenario, judged=any(check.asked for check in checks))
    if any(event.actions.intersection(COMMANDS) for event in scenario.events) or trace.refusals:
        checks.append(flag("takes every command", not trace.refusals))
    notes = (*trace.notes, *trace.refusals[:3], *_notes(trace, scenario, parts, checks))
    late = f"{trace.overruns} cycle(s) overran" if trace.overruns else ""
    return Verdict(trace.scenario, trace.case, tuple(checks), notes, late)


def _notes(
    trace: Trace, scenario: Scenario, parts: list[Episode], checks: list[Check]
) -> Iterator[str]:
    """What explains a result, and what a pass does not show."""
    loop, expect = trace.loop, scenario.expect
    if trace.trip_time is not None:
        yield f"tripped at {trace.trip_time:g} {loop.time_unit} after {trace.trip_reason}"
    for name, (first, last) in trace.given_up.items():
        span = f"from {first:g} to {last:g} {loop.time_unit}"
        yield f"the loop did without {name} {span}, when only a limit that names it judges it"
    if any(check.what.startswith(SWING) and not check.passed for check in checks):
        yield "a swing that is acceptable needs a wider `band`"
    if not (scenario.events or loop.simulation.noise or loop.goals):
        yield "nothing happens in this scenario: it has no events"
    if expect.interaction is not None and all(p.steps.all() or not p.steps.any() for p in parts):
        yield "interaction is not judged, since no measurement is left unstepped"
    for part in parts if expect.settling_time is not None and scenario.events else ():
        errors = np.abs(_during(trace, part)[1] - part.targets) / loop.measurement_scales
        if not part.steps.any() and np.nanmax(errors, initial=0.0) <= expect.band:
            yield f"after {part.start:g} {loop.time_unit} nothing left the band of `band` × `scale`"
    if expect.settling_time is None and not trace.ends_tripped and any(c.asked for c in checks):
        steps = np.abs([part.steps for part in parts]).max(axis=0)
        for signal, step, error in zip(loop.measurements, steps, trace.late_error, strict=True):
            if error > step / 2 > 0 and signal.name not in trace.given_up:
                yield f"{signal.name} ends more than half a step from its set point"


def _during(trace: Trace, episode: Episode) -> tuple[Array, Array]:
    """The time since the episode's start, and the measurements."""
    slack = trace.loop.sample_time / 2
    inside = (trace.time > episode.start - slack) & (trace.time < episode.end + slack)
    if not inside.any():  # every cycle of it was skipped
        return np.zeros(1), np.full((1, len(episode.steps)), np.nan)
    return trace.time[inside] - episode.start, trace.measurements[inside]


def _response(trace: Trace, scenario: Scenario, episode: Episode, dated: bool) -> Iterator[Check]:
    loop, expect, (time, values) = trace.loop, scenario.expect, _during(trace, episode)
    unit, scales, stepped = loop.time_unit, loop.measurement_scales, episode.steps != 0
    when = f" after {episode.start:g} {unit}" if dated else ""

    remains = np.array(trace.remaining(episode.start, episode.end))
    asks_of_steps = expect.rise_time is not None or expect.overshoot is not None
    if asks_of_steps and stepped.any() and not (stepped & remains).any():  # or nothing is judged
        yield flag(f"a measurement that is stepped{when} stays controlled", False, asked=True)
    for index, band in episode.bands(expect.band).items():
        if not remains[index]:
            continue
        name, step = loop.measurements[index].name + when, episode.steps[index]
        error = values[:, index] - episode.targets[index]
        settling = metrics.settling_time(time, error, band)
        if expect.settling_time is not None:
            yield Check(f"{SETTLING} {name}", settling, expect.settling_time, unit, "time")
        elif step and expect.judges_episodes:  # or standing still would pass
            yield flag(f"{name} settles", settling < math.inf)
        if step and expect.rise_time is not None:
            rise = metrics.rise_time(time, 1 + error / step)
            yield Check(f"rise time of {name}", rise, expect.rise_time, unit, "time")
        if step and expect.overshoot is not None:
            passing = metrics.overshoot(1 + error / step)
            yield Check(f"overshoot of {name}", passing, expect.overshoot, kind="share")

    if expect.interaction is not None and stepped.any() and (remains & ~stepped).any():
        moves = np.abs((values - values[0]) / scales)[:, remains & ~stepped]
        share = metrics.largest(moves) / episode.size
        yield Check(f"interaction{when}", share, expect.interaction, kind="share")


def _whole_run(trace: Trace, scenario: Scenario) -> Iterator[Check]:
    loop, expect, time = trace.loop, scenario.expect, trace.time
    names, errors = [signal.name for signal in loop.signals], trace.errors
    measurements, actuators = names[: len(loop.measurements)], names[len(loop.measurements) :]
    at_end = list(compress(measurements, trace.remaining_at_end))
    throughout = list(compress(measurements, trace.remaining(-np.inf)))
    values = dict(zip(names, np.hstack([trace.measurements, trace.actuators]).T, strict=True))
    units = {signal.name: signal.unit for signal in loop.signals}

    for name, limit in expect.by_name("steady_error", at_end).items():
        found = metrics.steady_error(time, errors[:, names.index(name)])
        yield Check(f"steady error of {name}", found, limit, units[name])
    for name, limit in expect.by_name("iae", throughout).items():
        found = metrics.largest(trace.iae[[names.index(name)]])
        yield Check(f"IAE of {name}", found, limit, f"{units[name]} {loop.time_unit}".strip())
    for name, (lowest, highest) in expect.within.items():
        least, most, span = (
            -metrics.largest(-values[name]),
            metrics.largest(values[name]),
            highest - lowest,
        )
        yield Check(f"lowest {name}", least, lowest, units[name], sense=">=", span=span)
        yield Check(f"highest {name}", most, highest, units[name], span=span)
    for name, (lowest, highest) in expect.final.items():
        late, span = values[name][time >= 0.9 * time[-1]], highest - lowest
        least, most = -metrics.largest(-late), metrics.largest(late)
        yield Check(f"lowest final {name}", least, lowest, units[name], sense=">=", span=span)
        yield Check(f"highest final {name}", most, highest, units[name], span=span)
    with_limits = [signal.name for signal in loop.measurements if signal.has_limits]
    for name, limit in expect.by_name("time_beyond_limits", with_limits).items():
        found = float(trace.time_beyond_limits[names.index(name)])
        yield Check(f"time of {name} beyond its limits", found, limit, loop.time_unit)
    for name, limit in expect.by_name("travel", actuators).items():
        moves = np.append(trace.first_commands[actuators.index(name)], values[name])
        yield Check(f"travel of {name}", metrics.travel(moves), limit, units[name])
    limited = [signal.name for signal in loop.actuators if signal.has_range]
    for name, limit in expect.by_name("time_at_limits", limited).items():
        found = trace.time_at_limits[actuators.index(name)]
        yield Check(f"time of {name} at its limits", found, limit, loop.time_unit)
    for name, kind in expect.alarms.items():
        yield flag(f"alarm on {name}: {kind}", (name, kind) in trace.alarms, asked=True)


def _trip(trace: Trace, scenario: Scenario) -> Iterator[Check]:
    loop, expect, tripped = trace.loop, scenario.expect, trace.trip_time
    if not expect.a_trip:
        yield flag(NO_TRIP, tripped is None, asked=expect.trips is False)
        return
    faults = [e.at for e in scenario.events if e.actions & FAULTS]
    cause = min(faults or [event.at for event in scenario.events], default=0.0)
    after = math.inf if tripped is None else tripped - sample_at(loop, cause) * loop.sample_time
    yield flag("does not trip before the fault", after > -loop.sample_time / 2)
    if expect.trips_within is None:
        yield flag("trips", tripped is not None, asked=True)
    else:
        yield Check(TRIP_TIME, after, expect.trips_within, loop.time_unit, "time")
