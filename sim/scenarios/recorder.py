"""Collecting cycles into a trace."""

from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.sim.plants.logic import Logic
from mimoloop.sim.scenarios.trace import Trace


class Recorder:
    """With a simulated PLC it records the truth; without, what the device says."""

    def __init__(
        self, loop: Loop, supervisor: Supervisor, plc: Logic | None, before: Cycle
    ) -> None:
        self._first_commands = np.array([before.value(signal.name) for signal in loop.actuators])
        self._loop, self._supervisor, self._plc = loop, supervisor, plc
        self._regulator = supervisor.engine.regulator
        self._setpoints = self._regulator.setpoints
        self._plant = None if plc is None else plc.plant
        self._alarms: dict[tuple[str, str], float] = {}
        self._given_up: dict[str, tuple[float, float]] = {}
        self._goals = {name: [(-np.inf, value)] for name, value in supervisor.goals.items()}
        self._measurements = [signal.name for signal in loop.measurements]
        self._disturbances = [signal.name for signal in loop.disturbances]
        self._numbers = array("d")  # eight bytes each, however long the run
        self._trip: tuple[float | None, str] = (None, "")

    def add(self, time: float, cycle: Cycle) -> None:
        """Take note of a cycle."""
        seen = cycle.sample.readings
        readings = [seen[name].value for name in self._measurements]
        if self._plant is None:
            truth, commands = readings, [cycle.value(a.name) for a in self._loop.actuators]
        else:
            truth, commands = self._plant.truth, self._plant.commands
        asked = self._setpoints.targets.tolist()  # a run is judged by these, not by their ramps
        self._numbers.fromlist([time, *truth, *readings, *asked, *commands])
        if self._disturbances:
            read = [seen[name].value for name in self._disturbances]
            self._numbers.fromlist(
                (read if self._plant is None else self._plant.disturbances) + read
            )
        if cycle.events:
            for name, value in self._regulator.goals.values.items():
                self._goals[name] += [(time, value)] * (value != self._goals[name][-1][1])
            for alarm in self._supervisor.alarms:
                self._alarms.setdefault((alarm.signal, alarm.kind), time)
        for name in self._regulator.coverage.given_up:
            if cycle.mode is Mode.AUTO:
                self._given_up[name] = self._given_up.get(name, (time,))[0], time
        if self._supervisor.engine.trip is not None and self._trip[0] is None:
            self._trip = (time, self._supervisor.trip_reason)

    def trace(self, scenario: str, case: str, refusals: Sequence[str], overruns: int = 0) -> Trace:
        """What was recorded."""
        widths = [len(self._measurements)] * 3 + [len(self._loop.actuators)]
        ends = np.cumsum([1, *widths, *[len(self._disturbances)] * 2])
        table = np.frombuffer(self._numbers).reshape(-1, ends[-1])
        _, measurements, readings, setpoints, actuators, *disturbances = np.hsplit(table, ends[:-1])
        return Trace(
            loop=self._loop,
            scenario=scenario,
            case=case,
            time=table[:, 0],
            measurements=measurements,
            readings=readings,
            setpoints=setpoints,
            actuators=actuators,
            disturbances=disturbances[0],
            disturbance_readings=disturbances[1],
            first_commands=self._first_commands,
            trip_time=self._trip[0],
            trip_reason=self._trip[1],
            ends_tripped=self._supervisor.mode is Mode.TRIPPED,
            refusals=tuple(refusals),
            notes=tuple(self._notes()),
            alarms=self._alarms,
            given_up=self._given_up,
            overruns=overruns,
            goal_moves=self._goals,
        )

    def _notes(self) -> Iterator[str]:
        if self._plant is not None and not self._plant.at_setpoints:
            yield "the set points are out of reach, so the plant starts at its operating point"
        if self._plant is not None and self._plant.breakdown:
            yield self._plant.breakdown
        if self._plc is not None and self._plc.has_taken_over:
            yield "the heartbeat stopped, so the PLC took the actuators and cleared its permit"
        if self._supervisor.mode is Mode.TRACKING:
            yield "it ends in tracking: the PLC has the actuators, and gives no permit"
