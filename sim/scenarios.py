"""Which scenarios to run, and at which samples their events fall."""

import math

from mimoloop.errors import InputError
from mimoloop.loop import Loop
from mimoloop.loop_tables import Scenario, ScenarioEvent
from mimoloop.schema import suggestion


def scenarios_of(loop: Loop) -> tuple[Scenario, ...]:
    """The loop's scenarios. Without any: a step of one `scale` in each set point."""
    if loop.scenarios:
        return loop.scenarios
    samples = 10 * loop.require_plant().slowest_time / loop.sample_time
    duration = loop.sample_time * min(max(samples, 2000), 50_000)
    return tuple(
        Scenario(
            name=f"{signal.name[:190]} step",
            duration=float(f"{duration:.2g}"),
            events=(ScenarioEvent(at=0, step={signal.name: signal.scale}),),
        )
        for signal in loop.measurements
    )


def find_scenario(loop: Loop, name: str | None) -> Scenario:
    """The scenario of this name, or the first."""
    by_name = {scenario.name: scenario for scenario in scenarios_of(loop)}
    if name is not None and name not in by_name:
        problem = f"there is no scenario {name!r}"
        raise InputError(loop.source, "scenarios", problem, suggestion(name, by_name))
    return next(iter(by_name.values())) if name is None else by_name[name]


def setpoint_changes(loop: Loop, scenario: Scenario) -> list[tuple[int, str, float]]:
    """(sample, measurement, new set point) in order of time. An event waits for the next sample."""
    signals = {signal.name: signal for signal in loop.measurements}
    setpoints = {name: signal.initial_setpoint for name, signal in signals.items()}
    changes = []
    for event in sorted(scenario.events, key=lambda event: event.at):
        for name, step in event.step.items():
            setpoints[name] += step
            if not signals[name].admits(setpoints[name]):
                problem = f"takes {name} to {setpoints[name]:g}, outside its valid range"
                remedy = "A step is a change of the set point: make it smaller, or widen `valid`."
                raise InputError(loop.source, f"scenarios[{scenario.name}]", problem, remedy)
            changes.append((math.ceil(event.at / loop.sample_time - 1e-9), name, setpoints[name]))
    return changes
