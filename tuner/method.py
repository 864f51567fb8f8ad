"""What a tuning method is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.controller import GAINS, Controller
from mimoloop.law import term_responses
from mimoloop.loop import Loop
from mimoloop.measured_plant import MeasuredPlant
from mimoloop.tuner.limit import Limit
from mimoloop.tuner.open_loop import OpenLoop

Progress: TypeAlias = Callable[[str], None]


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


@dataclass(frozen=True, eq=False)
class Form:
    """Which matrices a method tunes. Its gains are scaled, and stacked in the order of `names`."""

    loop: Loop
    names: tuple[str, ...] = ("kp", "ki")
    filter_time: float = 0.0
    roll_off: bool = False

    def stack(self, **matrices: Array) -> Array:
        """Gains from matrices by name. One not given is zero, and one not tuned is dropped."""
        zeros = np.zeros(self.loop.gain_scales.shape)
        return np.array([matrices.get(name, zeros) for name in self.names])

    def controller(self, gains: Array) -> Controller:
        """The gains in engineering units."""
        loop = self.loop
        given = dict(zip(self.names, gains * loop.gain_scales, strict=True))
        kp, ki, kd, kp_feedback = (given.get(name, np.zeros(gains.shape[1:])) for name in GAINS)
        return Controller(
            measurements=tuple(signal.name for signal in loop.measurements),
            actuators=tuple(signal.name for signal in loop.actuators),
            time_unit=loop.time_unit,
            sample_time=loop.sample_time,
            kp=kp,
            ki=ki,
            kd=kd,
            kp_feedback=kp_feedback,
            filter_time=self.filter_time,
            roll_off=self.roll_off,
            units={signal.name: signal.unit for signal in loop.signals},
        )

    def terms(self, frequencies: Array, continuous: bool) -> ComplexArray:
        """What multiplies each matrix in the feedback, with shape (frequencies, matrices)."""
        return self.terms_at(1j * frequencies, continuous)

    def terms_at(self, s: ComplexArray, continuous: bool) -> ComplexArray:
        """The same, anywhere in the plane."""
        terms = term_responses(self.controller(self.stack()), s, continuous)
        return terms[:, [GAINS.index(name) for name in self.names]]
