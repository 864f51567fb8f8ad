"""What a tuning method is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.progress import Progress


@dataclass(frozen=True)
class Figure:
    """Something that a method found or chose, with a label for people."""

    label: str
    value: float | str | tuple[float, ...]

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return self.value
        return ", ".join(f"{number:.4g}" for number in np.atleast_1d(self.value))


@dataclass(frozen=True)
class Proposal:
    """Gains that nobody has verified yet, and the limits that they claim in every case."""

    controller: Controller
    limits: Mapping[str, Limit] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    cases: Sequence[OpenLoop] = ()  # those that it was designed for, if they are not the usual ones


@dataclass(frozen=True)
class Method:
    """A way to tune, and which plants it is for."""

    name: str
    propose: Callable[[Loop, Progress], Proposal]
    caution: str  # how to ask it for a more cautious design
    needs_equations: bool = False
    needs_stable_plant: bool = False
    needs_scenarios: bool = False
    needs_enough_actuators: bool = True
    always_sampled: bool = False  # whatever `continuous` says
    max_elements: int = 400  # measurements times actuators

    def lacks_scenarios(self, loop: Loop) -> bool:
        """Whether it tunes to expectations, and the loop has none."""
        return self.needs_scenarios and not any(each.expect.any for each in loop.scenarios)

    def obstacle(self, loop: Loop) -> str | None:
        """Why the method does not apply to the loop; None if it does."""
        plant = loop.require_plant()
        rows, columns = plant.shape
        if self.lacks_scenarios(loop):
            return "needs [[scenarios]] that expect something"
        if self.needs_equations and isinstance(plant, MeasuredPlant):
            return "needs a model, and this plant is a measured frequency response"
        if self.needs_stable_plant and plant.unstable_poles:
            return "needs a plant that settles by itself, and this one integrates or is unstable"
        if self.needs_enough_actuators and rows > columns:
            return f"cannot hold {rows} measurements with {columns} actuator(s)"
        if rows * columns > self.max_elements:
            return f"takes at most {self.max_elements} elements, and this has {rows}×{columns}"
        return None
