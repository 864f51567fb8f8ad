"""Goals: the limits of measurements and the targets of actuators. An operator may move them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.tags import Tag
from mimoloop.control.loop_data import Goals
from mimoloop.roles import Suffix

AT_LIMIT = 0.01  # of its scale: a measurement that is no further beyond a limit counts as on it


class Goal(NamedTuple):
    """One of them, with the loop file's `value`. `key` is the place of its tag in that file."""

    signal: Measurement | Actuator
    suffix: Suffix
    value: float
    allowed: tuple[float, float]
    tag: Tag | None
    key: tuple[str | int, ...]

    def __str__(self) -> str:
        kind = "target" if self.suffix is Suffix.TARGET else f"{self.suffix[1:]} limit"
        return f"{kind} of {self.signal.name}"

    @property
    def name(self) -> str:
        """In samples and in files, such as "pressure.high"."""
        return self.signal.name + self.suffix

    def refuses(self, value: float) -> str:
        """Why it cannot have this value; empty if it can."""
        lowest, highest = self.allowed
        if lowest <= value <= highest:
            return ""
        return (
            f"{value:g} is outside the range that the loop file allows, {lowest:g} to {highest:g}"
        )


def goals_of(measurements: Sequence[Measurement], actuators: Sequence[Actuator]) -> Iterator[Goal]:
    """The limits, and then the targets."""
    for n, signal in enumerate(measurements):
        for suffix in (Suffix.LOW, Suffix.HIGH):
            if (value := getattr(signal.limits, side := suffix[1:], None)) is not None:
                tag, key = getattr(signal.limits, f"{side}_tag"), ("limits", f"{side}_tag")
                allowed = signal.allowed_limits
                yield Goal(signal, suffix, value, allowed, tag, ("measurements", n, *key))
    for n, actuator in enumerate(actuators):
        if (target := actuator.initial_target) is not None:
            tag, allowed = actuator.target_tag, actuator.allowed_targets
            yield Goal(
                actuator, Suffix.TARGET, target, allowed, tag, ("actuators", n, "target_tag")
            )


def as_arrays(
    values: Mapping[str, float], measurements: Sequence[Measurement], actuators: Sequence[Actuator]
) -> Goals:
    """These values, which go by the goals' names, as the law takes them."""
    return Goals(
        np.array([values.get(signal.name + Suffix.LOW, -math.inf) for signal in measurements]),
        np.array([values.get(signal.name + Suffix.HIGH, math.inf) for signal in measurements]),
        np.array([values.get(signal.name + Suffix.TARGET, math.nan) for signal in actuators]),
    )
