"""A scenario's events as simpy processes. The environment's time counts samples."""

from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import TypeAlias

import simpy

from mimoloop.arrays import significant
from mimoloop.config.loop import Loop, sample_at
from mimoloop.config.tables.scenarios import Scenario, ScenarioEvent
from mimoloop.errors import InputError, suggestion
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant

_Process: TypeAlias = Generator[simpy.Event, None, None]


class Script:
    """Plays the operator's part, the plant's part, or both. It starts a sample ahead of time 0."""

    def __init__(self, loop: Loop, scenario: Scenario) -> None:
        self._loop, self._scenario = loop, scenario
        self._environment = simpy.Environment(initial_time=-1)
        self._setpoints = {signal.name: signal.initial_setpoint for signal in loop.measurements}
        self.refusals: list[str] = []  # commands that the supervisor would not take

    def attach_supervisor(self, supervisor: Supervisor) -> None:
        """Give this supervisor the set points, the modes and the manual outputs."""
        for event in sorted(self._scenario.events, key=lambda event: event.at):
            self._environment.process(self._commands(event, supervisor))

    def attach_plant(self, plant: SimulatedPlant) -> None:
        """Give this plant the loads and the faults."""
        for event in self._scenario.events:
            for name, size in (event.load or {}).items():
                if name not in plant.loads:
                    place = f"scenarios[{self._scenario.name}].events"
                    problem = f"the load {name!r} is neither a signal nor a load of this plant"
                    raise InputError(
                        self._loop.source, place, problem, suggestion(name, plant.loads)
                    )
                self._environment.process(
                    self._lasting(event, partial(_load, plant, name, size), 0)
                )
            for kind in event.actions & {"stuck", "bad", "frozen", "link"}:
                # Between two samples, so that over the wire too it is this sample that meets it.
                fault = partial(_fault, plant, (kind, getattr(event, kind)))
                self._environment.process(self._lasting(event, fault, early=0.5))

    def play_until(self, sample: float) -> None:
        """Let everything happen that is due by then."""
        while self._environment.peek() <= sample + 1e-6:
            self._environment.step()

    def _wait_for(self, sample: float) -> simpy.Event:
        return self._environment.timeout(max(sample - self._environment.now, 0))

    def _lasting(
        self, event: ScenarioEvent, switch: Callable[[int], None], early: float
    ) -> _Process:
        first = sample_at(self._loop, event.at)
        yield self._wait_for(first - early)
        switch(+1)
        if event.duration is not None:
            yield self._wait_for(first + self._samples_of(event) - early)
            switch(-1)

    def _commands(self, event: ScenarioEvent, supervisor: Supervisor) -> _Process:
        first = sample_at(self._loop, event.at)
        yield self._wait_for(first)
        if event.mode is not None:
            switches = {"manual": supervisor.switch_to_manual, "auto": supervisor.switch_to_auto}
            self._command(event, switches.get(event.mode, supervisor.reset))
        self._move_setpoints(event, supervisor, event.step or {}, 1.0)
        if event.output:
            yield self._wait_for(first + 1)  # manual needs one cycle to take over
            for name, value in event.output.items():
                self._command(event, partial(supervisor.set_output, name, value))
        for done in range(self._samples_of(event) if event.ramp else 0):
            yield self._wait_for(first + done + 1)
            self._move_setpoints(event, supervisor, event.ramp or {}, 1 / self._samples_of(event))

    def _samples_of(self, event: ScenarioEvent) -> int:
        end = sample_at(self._loop, event.at + (event.duration or 0.0))
        return max(end - sample_at(self._loop, event.at), 1)

    def _move_setpoints(
        self,
        event: ScenarioEvent,
        supervisor: Supervisor,
        changes: Mapping[str, float],
        share: float,
    ) -> None:
        for name, change in changes.items():
            self._setpoints[name] += share * change
            # Rounding on a long ramp must not carry it past the edge of the valid range.
            value = significant(self._setpoints[name], 13) if share < 1 else self._setpoints[name]
            self._command(event, partial(supervisor.set_setpoint, name, value))

    def _command(self, event: ScenarioEvent, command: Callable[[], None]) -> None:
        try:
            command()
        except InputError as error:
            self.refusals.append(f"the event at {event.at:g} failed: {error.key}: {error.problem}")


def _load(plant: SimulatedPlant, name: str, size: float, sign: int) -> None:
    plant.loads[name] += sign * size


def _fault(plant: SimulatedPlant, fault: tuple[str, str], sign: int) -> None:
    plant.faults[fault] += sign
    if not plant.faults[fault]:
        del plant.faults[fault]
