"""A plant that is known only by its linear models at the points of a schedule."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.control.schedule import Place
from mimoloop.errors import InputError
from mimoloop.sim.plants.dynamics import Delays, SensorLags
from mimoloop.sim.plants.linear import LinearDynamics, instrumented


class ScheduledDynamics:
    """Every model gets the inputs, and the outputs move as those nearest to the present place do.

    That place is the true value of the scheduling signal; for a set point, of its measurement.
    """

    def __init__(self, loop: Loop, schedule: Schedule, late: Delays, step: float) -> None:
        plants = [each.plant for each in schedule.models.values()]
        if any(plant.poles.real.max(initial=0.0) > 0 for plant in plants):
            remedy = "Give a [simulation] model."
            problem = "are unstable, and such plants cannot be blended in a simulation"
            raise InputError(loop.source, "schedule.plants", problem, remedy)
        direct = replace(late, sensor_lags=0 * late.sensor_lags)
        self._models = [LinearDynamics(instrumented(plant, direct), step) for plant in plants]
        self._values, self._place, self._step = list(schedule.models), Place(), step
        self._signal = [signal.name for signal in loop.sensors].index(schedule.signal)
        self._actuators, self._sensors = len(loop.actuators), SensorLags(late.sensor_lags)
        self._each = np.zeros((len(plants), len(loop.measurements)))
        self._changes = np.zeros(len(loop.measurements))

    def move_to(self, sensors: Sequence[float]) -> None:
        """Before a step, take the true measurements and disturbances."""
        if np.isfinite(value := sensors[self._signal]):
            self._place = Place.among(self._values, value)

    def step(self, inputs: Sequence[float]) -> list[float]:
        """See `Dynamics`."""
        offsets, before = np.array(inputs[self._actuators :]), self._changes
        moves = [*inputs[: self._actuators], *[0.0] * len(offsets)]
        each = np.array([model.step(moves)[: len(offsets)] for model in self._models])
        self._changes = before + self._place.blend((each - self._each).__getitem__)
        self._each = each
        self._sensors.follow(before + offsets, self._changes + offsets, self._step)
        return [*(self._changes + offsets).tolist(), *self._sensors.readings.tolist()]
