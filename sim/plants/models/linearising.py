"""The linear plants that a loop file leaves to its nonlinear model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.config.tables.schedule import with_values_between
from mimoloop.config.tables.signals import by_signal
from mimoloop.errors import InputError
from mimoloop.model.local_model import LocalModel
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.models.loading import model_of
from mimoloop.sim.plants.models.model import Model, Rest
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant

# From the responses to unit steps in the named inputs: a plant, and how well it fits, in per cent.
Fit: TypeAlias = Callable[[Loop, Sequence[str], list[Array]], tuple[Plant, float]]

_NEAR = 0.05  # of a measurement's scale
_GOOD_FIT = 95.0

_found: WeakKeyDictionary[Loop, dict[object, Loop]] = WeakKeyDictionary()


def with_local_models(
    loop: Loop, given: NonlinearPlant | None = None, fit: Fit | None = None
) -> Loop:
    """The loop with its plant, its schedule's plants and its loads' effects, where it lacks them.

    Without a way to `fit` them, an opaque model gives none.
    """
    lacks_loads = bool(loop.disturbances) and loop.disturbance_model is None
    if loop.local_model is not None or not (loop.plant is None or loop.schedule or lacks_loads):
        return loop
    if (key := (given, fit)) not in _found.setdefault(loop, {}):
        if (model := model_of(loop, given)) is None or (model.facts.opaque and fit is None):
            return loop
        _found[loop][key] = _completed(loop, model, fit)
    return _found[loop][key]


def _completed(loop: Loop, model: Model, fit: Fit | None) -> Loop:
    if (schedule := loop.schedule) is None:
        rest = model.usual_rest() if loop.plant else _rest_at_nominal(loop, model)
        local = _local_model(loop, model, rest, fit)
    else:
        values, usual = with_values_between(schedule.at), schedule.usual
        outwards = sorted(values, key=lambda value: abs(value - usual))
        rests = {value: _rest_on(schedule, value, loop, model) for value in outwards}
        models = {value: _local_model(loop, model, rests[value], fit) for value in values}
        local, schedule = models[schedule.main], replace(schedule, models=models)
    return replace(loop, plant=loop.plant or local.plant, local_model=local, schedule=schedule)


def _rest_at_nominal(loop: Loop, model: Model) -> Rest:
    usual = model.usual_rest()
    rest = model.rest_at(targets := _targets(loop, usual), usual.loads)
    if not (obstacle := _obstacle(loop, rest)) and rest is not None:
        return rest
    if not np.any(np.abs(usual.measurements - targets) > _NEAR * loop.measurement_scales):
        return usual
    values = zip(loop.measurements, usual.measurements, strict=True)
    own = ", ".join(f"{signal.name} = {value:.6g}" for signal, value in values)
    problem = f"the model cannot rest at their `nominal` values: {obstacle}"
    remedy = f"Correct those, or the actuators' limits. By itself it rests at {own}."
    raise InputError(loop.source, "measurements", problem, remedy)


def _rest_on(schedule: Schedule, value: float, loop: Loop, model: Model) -> Rest:
    usual, names = model.usual_rest(), [signal.name for signal in loop.measurements]
    targets, loads = _targets(loop, usual), usual.loads.copy()
    if schedule.signal in names:
        targets[names.index(schedule.signal)] = value
    elif schedule.signal in model.facts.loads:
        loads[list(model.facts.loads).index(schedule.signal)] = value
    else:
        remedy = "Give the model a load of that name, or the plants in [[schedule.plants]]."
        raise InputError(loop.source, "schedule.on", "is no load of the model", remedy)
    rest = model.rest_at(targets, loads)
    if (obstacle := _obstacle(loop, rest)) or rest is None:
        problem = f"the model cannot rest at {schedule.where(value)}: {obstacle}"
        remedy = "Keep the points within the plant's reach, or give [[schedule.plants]]."
        raise InputError(loop.source, "schedule.at", problem, remedy)
    return rest


def _targets(loop: Loop, usual: Rest) -> Array:
    """The measurements' operating points; NaN for the least of more than can be held."""
    signals, first = loop.measurements, loop.schedule and loop.schedule.signal
    given = ["nominal" in signal.model_fields_set for signal in signals]
    targets = np.where(given, [signal.nominal for signal in signals], usual.measurements)
    ranks = [
        (signal.name != first, not signal.has_setpoint, -signal.priority) for signal in signals
    ]
    targets[sorted(range(len(signals)), key=ranks.__getitem__)[len(loop.actuators) :]] = np.nan
    return targets


def _obstacle(loop: Loop, rest: Rest | None) -> str:
    if rest is None:
        return "no steady state was found"
    pairs = zip(loop.actuators, rest.actuators, strict=True)
    beyond = (
        f"{a.name} would be at {x:.6g}, beyond its limits" for a, x in pairs if not a.admits(x)
    )
    return next(beyond, "")


def _local_model(loop: Loop, model: Model, rest: Rest, fit: Fit | None) -> LocalModel:
    moved = {name for s in loop.scenarios for event in s.events for name in event.load or ()}
    wanted = moved | {signal.name for signal in loop.disturbances}
    loads = tuple(name for name in model.facts.loads if name in wanted)
    actuators = [signal.name for signal in loop.actuators]
    name = loop.model_file.path.name if loop.model_file else loop.simulation.model or "the model"
    found, warnings = model.linearised(rest, loads), list(_warnings(loop, model))
    how = f"linearised from {name}"
    if not isinstance(found, Plant):
        assert fit is not None
        _require_finite(loop, name, found)
        found, percent = fit(loop, [*actuators, *loads], found)
        how = f"identified from step tests on {name}, as {model.facts.opaque}"
        if percent < _GOOD_FIT:
            warnings.append(
                f"the design model fits a step response of {name} by only {percent:.0f} %: "
                "give [plant] yourself, or let `accept` judge"
            )
    _require_finite(loop, name, [m for b in found.blocks for m in (b.a, b.b, b.c, b.d)])
    _require_answers(loop, name, found)
    inputs, signals = [*actuators, *loads], (signal.name for signal in loop.signals)
    delays = by_signal(loop.simulation.input_delay, loop.actuators)
    return LocalModel(
        plant=(found.rearranged(inputs, actuators) if loads else found).delayed(delays),
        loads=found.rearranged(inputs, loads) if loads else None,
        load_names=loads,
        rest=dict(
            zip(signals, [*rest.measurements.tolist(), *rest.actuators.tolist()], strict=True)
        ),
        how=how,
        warnings=tuple(warnings),
    )


def _require_finite(loop: Loop, name: str, arrays: Sequence[Array]) -> None:
    if not all(np.isfinite(each).all() for each in arrays):
        problem = f"{name} breaks down right beside an operating point"
        remedy = "Move that point from the edge of the model's range, or give the plant yourself."
        raise InputError(loop.source, "simulation.model", problem, remedy)


def _require_answers(loop: Loop, name: str, plant: Plant) -> None:
    rows = plant.response(np.array([(0.1 + 0.1j) / max(plant.slowest_time, loop.sample_time)]))[0]
    for signal, row in zip(loop.measurements, rows, strict=True):
        if not row[: len(loop.actuators)].any():
            problem = f"in {name}, {signal.name} does not answer a small move of any actuator"
            remedy = (
                "Take any rounding or dead band out of it, as [simulation] can add those; or give "
                "the plant yourself."
            )
            raise InputError(loop.source, "simulation.model", problem, remedy)


def _warnings(loop: Loop, model: Model) -> Iterator[str]:
    yield from model.facts.warnings
    for signal, value in zip(loop.measurements, model.usual_rest().measurements, strict=True):
        if "nominal" not in signal.model_fields_set and abs(value) > _NEAR * signal.scale:
            yield f"the model rests with {signal.name} at {value:.6g}: give that as its `nominal`"
