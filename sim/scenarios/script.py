"""A scenario's events as simpy processes. The environment's time counts samples."""

import math
from collections.abc import Callable, Generator, Mapping
from functools import partial
from itertools import count
from typing import TypeAlias, TypeVar

import simpy

from mimoloop.arrays import significant
from mimoloop.config.loop import Loop, failing_with, sample_at
from mimoloop.config.tables.scenarios import Scenario, ScenarioEvent
from mimoloop.errors import InputError, suggestion
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.watchdog import Watchdog

_T = TypeVar("_T")
_Process: TypeAlias = Generator[simpy.Event, None, None]

# A fault begins and ends between two samples, so that over the wire too the later one meets it.
_EARLY = 0.5


class Script:
    """Plays the parts of the operator, the plant and the PLC. It starts a sample before time 0."""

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
                    raise self._unknown_load(name, plant)
                self._environment.process(
                    self._lasting(event, partial(_load, plant, name, size), 0)
                )
            for kind in event.actions & {"stuck", "bad", "frozen", "link"}:
                fault = partial(self._fault, plant, kind, getattr(event, kind))
                self._environment.process(self._lasting(event, fault, _EARLY))
            readbacks = {
                name + Suffix.READBACK: value if isinstance(value, float) else math.nan
                for name, value in (event.readback or {}).items()
            }
            for pin in (readbacks | (event.override or {})).items():
                self._environment.process(self._lasting(event, partial(_pin, plant, pin), _EARLY))
            for name, setpoint in event.in_local.items():
                local = _to_local(plant, name, setpoint)
                self._environment.process(self._lasting(event, local, _EARLY))
            for name, ends in (event.reach or {}).items():
                reach = partial(_among, plant.slaves[name].reach, ends)
                self._environment.process(self._lasting(event, reach, _EARLY))
            if event.flicker is not None:
                fault = partial(self._fault, plant, "bad", event.flicker)
                self._environment.process(self._flickering(event, fault))

    def attach_watchdog(self, watchdog: Watchdog) -> None:
        """Give and withdraw this permit. Who resets a trip has just set it again, if need be."""
        for event in self._scenario.events:
            if event.permit is not None:
                switch = partial(_permit, watchdog, event.permit == "given")
                self._environment.process(self._lasting(event, switch, _EARLY))
            if event.mode == "reset":
                self._environment.process(self._permit_again(event, watchdog))

    def play_until(self, sample: float) -> float:
        """Let everything happen that is due by then, and tell when the next thing is."""
        while self._environment.peek() <= sample + 1e-6:
            self._environment.step()
        return self._environment.peek() - 1e-6

    def _unknown_load(self, name: str, plant: SimulatedPlant) -> InputError:
        problem = f"the load {name!r} is neither a signal nor a load of this plant"
        remedy = suggestion(name, plant.loads)
        if any(signal.name == name for signal in self._loop.disturbances):
            problem = f"nothing says what the disturbance {name!r} does to the plant"
            remedy = "Add a [disturbance_model] table, by hand or with `mimoloop identify`."
        place = f"scenarios[{self._scenario.name}].events"
        return InputError(self._loop.source, place, problem, remedy)

    def _fault(self, plant: SimulatedPlant, kind: str, name: str, sign: int) -> None:
        """A sensor takes its group along."""
        for each in failing_with(self._loop, name):
            plant.faults[kind, each] += sign
            if not plant.faults[kind, each]:
                del plant.faults[kind, each]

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

    def _flickering(self, event: ScenarioEvent, switch: Callable[[int], None]) -> _Process:
        first = sample_at(self._loop, event.at)
        end = math.inf if event.duration is None else first + self._samples_of(event)
        for start in count(first, event.good_every):
            if start >= end:
                break
            yield self._wait_for(start - _EARLY)
            switch(+1)
            yield self._wait_for(min(start + event.good_every - 1, end) - _EARLY)
            switch(-1)

    def _permit_again(self, event: ScenarioEvent, watchdog: Watchdog) -> _Process:
        yield self._wait_for(sample_at(self._loop, event.at) - 1 - _EARLY)
        watchdog.permit |= watchdog.timed_out

    def _commands(self, event: ScenarioEvent, supervisor: Supervisor) -> _Process:
        first = sample_at(self._loop, event.at)
        yield self._wait_for(first)
        if event.mode is not None:
            switches = {"manual": supervisor.switch_to_manual, "auto": supervisor.switch_to_auto}
            self._command(event, switches.get(event.mode, supervisor.reset))
        if event.manual is not None:
            self._command(event, partial(supervisor.switch_to_manual, event.manual))
        self._move_setpoints(event, supervisor, event.step or {}, 1.0)
        for name, sides in (event.limit or {}).items():
            for side, value in sides.items():
                self._command(event, partial(supervisor.set_limit, name, side, value))
        for name, value in (event.target or {}).items():
            self._command(event, partial(supervisor.set_target, name, value))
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
            if (n := supervisor.engine.regulator.setpoints.tracking.get(name)) is not None:
                self._setpoints[name] = float(supervisor.setpoints[n])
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


def _among(present: list[_T], entry: _T, sign: int) -> None:
    (present.append if sign > 0 else present.remove)(entry)


def _pin(plant: SimulatedPlant, pin: tuple[str, float], sign: int) -> None:
    _among(plant.pinned, pin, sign)
    plant.command({})


def _to_local(plant: SimulatedPlant, name: str, setpoint: float | None) -> Callable[[int], None]:
    def switch(sign: int) -> None:
        nonlocal setpoint
        setpoint = plant.working_setpoint(name) if setpoint is None else setpoint
        _among(plant.slaves[name].local, setpoint, sign)

    return switch


def _permit(watchdog: Watchdog, given: bool, sign: int) -> None:
    watchdog.permit = given or sign < 0
