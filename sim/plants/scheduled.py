"""A plant that is known only by its linear models along a schedule.

They are blended so that the plant is exactly the local model while it rests at any place, and so
that where it comes to rest does not depend on the way there. With w(σ) the models' weights at the
place σ, and u the actuators' distance from the operating point:

    y = Σ P (w(σ) u)           where σ is a disturbance
    y = Σ w(σ) P u + c(σ)      where σ is one of these y, or its set point

c puts the local gains G(σ) end to end: dc = −dG u along the steady states at which only σ moves.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.control.schedule import Place
from mimoloop.errors import InputError
from mimoloop.model.plant import growth_rate, just_above_zero
from mimoloop.sim.plants.dynamics import Delays, SensorLags, SteadyState
from mimoloop.sim.plants.linear import LinearDynamics, instrumented, rest_with_gain

_FINER = 32  # steps from each model to the next, in which c is integrated


class ScheduledPlant:
    """`row` is the measurement that it is scheduled on; None for a disturbance."""

    def __init__(self, loop: Loop, schedule: Schedule) -> None:
        self.loop, self.schedule, self._values = loop, schedule, list(schedule.models)
        self.plants = [each.plant for each in schedule.models.values()]
        if any(growth_rate(plant.poles) > 0 for plant in self.plants):
            problem = "are unstable, and such plants cannot be blended in a simulation"
            raise InputError(loop.source, "schedule.plants", problem, "Give a [simulation] model.")
        s = just_above_zero(loop.sample_time, *self.plants)
        self.gains = np.array([plant.response(s)[0].real for plant in self.plants])
        names = [signal.name for signal in loop.measurements]
        self.row = names.index(schedule.signal) if schedule.signal in names else None
        ends = pairwise(sorted({*self._values, schedule.usual}))
        self._grid: list[float] = np.unique([np.linspace(*e, _FINER + 1) for e in ends]).tolist()
        self._offsets: Array = np.zeros((len(self._grid), len(names)))
        if self.row is not None:
            self._join_the_gains(self.row)

    def weights(self, value: float) -> Array:
        """w."""
        return Place.among(self._values, value).weights(len(self._values))

    def offset(self, value: float) -> Array:
        """c."""
        return np.asarray(Place.among(self._grid, value).blend(self._offsets.__getitem__))

    def rest_at_setpoints(self) -> SteadyState | None:
        """None if no position of the actuators holds them."""
        value = self.schedule.usual
        if self.row is not None and self.loop.measurements[self.row].has_setpoint:
            value = self.loop.measurements[self.row].initial_setpoint
        gain = np.tensordot(self.weights(value), self.gains, 1)
        return rest_with_gain(self.loop, gain * self.loop.gain_scales.T, self.offset(value))

    def _join_the_gains(self, row: int) -> None:
        loop, grid = self.loop, np.array(self._grid)
        gains = np.tensordot(list(map(self.weights, grid)), self.gains, 1)
        held = list(range(len(gains[0]))) if len(gains[0]) <= len(loop.actuators) else [row]
        scaled = ((gains[1:] + gains[:-1]) / 2 * loop.gain_scales.T)[:, held]
        slopes = np.linalg.pinv(scaled)[:, :, held.index(row)] * loop.gain_scales[:, row]

        def from_the_operating_point(steps: Array) -> Array:
            sums = np.cumsum(np.vstack([0 * steps[0], steps]), axis=0)
            return np.asarray(sums - sums[np.abs(grid - self.schedule.usual).argmin()])

        inputs = from_the_operating_point(slopes * np.diff(grid)[:, None])
        steps = np.einsum("nij,nj->ni", np.diff(gains, axis=0), (inputs[1:] + inputs[:-1]) / 2)
        self._offsets = from_the_operating_point(-steps)


class ScheduledDynamics:
    """See `Dynamics`. `disturbances` are to be set to their true values before each step."""

    def __init__(self, plant: ScheduledPlant, rest: SteadyState, late: Delays, step: float) -> None:
        loop, direct = plant.loop, replace(late, sensor_lags=0 * late.sensor_lags)
        self._plant, self._rest, self._step = plant, rest.measurements, step
        self._models = [LinearDynamics(instrumented(each, direct), step) for each in plant.plants]
        self._first = rest.actuators - [signal.nominal for signal in loop.actuators]
        self._away = rest.measurements - [signal.nominal for signal in loop.measurements]
        self._sensors, self._changes = SensorLags(late.sensor_lags), 0 * rest.measurements
        self.disturbances: dict[str, float] = {}

    def step(self, inputs: Sequence[float]) -> list[float]:
        """See `Dynamics`."""
        (moves, loads), before = np.split(np.array(inputs), [len(self._first)]), self._changes
        plant, schedule = self._plant, self._plant.schedule
        if plant.row is None:
            now, usual = map(plant.weights, (self.disturbances[schedule.signal], schedule.usual))
            shares = np.outer(now, self._first + moves) - np.outer(usual, self._first)
            self._changes = self._outputs(shares).sum(axis=0)
        elif np.isfinite(value := self._rest[plant.row] + before[plant.row]):
            each = self._outputs([moves] * len(self._models)) + plant.gains @ self._first
            self._changes = plant.weights(value) @ each + plant.offset(value) - self._away
        self._sensors.follow(before + loads, self._changes + loads, self._step)
        return [*(self._changes + loads).tolist(), *self._sensors.readings.tolist()]

    def _outputs(self, moves: Sequence[Array] | Array) -> Array:
        pairs, none = zip(self._models, moves, strict=True), [0.0] * len(self._rest)
        return np.array([model.step([*own, *none])[: len(none)] for model, own in pairs])
