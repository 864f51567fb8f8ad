"""A part of a loop: what has set points, what is left after a loss, or a place on its schedule."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mimoloop.config.loop import AnyPlant, Loop, gain_spreads, has_a_local_plant
from mimoloop.config.tables.scenarios import Scenario, ScenarioEvent
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import GAINS, Controller
from mimoloop.errors import InputError


def part_of(loop: Loop, names: Collection[str]) -> Loop:
    """The loop with these signals. The other actuators stand still, and have no say in tuning."""
    rows, columns = _kept(loop.measurements, names), _kept(loop.actuators, names)
    model, disturbances = loop.disturbance_model, range(len(loop.disturbances))
    local, schedule = loop.local_model and loop.local_model.part(rows, columns), loop.schedule
    if local is not None and has_a_local_plant(loop):
        plant: AnyPlant | None = local.plant
    else:
        plant = None if loop.plant is None else loop.plant.part(rows, columns)
    if schedule is not None:
        models = {value: each.part(rows, columns) for value, each in schedule.models.items()}
        schedule = replace(schedule, models=models)
    spreads = {"actuator_gain": tuple(gain_spreads(loop)[columns].tolist())}
    return replace(
        loop,
        uncertainty=loop.uncertainty.model_copy(update=spreads),
        schedule=schedule,
        local_model=local,
        disturbance_model=None if model is None else model.part(rows, disturbances),
        measurements=tuple(loop.measurements[n] for n in rows),
        actuators=tuple(loop.actuators[n] for n in columns),
        plant=plant,
        other_plants={name: plant.part(rows, columns) for name, plant in loop.other_plants.items()},
        tune=loop.tune.part(rows, columns),
        scenarios=(),
    )


def controlled_part(loop: Loop) -> Loop:
    """The loop as its feedback gains have it: the measurements with set points, and no goals."""
    if not loop.goals:
        return loop
    free = {signal.name for signal in loop.measurements if not signal.has_setpoint}
    part = part_of(loop, [signal.name for signal in loop.signals if signal.name not in free])
    unaimed = dict.fromkeys(("target", "target_limits", "target_tag"))
    playable = loop.schedule is None or loop.schedule.signal not in free
    part = replace(
        part,
        whole=loop,
        measurements=tuple(each.model_copy(update={"limits": None}) for each in part.measurements),
        actuators=tuple(each.model_copy(update=unaimed) for each in part.actuators),
        tune=loop.tune,
        scenarios=tuple(_without_goals(each, free) for each in loop.scenarios if playable),
    )
    return _linear(part) if free else part


def _without_goals(scenario: Scenario, free: Collection[str]) -> Scenario:
    """And without these measurements. Where the actuators end up is then not the same."""

    def others(table: ScenarioEvent, key: str) -> object:
        if isinstance(value := getattr(table, key), dict):
            return {name: x for name, x in value.items() if name not in free} or None
        return None if value in free else value

    def kept(event: ScenarioEvent) -> ScenarioEvent:
        changes = {key: others(event, key) for key in ("load", "bad", "frozen", "flicker")}
        return event.model_copy(update=changes | {"limit": None, "target": None})

    expect, events = scenario.expect, map(kept, scenario.events)
    changes: dict[str, object] = {"time_beyond_limits": None, "final": {}}
    changes["within"] = {name: x for name, x in expect.within.items() if name not in free}
    changes["alarms"] = {name: x for name, x in expect.alarms.items() if name not in free}
    playing = tuple(event for event in events if event.actions)
    return scenario.model_copy(
        update={"events": playing, "expect": expect.model_copy(update=changes)}
    )


def _linear(loop: Loop) -> Loop:
    """Without its nonlinear model."""
    simulation = loop.simulation.model_copy(update={"model": None})
    return replace(loop, simulation=simulation, model_file=None)


def part_for(loop: Loop, gains: Controller) -> Loop:
    """The loop with the signals of this set of gains."""
    return part_of(loop, (*gains.measurements, *gains.actuators))


def gains_among(controller: Controller, names: Collection[str]) -> Controller:
    """The entries between these signals, which nobody has verified, without feedforward."""
    rows = [n for n, name in enumerate(controller.actuators) if name in names]
    columns = [n for n, name in enumerate(controller.measurements) if name in names]
    entries, steady = np.ix_(rows, columns), controller.steady_gain
    return replace(
        controller,
        measurements=tuple(controller.measurements[n] for n in columns),
        actuators=tuple(controller.actuators[n] for n in rows),
        units={name: unit for name, unit in controller.units.items() if name in names},
        verification=None,
        sets=tuple(gains_among(each, names) for each in controller.other_points),
        feedforward=(),
        limits=(),
        targets=None,
        steady_gain=None if steady is None else steady.T[entries].T,
        **{key: getattr(controller, key)[entries] for key in GAINS},
    )


def loop_at(loop: Loop, value: float | None = None) -> Loop:
    """The linear loop that stays at this place on its schedule, by default at the main point.

    It has no scenarios, since they move along the schedule. A loop without one is left as it is.
    """
    if (schedule := loop.schedule) is None:
        return loop
    if not schedule.models:
        remedy = "Give a [simulation] model, or a [[schedule.plants]] table for each point."
        raise InputError(loop.source, "schedule", "has no plants, and they are needed", remedy)
    local = schedule.models[schedule.main if value is None else value]
    return _linear(replace(loop, plant=local.plant, local_model=local, schedule=None, scenarios=()))


def non_critical_signals(loop: Loop) -> Iterator[str]:
    """Those without which the loop is to carry on."""
    return (signal.name for signal in loop.signals if not signal.critical)


def verified_set(loop: Loop, controller: Controller | None, lost: str) -> Controller | None:
    """The controller's gains for this loss, if `tune` has verified them on the loop's model."""
    gains = controller and controller.set_without(lost)
    return None if gains is None or gains.unverified_for(loop) else gains


def gains_while_held(loop: Loop, controller: Controller, actuator: str) -> Controller | None:
    """The other actuators' share of the main gains, if `tune` has found that to be stable.

    It would protect no limit, so a loop with those has a set of its own for each such case.
    """
    stable = None if controller.limits else (controller.verification or {}).get("stable_when_held")
    if not (isinstance(stable, list) and actuator in stable) or controller.unverified_for(loop):
        return None
    gains = gains_among(controller, [s.name for s in loop.signals if s.name != actuator])
    points = tuple(replace(each, steady_gain=None) for each in gains.sets)
    return (
        replace(gains, without=actuator, steady_gain=None, sets=points) if gains.actuators else None
    )


def _kept(signals: Sequence[Signal], names: Collection[str]) -> list[int]:
    return [n for n, signal in enumerate(signals) if signal.name in names]
