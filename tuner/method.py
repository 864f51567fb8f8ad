"""What a tuning method is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array
from mimoloop.controller import Controller
from mimoloop.loop import Loop

Progress: TypeAlias = Callable[[str], None]


@dataclass(frozen=True)
class Proposal:
    """Gains that nobody has verified yet, and the limits on S, T and Q that the method claims."""

    controller: Controller
    limits: Mapping[str, float]
    iterations: int


Method: TypeAlias = Callable[[Loop, Progress], Proposal]


def from_scaled(loop: Loop, kp: Array, ki: Array, kd: Array, filter_time: float) -> Controller:
    """A controller in engineering units, from gains between the scaled signals."""
    to_units = loop.gain_scales
    return Controller(
        measurements=tuple(signal.name for signal in loop.measurements),
        actuators=tuple(signal.name for signal in loop.actuators),
        time_unit=loop.time_unit,
        sample_time=loop.sample_time,
        kp=kp * to_units,
        ki=ki * to_units,
        kd=kd * to_units,
        kp_feedback=np.zeros_like(kp),
        filter_time=filter_time,
        units={signal.name: signal.unit for signal in loop.signals},
    )
