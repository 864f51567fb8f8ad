"""Finding a scenario by its name and a case by its number, and checking that they fit the loop."""

from mimoloop.arrays import significant
from mimoloop.config.loop import MAX_SAMPLES, Case, Loop, sample_at
from mimoloop.config.tables.scenarios import Scenario, ScenarioEvent
from mimoloop.errors import InputError, suggestion
from mimoloop.sim.plants.models.linearising import with_local_models
from mimoloop.sim.scenarios.episodes import episodes, last_sample


def scenarios_of(loop: Loop) -> tuple[Scenario, ...]:
    """The loop's scenarios. Without any: a step of one `scale` in each set point."""
    if loop.scenarios:
        return loop.scenarios
    linear = with_local_models(loop) if loop.plant is None else loop
    opaque = linear.plant is None and loop.model_file is not None
    samples = 0 if opaque else 10 * linear.require_plant().slowest_time / loop.sample_time
    duration = loop.sample_time * min(max(samples, 2000), 50_000)
    return tuple(
        Scenario(
            name=f"{signal.name[:190]} step",
            duration=significant(duration, 2),
            events=(ScenarioEvent(at=0, step={signal.name: signal.scale}),),
        )
        for signal in loop.measurements
        if signal.has_setpoint
    )


def find_scenario(loop: Loop, name: str | None) -> Scenario:
    """The scenario of this name, or the first, once it is found to fit the loop."""
    by_name = {scenario.name: scenario for scenario in scenarios_of(loop)}
    if name is not None and name not in by_name:
        problem = f"there is no scenario {name!r}"
        raise InputError(loop.source, "scenarios", problem, suggestion(name, by_name))
    scenario = next(iter(by_name.values())) if name is None else by_name[name]
    _check(loop, scenario)
    return scenario


def find_case(loop: Loop, corner: int = 0, draw: int = 0) -> Case:
    """A case by its number in `analyze`, where 0 is nominal, or a random draw by its own."""
    if draw < 0 or (draw and corner):
        raise InputError(
            "draw", "", "is not a usable number", "Give a draw from 1 up, or a corner."
        )
    cases = loop.cases()
    if not 0 <= corner < len(cases):
        remedy = f"Give a number from 0 (nominal) to {len(cases) - 1}; `analyze` lists them."
        raise InputError(loop.source, "uncertainty", f"has no corner {corner}", remedy)
    return loop.drawn_case(draw) if draw else cases[corner]


def _check(loop: Loop, scenario: Scenario) -> None:
    def mistake(key: str, problem: str, remedy: str) -> InputError:
        return InputError(loop.source, f"scenarios[{scenario.name}]{key}", problem, remedy)

    last = last_sample(loop, scenario)
    if last > MAX_SAMPLES:
        problem = (
            f"{scenario.duration:g} {loop.time_unit} is over the limit of {MAX_SAMPLES:,} samples"
        )
        raise mistake(".duration", problem, "Give the scenario a shorter duration.")
    for event in scenario.events:
        if sample_at(loop, event.at) >= last:
            problem = f"the event at {event.at:g} leaves no sample before the end"
            raise mistake(".events", problem, "Move it, or lengthen `duration`.")
        for signal in loop.actuators:
            if signal.name in (event.output or ()) and not signal.admits(
                (event.output or {})[signal.name]
            ):
                problem = f"the output at {event.at:g} is beyond the limits of {signal.name}"
                raise mistake(".events", problem, "An output is a value, not a change.")
    for episode in episodes(loop, scenario):
        if scenario.expect.judges_episodes and any(
            e.ramp
            and sample_at(loop, e.at) < sample_at(loop, episode.start)
            and episode.start < e.at + (e.duration or 0)
            for e in scenario.events
        ):
            problem = f"the event at {episode.start:g} cuts into a ramp, which then cannot settle"
            raise mistake(".events", problem, "Move it, or judge by `iae` and `within` alone.")
        for measurement, target in zip(loop.measurements, episode.targets, strict=True):
            if measurement.has_setpoint and (refusal := measurement.refuses_setpoint(target)):
                problem = f"takes {measurement.name} too far: {refusal}"
                remedy = (
                    "A step is a change of the set point: make it smaller, or widen that range."
                )
                raise mistake("", problem, remedy)
    limited = [signal.name for signal in loop.actuators if signal.has_range]
    for name in scenario.expect.by_name("time_at_limits", limited or [loop.actuators[0].name]):
        if name not in limited:
            raise mistake(".expect.time_at_limits", f"{name} has no limits", "Give min and max.")
