"""The simulated plant behind the device interface, with its instruments' faults and flaws.

command ▶ PLC scan ▶ slave ▶ quantisation ▶ stiction ▶ gain error ▶ + load ▶ valve lag, dead time
▶ plant ▶ + load ▶ true measurement ▶ sensor lag ▶ noise ▶ quantisation ▶ PLC scan ▶ hold ▶ reading

An actuator's read-back is taken after the stiction. A disturbance is read as a measurement is.
"""

import math
from collections import Counter
from collections.abc import Mapping
from operator import add

import numpy as np

from mimoloop.config.loop import Case, Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.device import Quality, Reading, Sample, good_readings, unanswered
from mimoloop.errors import DeviceError
from mimoloop.roles import Suffix
from mimoloop.sim.plants.analyser import SimulatedAnalyser
from mimoloop.sim.plants.disturbances import SimulatedDisturbances
from mimoloop.sim.plants.initial_state import initial_state
from mimoloop.sim.plants.models.linearising import with_local_models
from mimoloop.sim.plants.models.loading import model_of
from mimoloop.sim.plants.models.model import BreakdownError
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant
from mimoloop.sim.plants.scheduled import ScheduledDynamics
from mimoloop.sim.plants.slave import SimulatedSlave

LINK = ("link", "lost")

_NO_LINK = "the link to the simulated plant is lost"


class SimulatedPlant:
    """A `Device` whose calls return at once. Its time moves by one `step` at each `advance`.

    `faults` counts the faults that are present, by kind and name, such as ("stuck", "fuel").
    `pinned` has the actuators and the read-backs that are held at a value. The last one counts.
    `breakdown` says why a model from a file has stopped giving values, once it has.
    """

    def __init__(
        self,
        loop: Loop,
        case: Case,
        step: float,
        model: NonlinearPlant | None = None,
        at_setpoints: bool = True,
    ) -> None:
        nonlinear = model_of(loop, model)
        settings, begin = loop.simulation, initial_state(loop, case, nonlinear, at_setpoints)
        self._measurements = [signal.name for signal in loop.measurements]
        limits = np.transpose(loop.actuator_limits).tolist()
        self._travel = {
            signal.name: each for signal, each in zip(loop.actuators, limits, strict=True)
        }
        self._dynamics, self._rest = begin.dynamics(step), 2 * begin.measurements.tolist()
        self._signals = [*self._measurements, *self._travel]
        self._commands = dict(zip(self._travel, begin.commands.tolist(), strict=True))
        self._positions = dict(self._commands)
        self._valves = [
            (
                column,
                name,
                first,
                gain,
                settings.quantisation.get(name, 0.0),
                settings.stiction.get(name, 0.0),
            )
            for column, ((name, first), gain) in enumerate(
                zip(self._commands.items(), begin.gains.tolist(), strict=True)
            )
        ]
        self._read_back = [signal.name for signal in loop.actuators if signal.readback]
        self.slaves = {
            a.name: SimulatedSlave(a.name, a.cascade) for a in loop.actuators if a.cascade
        }
        self._analysers = {
            n: SimulatedAnalyser(s, s.update_every / step, bool(settings.quantisation.get(s.name)))
            for n, s in enumerate(loop.measurements)
            if s.update_every
        }
        self._counted = {
            s.name + Suffix.NEW_VALUE: n for n, s in enumerate(loop.measurements) if s.new_value
        }
        self._statuses = {
            signal.name: 1.0 if signal.status_good is None else signal.status_good
            for signal in loop.sensors
            if signal.status
        }
        self._stamps = {signal.name: 0.0 for signal in loop.sensors if signal.stale_after}
        self._noise = by_signal(settings.noise, loop.measurements)
        self._quanta = by_signal(settings.quantisation, loop.measurements).tolist()
        self._quantisation = settings.quantisation
        self._flawed = self._noise.any() or any(self._quanta)
        self._random = np.random.default_rng([settings.seed, case.draw, 1])
        self._steps_per_scan = max(settings.scan_time / step, 1.0)
        self._steps, self._scanning, self._link_was_lost = 0, True, False

        self.at_setpoints = begin.at_setpoints
        self.loads = dict.fromkeys([*self._travel, *self._measurements, *begin.loads], 0.0)
        self._inputs = len(self.loads)  # of the dynamics
        self._disturbances: SimulatedDisturbances | None = None
        if loop.disturbances:
            usual = nonlinear.facts.loads if nonlinear else {}
            known = with_local_models(loop, model) if usual and not begin.loads else loop
            self._disturbances = SimulatedDisturbances(known, case, step, usual, begin.loads)
            self.loads |= dict.fromkeys(self._disturbances.modelled, 0.0)
        self._disturbance_readings: dict[str, Reading] = {}
        self.faults: Counter[tuple[str, str]] = Counter()
        self.breakdown = ""
        self.pinned: list[tuple[str, float]] = []
        self.truth: list[float] = begin.measurements.tolist()  # as the measurements really are
        self._readings = self._as_read(self.truth)
        self._scan_disturbances()

    def advance(self) -> None:
        """Move on by one step. A plant that runs away ends up reading as not finite."""
        inputs, positions = [*self.loads.values()][: self._inputs], self._positions
        for column, name, first, gain, quantum, stiction in self._valves:
            if self._scanning and not (self.faults and ("stuck", name) in self.faults):
                wanted = self._commands[name]
                wanted = self.slaves[name].flow(wanted) if name in self.slaves else wanted
                wanted = _rounded(wanted, quantum) if quantum else wanted
                if abs(wanted - positions[name]) > stiction:
                    positions[name] = wanted
            inputs[column] += gain * (positions[name] - first)
        changes = self._stepped(inputs)
        if self._disturbances is not None:
            self._scan_disturbances()
            changes = self._disturbances.advance(self.loads, changes)
        outputs, count = [*map(add, self._rest, changes)], len(self._measurements)
        self.truth = outputs[:count]

        self._steps += 1
        self._scanning = (self._steps + 1e-9) % self._steps_per_scan < 1
        if self._scanning:
            fresh = self._as_read(outputs[count:])
            if self.faults:
                kept = zip(self._measurements, self._readings, fresh, strict=True)
                fresh = [old if ("frozen", name) in self.faults else new for name, old, new in kept]
            for n, analyser in self._analysers.items():
                if ("frozen", self._measurements[n]) not in self.faults:
                    fresh[n] = analyser.shown(self._steps, self._readings[n], fresh[n])
            self._readings = fresh
            if self._stamps:
                live = (name for name in self._stamps if ("frozen", name) not in self.faults)
                self._stamps |= dict.fromkeys(live, float(self._steps))

    def sample(self) -> Sample:
        """Every sensor's reading, and the command that each actuator holds."""
        readings = good_readings(self._signals, [*self._readings, *self._commands.values()])
        if self._disturbances is not None:
            self._scan_disturbances()
            readings |= self._disturbance_readings
        for name in self._read_back:
            readings[name + Suffix.READBACK] = Reading(self._positions[name])
        for name, slave in self.slaves.items():
            readings |= slave.readings(self._commands[name])
        for name, n in self._counted.items():
            readings[name] = Reading(self._analysers[n].toggle)
        for name, good in self._statuses.items():
            readings[name + Suffix.STATUS] = Reading(
                float(not good) if ("bad", name) in self.faults else good
            )
        for kind, name in self.faults:
            if kind == "bad":
                readings[name] = Reading(math.nan, Quality.BAD, f"the sensor of {name} is bad")
        if self._stamps or self.pinned:
            readings |= {name + Suffix.STAMP: Reading(step) for name, step in self._stamps.items()}
            for name, value in self.pinned:
                failed = Reading(value, Quality.BAD, f"the sensor of {name} is bad")
                readings[name] = failed if math.isnan(value) else Reading(value)
        return Sample(readings)

    def command(self, outputs: Mapping[str, float]) -> None:
        """Command the actuators, as far as their travel allows."""
        for name, value in outputs.items():
            lowest, highest = self._travel[name]
            self._commands[name] = (
                lowest if value < lowest else highest if value > highest else value
            )
        if self.pinned:
            self._commands.update(each for each in self.pinned if each[0] in self._commands)

    def working_setpoint(self, actuator: str) -> float:
        """Of its slave."""
        return self.slaves[actuator].working(self._commands[actuator])

    def operate(self, tag: str, value: float) -> None:
        """Do what an operator does at a slave's faceplate, by a write to one of its tags."""
        name = tag.rpartition(".")[0]
        self.slaves[name].operate(tag, value, self._commands[name])

    async def read(self) -> Sample:
        """The sample, as far as the link lets it through."""
        sample, reconnected = self.sample(), self._link_was_lost
        self._link_was_lost = LINK in self.faults
        if self._link_was_lost:
            return unanswered(sample.readings, _NO_LINK)
        return sample._replace(reconnected=True) if reconnected else sample

    async def write(self, outputs: Mapping[str, float]) -> None:
        """The command, unless the link is lost."""
        if LINK in self.faults:
            raise DeviceError(_NO_LINK)
        self.command(outputs)

    write_in_order = write

    async def close(self) -> None:
        """There is no connection to release."""

    @property
    def commands(self) -> list[float]:
        """What each actuator was last told."""
        return list(self._commands.values())

    @property
    def disturbances(self) -> list[float]:
        """As they really are."""
        return [] if self._disturbances is None else self._disturbances.truth(self.loads).tolist()

    def _stepped(self, inputs: list[float]) -> list[float]:
        if self._disturbances is not None and isinstance(self._dynamics, ScheduledDynamics):
            values = zip(self._disturbances.names, self.disturbances, strict=True)
            self._dynamics.disturbances = dict(values)
        if not self.breakdown:
            try:
                return self._dynamics.step(inputs)
            except BreakdownError as error:
                self.breakdown = f"the simulated plant broke down: {error}"
        return [math.nan] * len(self._rest)

    def _scan_disturbances(self) -> None:
        """Unlike a measurement, one can change between two steps."""
        if self._disturbances is not None and self._scanning:
            values = self._disturbances.sensed(self.loads).tolist()
            for name, value in zip(self._disturbances.names, values, strict=True):
                if ("frozen", name) not in self.faults:
                    quantum = self._quantisation.get(name, 0.0)
                    self._disturbance_readings[name] = Reading(_rounded(value, quantum))

    def _as_read(self, sensed: list[float]) -> list[float]:
        if not self._flawed:
            return sensed
        noisy = sensed + self._noise * self._random.standard_normal(len(sensed))
        return list(map(_rounded, noisy.tolist(), self._quanta))


def _rounded(value: float, quantum: float) -> float:
    steps = value / quantum if quantum else math.inf
    return quantum * round(steps) if math.isfinite(steps) else value
