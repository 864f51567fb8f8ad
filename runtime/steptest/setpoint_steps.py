"""The set points of a test in closed loop. Each is a trial, which the supervisor ends by itself."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mimoloop.errors import InputError
from mimoloop.runtime.steptest.plan import StepPlan
from mimoloop.time_units import SECONDS

_SPARE_SECONDS, _SPARE_SAMPLES = 3.0, 3  # for which a step outlasts its stage, if no next one comes


class Step(NamedTuple):
    """The arguments of `Supervisor.set_setpoint`."""

    name: str
    value: float
    duration: float


class SetpointSteps:
    """`start` are the operator's set points. A step that would pass a limit is cut short."""

    def __init__(self, plan: StepPlan, start: Sequence[float]) -> None:
        self._plan, self._loop, self._start = plan, plan.loop, list(start)
        self._stage = plan.stages[0]
        for signal in (each for each in self._loop.measurements if each.setpoint_tag):
            place, problem = f"measurements[{signal.name}].setpoint_tag", "leaves it to the PLC"
            remedy = "Step each set point there, and identify from `mimoloop export`."
            raise InputError(self._loop.source, place, problem, remedy)

    def due(self, sample: int) -> Iterator[Step]:
        """What to command, so that this sample has the set points of the plan."""
        loop, before, self._stage = self._loop, self._stage, self._plan.stage_at(sample)
        if self._stage is before:
            return
        spare = max(_SPARE_SECONDS / SECONDS[loop.time_unit], _SPARE_SAMPLES * loop.sample_time)
        duration = (self._stage.end - sample) * loop.sample_time + spare
        each = zip(loop.measurements, self._start, before.changes, self._stage.changes, strict=True)
        for signal, start, old, new in each:
            lowest, highest = signal.setpoint_limits or signal.valid or (start + new,) * 2
            if new:
                yield Step(signal.name, min(max(start + new, lowest), highest), duration)
            elif old:
                yield Step(signal.name, start, 0.0)

    def back(self) -> list[Step]:
        """What ends each trial at once. It cannot undo what an operator has given meanwhile."""
        each = zip(self._loop.measurements, self._start, self._stage.changes, strict=True)
        return [Step(signal.name, start, 0.0) for signal, start, change in each if change]

    def obstacle(self, setpoints: Sequence[float], out: str | None, stuck: Sequence[str]) -> str:
        """Why the test must end; empty if it need not. `out` is a signal that the law has not."""
        for signal, start, now in zip(self._loop.measurements, self._start, setpoints, strict=True):
            if now != start:
                return f"an operator moved the set point of {signal.name}, which stays there"
        if stuck:
            return f"{stuck[0]} does not follow"
        return f"the loop is without {out}" if out else ""
