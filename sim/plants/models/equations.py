"""A `NonlinearPlant` as a `Model`."""

from collections.abc import Sequence

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.dynamics import Delays, Dynamics
from mimoloop.sim.plants.models.model import Facts, Rest
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant, equations_of, usual_rest


class Equations:
    """In the process that has them."""

    def __init__(self, plant: NonlinearPlant, loop: Loop) -> None:
        self._plant = plant.matched_to(loop)
        self._equations, self.facts = equations_of(self._plant), Facts(dict(plant.loads))
        self._usual: Rest | None = None

    def usual_rest(self) -> Rest:
        """See `Model`, as for all below."""
        self._usual = self._usual or usual_rest(self._plant)
        return self._usual

    def rest_at(self, measurements: Array, loads: Array) -> Rest | None:
        """By Newton's method."""
        return self._equations.rest_at(self.usual_rest(), measurements, loads)

    def dynamics(self, rest: Rest, late: Delays, step: float) -> Dynamics:
        """By LSODA."""
        from mimoloop.sim.plants.models.integration import NonlinearDynamics  # slow to load

        return NonlinearDynamics(self._plant, rest, late, step)

    def linearised(self, rest: Rest, loads: Sequence[str]) -> Plant:
        """By central differences."""
        plant = self._plant
        names, wanted = [*plant.actuators, *plant.loads], [*plant.actuators, *loads]
        delays = np.array([plant.input_delay.get(name, 0.0) for name in wanted])
        return self._equations.linearised(rest, list(map(names.index, wanted)), delays)
