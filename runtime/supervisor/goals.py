"""The limits and the targets in force: from the loop file, an operator or a PLC's tag."""

from collections.abc import Collection, Mapping

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.goals import as_arrays
from mimoloop.config.loop import Loop
from mimoloop.control.loop_data import Goals
from mimoloop.errors import InputError
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.signals import Signals


class GoalsInForce:
    """`values` go by the goals' names."""

    def __init__(self, loop: Loop, alarms: Alarms) -> None:
        self._loop, self._alarms, self._arrays = loop, alarms, loop.initial_goals
        self.values = {name: goal.value for name, goal in loop.goals.items()}
        self.tags: dict[str, list[str]] = {}  # the goals that have one, for each signal
        for name, goal in loop.goals.items():
            if goal.tag is not None:
                self.tags.setdefault(goal.signal.name, []).append(name)

    def set(self, name: str, value: float) -> str:
        """Take an operator's value, and say so in words; or refuse it."""
        if (goal := self._loop.goals.get(name)) is None:
            remedy = "Give it in the loop file, and tune again."
            raise InputError("command", name, "the loop has no such limit or target", remedy)
        if goal.tag is not None:
            remedy = f"Change it in the PLC, at {goal.tag}."
            raise InputError("command", name, "comes from a tag", remedy)
        before = self.values[name]
        if problem := goal.refuses(value) or self.put_in_force({name: value}):
            raise InputError("command", name, problem, "Give another value.")
        return f"{goal} from {before:g} to {value:g}"

    def put_in_force(self, changes: Mapping[str, float]) -> str:
        """Values that are each allowed; or say why they cannot stand together."""
        values, loop = self.values | dict(changes), self._loop
        arrays = as_arrays(values, loop.measurements, loop.actuators)
        for signal, low, high in zip(loop.measurements, arrays.low, arrays.high, strict=True):
            if not low < high:
                return f"the low limit of {signal.name}, {low:g}, would not be below {high:g}"
        self.values, self._arrays = values, arrays
        return ""

    def follow_tags(self, signals: Signals) -> None:
        """While one is not in use, or would cross the other limit, its goal stays as it is."""
        for signal, names in self.tags.items():
            read = {n: signals.sample.readings[n].value for n in names if n not in signals.out}
            changes = {name: value for name, value in read.items() if value != self.values[name]}
            problem = self.put_in_force(changes) if changes else ""
            text = problem and f"{problem}, so its limits stay as they were"
            self._alarms.set(signal, "crossed limits", text)

    def for_the_law(self, unprotected: Collection[str], measured: Array) -> tuple[Goals, Array]:
        """Without the limits of these measurements, and then without any target.

        Their readings are not used, so any number stands in for those that have failed.
        """
        if not unprotected:
            return self._arrays, measured
        loop, ends = self._loop, (Suffix.LOW, Suffix.HIGH)
        kept = (
            s.name + end for s in loop.measurements if s.name not in unprotected for end in ends
        )
        values = {name: self.values[name] for name in kept if name in self.values}
        unused = [signal.name in unprotected for signal in loop.measurements] & np.isnan(measured)
        return as_arrays(values, loop.measurements, loop.actuators), np.where(unused, 0.0, measured)
