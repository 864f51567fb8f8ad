"""Reading FILE.py:NAME. Only the model's own process does that."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.simulation import ModelFile
from mimoloop.errors import InputError, suggestion
from mimoloop.files import read_text
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant, equations_of


def read_plant(loop: Loop, file: ModelFile) -> NonlinearPlant:
    """Run the file in its own folder. NAME is a plant, or a function of the `parameters`."""
    source, text, parameters = str(file.path), read_text(file.path), loop.simulation.parameters
    module = sys.modules["mimoloop_model"] = ModuleType("mimoloop_model")
    module.__file__ = source
    os.chdir(file.path.parent)
    sys.path.append(str(file.path.parent))
    exec(compile(text, source, "exec"), vars(module))

    remedy = "Name a `mimoloop.sim.NonlinearPlant`, or a function that returns one."
    if file.name not in vars(module):
        plants = [name for name, each in vars(module).items() if isinstance(each, NonlinearPlant)]
        remedy = suggestion(file.name, plants) if plants else remedy
        raise InputError(source, file.name, "is not defined", remedy)
    found = vars(module)[file.name]
    if parameters and not callable(found):
        remedy = f"Make {file.name} a function that takes them, and returns the plant."
        raise InputError(loop.source, "simulation.parameters", "cannot be passed on", remedy)
    found = found(**parameters) if callable(found) else found
    if not isinstance(found, NonlinearPlant):
        raise InputError(source, file.name, f"gives a {type(found).__name__}", remedy)
    return found


def require_one_answer(plant: NonlinearPlant, source: str) -> None:
    """Noise would make nonsense of its derivatives."""
    equations = equations_of(plant)
    point = np.array(plant.state, dtype=float), plant.inputs, plant.usual_loads
    for key, function in (("derivative", equations.slopes), ("measure", equations.outputs)):
        if not np.array_equal(function(*point), function(*point), equal_nan=True):
            remedy = "Keep it free of noise and of memory; [simulation] can add `noise`."
            raise InputError(source, key, "gives two answers for the same arguments", remedy)


def noting_errors(
    plant: NonlinearPlant, errors: list[BaseException], progress: Callable[[], None]
) -> NonlinearPlant:
    """`NonlinearPlant.slopes` turns some errors into NaN. This keeps the first, for a message."""

    def derivative(state: Array, inputs: Array, loads: Array) -> ArrayLike:
        progress()
        try:
            return plant.derivative(state, inputs, loads)
        except (ArithmeticError, ValueError) as error:
            errors[:] = errors or [error]
            raise

    return replace(plant, derivative=derivative)
