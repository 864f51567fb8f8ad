"""The set points of a test in closed loop. Each is a trial, which the supervisor ends by itself."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mimoloop.config.tables.measurements import Measurement
from mimoloop.errors import InputError
from mimoloop.runtime.steptest.plan import StepPlan, narrowed
from mimoloop.time_units import SECONDS

_SPARE_SECONDS, _SPARE_SAMPLES = 3.0, 3  # for which a step outlasts its stage, if no next one comes


class Step(NamedTuple):
    """The arguments of `Supervisor.set_setpoint`."""

    name: str
    value: float
    duration: float


class SetpointSteps:
    """`start` are the operator's set points, with any value for a measurement that has none.

    A step is cut short at `setpoint_limits`, and at its measurement's limits among the `goals`.
    """

    def __init__(self, plan: StepPlan, start: Sequence[float], goals: Mapping[str, float]) -> None:
        self._plan, self._loop = plan, plan.loop
        signals = zip(plan.loop.measurements, start, strict=True)
        self._start = [(signal, setpoint) for signal, setpoint in signals if signal.has_setpoint]
        self._stage = plan.stages[0]
        for signal in (each for each in self._loop.measurements if each.setpoint_tag):
            place, problem = f"measurements[{signal.name}].setpoint_tag", "leaves it to the PLC"
            remedy = "Step each set point there, and identify from `mimoloop export`."
            raise InputError(self._loop.source, place, problem, remedy)
        for signal, setpoint in self._start:
            (lowest, highest), size = plan.ranges[signal.name], plan.sizes[signal.name]
            low, high = (_within(signal, setpoint, way * size, goals) for way in (-1, 1))
            if not lowest < low <= high < highest:
                problem = f"{setpoint:g} ± {size:g} leaves its range of {lowest:g} to {highest:g}"
                place, remedy = f"steptest.setpoint_size.{signal.name}", "Give a smaller step."
                raise InputError(self._loop.source, place, problem, remedy)

    def due(self, sample: int, goals: Mapping[str, float]) -> Iterator[Step]:
        """What to command, so that this sample has the set points of the plan."""
        loop, before, self._stage = self._loop, self._stage, self._plan.stage_at(sample)
        if self._stage is before:
            return
        spare = max(_SPARE_SECONDS / SECONDS[loop.time_unit], _SPARE_SAMPLES * loop.sample_time)
        duration = (self._stage.end - sample) * loop.sample_time + spare
        each = zip(self._start, before.changes, self._stage.changes, strict=True)
        for (signal, start), old, new in each:
            if new:
                yield Step(signal.name, _within(signal, start, new, goals), duration)
            elif old:
                yield Step(signal.name, start, 0.0)

    def back(self, but: Collection[str]) -> list[Step]:
        """What ends the trials at once."""
        each = zip(self._start, self._stage.changes, strict=True)
        return [Step(s.name, start, 0.0) for (s, start), step in each if step and s.name not in but]


def not_obeying(alarms: Iterable[tuple[str, str]]) -> list[str]:
    """The actuators that something else holds or keeps moving, by each alarm's signal and kind."""
    return [signal for signal, kind in alarms if kind in ("not following", "overwritten")]


def unable(slaves: Iterable[tuple[str, bool, Sequence[str]]]) -> str:
    """Why a test must end. Each is an actuator, whether its slave is in local, and its limits."""
    for name, local, limited in slaves:
        if local or limited:
            return f"the slave of {name} is {'out of cascade' if local else 'limited'}"
    return ""


def beyond_the_law(alarms: Iterable[tuple[str, str]]) -> str:
    """Why the test must end, if auto cannot keep a measurement within its limits."""
    unkept = (signal for signal, kind in alarms if kind in ("limit not held", "unprotected"))
    return next((f"auto cannot keep {signal} within its limits" for signal in unkept), "")


def obstacle(out: str | None, unruly: Sequence[str]) -> str:
    """Why the test must end; empty if it need not. `out` is a signal that the law has not."""
    if unruly:
        return f"{unruly[0]} does not follow, or something else moves it"
    return f"the loop is without {out}" if out else ""


def _within(signal: Measurement, start: float, step: float, goals: Mapping[str, float]) -> float:
    """A set point that is beyond a limit already goes no further."""
    ends = signal.setpoint_limits or (-math.inf, math.inf)
    lowest, highest = narrowed(ends, signal.name, goals)
    return min(max(start + step, min(lowest, start)), max(highest, start))
