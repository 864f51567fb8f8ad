"""A loop with only some of its signals: what is left to control once one is lost."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import GAINS, Controller


def part_of(loop: Loop, names: Collection[str]) -> Loop:
    """The loop with these signals. The other actuators stand still, and have no say in tuning."""
    rows, columns = _kept(loop.measurements, names), _kept(loop.actuators, names)
    model, disturbances = loop.disturbance_model, range(len(loop.disturbances))
    return replace(
        loop,
        disturbance_model=None if model is None else model.part(rows, disturbances),
        measurements=tuple(loop.measurements[n] for n in rows),
        actuators=tuple(loop.actuators[n] for n in columns),
        plant=None if loop.plant is None else loop.plant.part(rows, columns),
        other_plants={name: plant.part(rows, columns) for name, plant in loop.other_plants.items()},
        tune=loop.tune.part(rows, columns),
        scenarios=(),
    )


def part_for(loop: Loop, gains: Controller) -> Loop:
    """The loop with the signals of this set of gains."""
    return part_of(loop, (*gains.measurements, *gains.actuators))


def gains_among(controller: Controller, names: Collection[str]) -> Controller:
    """The entries between these signals, which nobody has verified, without feedforward."""
    rows = [n for n, name in enumerate(controller.actuators) if name in names]
    columns = [n for n, name in enumerate(controller.measurements) if name in names]
    return replace(
        controller,
        measurements=tuple(controller.measurements[n] for n in columns),
        actuators=tuple(controller.actuators[n] for n in rows),
        units={name: unit for name, unit in controller.units.items() if name in names},
        verification=None,
        sets=(),
        feedforward=(),
        **{key: getattr(controller, key)[np.ix_(rows, columns)] for key in GAINS},
    )


def spare_signals(loop: Loop) -> Iterator[str]:
    """Those without which the loop is to carry on."""
    return (signal.name for signal in loop.signals if not signal.critical)


def verified_set(loop: Loop, controller: Controller | None, lost: str) -> Controller | None:
    """The controller's gains for this loss, if `tune` has verified them on the loop's model."""
    gains = controller and controller.set_without(lost)
    return None if gains is None or gains.unverified_for(loop) else gains


def _kept(signals: Sequence[Signal], names: Collection[str]) -> list[int]:
    return [n for n, signal in enumerate(signals) if signal.name in names]
