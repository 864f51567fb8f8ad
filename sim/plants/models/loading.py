"""The nonlinear model of a loop."""

from mimoloop.config.loop import Loop
from mimoloop.sim.plants.models.column_a import column_a
from mimoloop.sim.plants.models.equations import Equations
from mimoloop.sim.plants.models.model import Model
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.plants.models.process import model_process


def model_of(loop: Loop, given: NonlinearPlant | None = None) -> Model | None:
    """The one that is given, or else the one that [simulation] names. This runs a user's code."""
    if given is not None:
        return Equations(given, loop)
    if loop.model_file is not None:
        return model_process(loop, loop.model_file)
    return None if loop.simulation.model is None else Equations(column_a(), loop)
