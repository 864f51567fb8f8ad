"""The plant as a simpy process, behind the device interface."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import simpy

from mimoloop.arrays import Array
from mimoloop.device import Reading, Sample
from mimoloop.errors import InputError
from mimoloop.loop import Loop
from mimoloop.plant import Plant
from mimoloop.sim.dynamics import LinearDynamics


@dataclass(frozen=True, eq=False)
class Rest:
    """A steady state, in engineering units."""

    measurements: Array
    actuators: Array

    @classmethod
    def at_operating_point(cls, loop: Loop) -> Self:
        """Every signal at its nominal value."""
        for actuator in loop.actuators:
            if not actuator.admits(actuator.nominal):
                problem = "is missing, and its default of 0 is outside the actuator's limits"
                place = f"actuators[{actuator.name}].nominal"
                raise InputError(loop.source, place, problem, "Give the operating point.")
        return cls(
            np.array([signal.nominal for signal in loop.measurements]),
            np.array([signal.nominal for signal in loop.actuators]),
        )

    @classmethod
    def at_setpoints(cls, loop: Loop, plant: Plant) -> Self | None:
        """The state at the loop's set points, or None if the actuators cannot hold it."""
        nominal = cls.at_operating_point(loop)
        setpoints = np.array([signal.initial_setpoint for signal in loop.measurements])
        change = (setpoints - nominal.measurements) / loop.measurement_scales
        # Just above zero frequency, so that a plant with integrators has a gain too.
        s = np.array([1e-9 / max(plant.slowest_time, loop.sample_time) + 0j])
        gain = loop.scaled(plant).response(s)[0].real
        move = np.linalg.pinv(gain) @ change
        actuators = nominal.actuators + move * loop.actuator_scales
        lowest, highest = loop.actuator_limits
        within = np.all((lowest <= actuators) & (actuators <= highest))
        reached = np.allclose(gain @ move, change, atol=1e-5 * np.abs(change).max())
        return cls(setpoints, actuators) if within and reached else None


class SimulatedPlant:
    """A `Device` whose calls return at once. One unit of the environment's time is one `step`.

    The plant moves first at each instant, provided that it is made before the other processes.
    """

    def __init__(
        self, environment: simpy.Environment, loop: Loop, plant: Plant, step: float, rest: Rest
    ) -> None:
        self._dynamics, self._rest = LinearDynamics(plant, step), rest
        self._names = [signal.name for signal in loop.signals]
        lowest, highest = loop.actuator_limits
        self._travel = {a.name: (j, lowest[j], highest[j]) for j, a in enumerate(loop.actuators)}
        self._measurements, self._actuators = rest.measurements, rest.actuators.copy()
        environment.process(self._evolve(environment))

    def _evolve(self, environment: simpy.Environment) -> Generator[simpy.Event, None, None]:
        while True:
            yield environment.timeout(1)
            change = self._dynamics.step(self._actuators - self._rest.actuators)
            self._measurements = self._rest.measurements + change

    async def read(self) -> Sample:
        """Every signal, now."""
        values = map(Reading, self._measurements.tolist() + self._actuators.tolist())
        return Sample(dict(zip(self._names, values, strict=True)))

    async def write(self, outputs: Mapping[str, float]) -> None:
        """Move the actuators, now, as far as their travel allows."""
        for name, value in outputs.items():
            column, lowest, highest = self._travel[name]
            self._actuators[column] = min(max(value, lowest), highest)

    write_in_order = write

    async def close(self) -> None:
        """There is no connection to release."""
