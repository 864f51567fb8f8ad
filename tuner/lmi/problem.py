"""Problem (1) for a loop: its limits, its defaults, and whether it can be solved at all."""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.controller import Controller
from mimoloop.errors import InputError
from mimoloop.law import term_responses
from mimoloop.loop import Loop
from mimoloop.tuner.closed_loop import OpenLoop
from mimoloop.tuner.conditioning import Conditioning, conditioning
from mimoloop.tuner.method import from_scaled

MAX_ELEMENTS = 100  # measurements times actuators; the conic solves grow steeply with it


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything is scaled. Gains are one array: Kp, Ki and, for a PID, Kd along its first axis."""

    open_loop: OpenLoop
    steady_gain: Array
    limits: dict[str, float]
    terms: int
    filter_time: float

    def responses(self, frequencies: Array) -> tuple[ComplexArray, ComplexArray]:
        """The plant's response, and what multiplies each gain matrix, at each frequency."""
        s = 1j * frequencies
        sample_time = None if self.open_loop.continuous else self.open_loop.loop.sample_time
        terms = term_responses(s, self.filter_time, sample_time)
        return self.open_loop.response(s), terms[:, : self.terms]

    def controller(self, gains: Array) -> Controller:
        """The gains in engineering units."""
        kd = gains[2] if self.terms == 3 else np.zeros_like(gains[0])
        return from_scaled(self.open_loop.loop, gains[0], gains[1], kd, self.filter_time)


def pose(loop: Loop) -> Problem:
    """The loop's problem. Raises `InputError` where the method cannot apply."""
    plant, settings = loop.require_plant(), loop.tune.lmi
    rows, columns = plant.shape
    if rows > columns:
        problem = f"lmi cannot hold {rows} measurements with {columns} actuator(s)"
        raise InputError(
            loop.source, "actuators", problem, "Drop a measurement, or add an actuator."
        )
    if rows * columns > MAX_ELEMENTS:
        problem = f"lmi takes at most {MAX_ELEMENTS} elements, and this has {rows}×{columns}"
        raise InputError(loop.source, "plant", problem, "Split it into loops that interact little.")
    if (steady := conditioning(loop)) is None:
        problem = "lmi needs a plant that settles by itself, and this one integrates or is unstable"
        remedy = "Check the signs in the model, or type a controller and verify it with `analyze`."
        raise InputError(loop.source, "plant", problem, remedy)

    return Problem(
        open_loop=OpenLoop(loop, plant, loop.tune.continuous),
        steady_gain=steady.steady_gain * loop.gain_scales.T,
        limits={"S": settings.s_max, "T": settings.t_max, "Q": effort_limit(loop, steady)},
        terms=3 if settings.derivative else 2,
        filter_time=(settings.filter_time or _filter_time(loop)) if settings.derivative else 0.0,
    )


def effort_limit(loop: Loop, steady: Conditioning) -> float:
    """q_max or its default. Refuses one that no controller can meet."""
    least_effort = 1 / float(steady.singular_values[-1])  # Q(0) inverts the plant: section 3.1
    q_max = loop.tune.lmi.q_max or 3 * least_effort
    if q_max <= least_effort:
        problem = (
            f"no controller can stay below {q_max:g}, since holding the set points takes a gain "
            f"of {least_effort:.4g} already"
        )
        remedy = f"Raise it; the default is {3 * least_effort:.4g}."
        raise InputError(loop.source, "tune.lmi.q_max", problem, remedy)
    return q_max


def _filter_time(loop: Loop) -> float:
    """A modest part of the quickest loop's response time, and no less than one sample.

    Each measurement is judged by its strongest element: a third of the dead time, plus a
    thirtieth of the lag, which is read off where the gain has fallen by 3 dB.
    """
    plant = loop.scaled(loop.require_plant())
    times = np.geomspace(100 * max(plant.slowest_time, loop.sample_time), loop.sample_time, 200)
    gains = np.abs(plant.response(1j / times.astype(complex)))
    candidates = []
    for row, column in enumerate(gains[0].argmax(axis=1)):
        fallen = gains[:, row, column] < gains[0, row, column] / np.sqrt(2)
        candidates.append(plant.delays[row, column] / 3 + times[fallen].max(initial=0.0) / 30)
    return max(float(f"{min(candidates):.2g}"), loop.sample_time)
