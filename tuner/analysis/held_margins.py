"""Margins with an analyser. They count its hold as dead time, so the exact test confirms them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control.controller import Controller, scaled_by
from mimoloop.stability.closed_loop import is_stable
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.analysis.margins import GAIN_CEILING, BreakMargins, Margins, disk_range

_INSIDE, _HALVINGS = 0.99, 7  # of a factor's logarithm


def confirmed(case: OpenLoop, controller: Controller, margins: Margins) -> Margins:
    """With no gain margin, and no disk margin, that allows a factor which is not stable."""
    rows, columns = controller.kp.shape
    entries = [*(np.eye(columns)[[n] * rows] for n in range(columns))]
    entries += [np.eye(rows)[:, [n] * columns] for n in range(rows)]

    def stable(scaled: Array | float, factor: float) -> bool:
        return is_stable(case, scaled_by(controller, factor**scaled))

    def at_a_break(given: BreakMargins, scaled: Array) -> BreakMargins:
        highest = _farthest(partial(stable, scaled), given.highest_gain)
        lowest = given.lowest_gain and _farthest(partial(stable, scaled), given.lowest_gain)
        disk = given.disk if highest == GAIN_CEILING else min(given.disk, _disk_of(highest))
        disk = min(disk, _disk_of(1 / lowest)) if lowest else disk
        return replace(given, lowest_gain=lowest, highest_gain=highest, disk=disk)

    breaks = tuple(map(at_a_break, margins.breaks, entries))
    most = min(disk_range(max(margins.measurement_disk, margins.actuator_disk))[0], GAIN_CEILING)
    up, down = (_farthest(partial(stable, 1.0), factor) for factor in (most, 1 / most))
    common = _disk_of(min(up, 1 / down))
    return replace(
        margins,
        breaks=breaks,
        measurement_disk=min(margins.measurement_disk, common, *(b.disk for b in breaks[:columns])),
        actuator_disk=min(margins.actuator_disk, common, *(b.disk for b in breaks[columns:])),
    )


def none_known(case: OpenLoop) -> Margins:
    """Of a loop that is stable, but would not be if its holds were dead time."""
    breaks = (BreakMargins(signal.name, 1.0, 1.0, 0.0, 0.0, 0.0) for signal in case.loop.signals)
    return Margins(tuple(breaks), 0.0, 0.0, 0.0)


def _farthest(stable: Callable[[float], bool], factor: float) -> float:
    """This factor, or else the one on the way there at which stability ends."""
    if stable(factor**_INSIDE):
        return factor
    good, bad = 0.0, _INSIDE
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if stable(factor**middle) else (good, middle)
    return float(factor**good)


def _disk_of(factor: float) -> float:
    return 2 * (factor - 1) / (factor + 1)
