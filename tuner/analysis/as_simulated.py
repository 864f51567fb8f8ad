"""The cases as the simulator has them, for a design that aims at the scenarios."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mimoloop.arrays import ComplexArray
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.model.plant import Plant
from mimoloop.stability.open_loop import OpenLoop, open_loops


def has_linear_flaws(loop: Loop) -> bool:
    """Whether [simulation] adds any dead time, lag or gain error to a model."""
    flaws = loop.simulation
    given = flaws.extra_delay or flaws.valve_lag or flaws.sensor_lag or flaws.gain_error
    return bool(given) and isinstance(loop.plant, Plant)


def as_simulated(loop: Loop) -> list[OpenLoop]:
    """Every case with those, if there are any. The lags are by Tustin's rule."""
    if not has_linear_flaws(loop):
        return open_loops(loop)
    flaws, h = loop.simulation, loop.sample_time
    delays, valves, errors = (
        by_signal(table, loop.actuators)
        for table in (flaws.extra_delay, flaws.valve_lag, flaws.gain_error)
    )
    sensors = by_signal(flaws.sensor_lag, loop.measurements)[:, None]

    def flawed(plain: Callable[[ComplexArray], ComplexArray], s: ComplexArray) -> ComplexArray:
        rate = 2 / h * np.tanh(s * h / 2)[:, None, None]
        return np.asarray(plain(s) * (1 + errors) / (1 + rate * valves) / (1 + rate * sensors))

    for case in (cases := open_loops(loop, extra_delays=delays)):
        case.response = partial(flawed, case.response)
    return cases
