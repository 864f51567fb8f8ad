"""A control loop, as its loop file describes it."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal, TypeAlias, TypeVar, cast

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.goals import Goal, as_arrays, goals_of
from mimoloop.config.points import Channel, Point, channels_of, points_of
from mimoloop.config.schedule import Schedule
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.devices import DeviceSettings, ModbusSettings
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.config.tables.handover import HandoverSettings
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.recording import RecordingSettings
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.signals import Sensor, Signal
from mimoloop.config.tables.simulation import ModelFile, SimulationSettings
from mimoloop.config.tables.steptest import StepTestSettings
from mimoloop.config.tables.tags import Tag
from mimoloop.config.tables.tune import TuneSettings
from mimoloop.config.tables.uncertainty import Uncertainty
from mimoloop.control.loop_data import Goals
from mimoloop.errors import InputError
from mimoloop.model.local_model import LocalModel
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.model.plant import Plant
from mimoloop.time_units import SECONDS, TimeUnit

MAX_CORNERS = 256
MAX_SAMPLES = 2_000_000  # in one scenario or step test
NOMINAL = "nominal"

AnyPlant: TypeAlias = Plant | MeasuredPlant
Requirement: TypeAlias = Literal["verified", "accepted"]
PlantT = TypeVar("PlantT", bound=AnyPlant)


@dataclass(frozen=True)
class Case:
    """The nominal plant or another: as it is, in a corner, or at a random point between them."""

    name: str
    base: str  # the plant's name
    gain_errors: tuple[float, ...]  # of each actuator, as a fraction
    extra_delay: float = 0.0
    draw: int = 0  # above zero, the number of a random draw


@dataclass(frozen=True, eq=False)
class Loop:
    """Signals, model, settings, scenarios and tags. Every time is in `time_unit`.

    Get one from `load_loop`, `parse_loop` or `build_loop`, which validate it.
    """

    source: str
    name: str
    time_unit: TimeUnit
    sample_time: float
    computing_delay: float
    max_bad_cycles: int
    resume_after: float | None
    measurements: tuple[Measurement, ...]
    actuators: tuple[Actuator, ...]
    plant: AnyPlant | None
    other_plants: Mapping[str, AnyPlant]
    uncertainty: Uncertainty
    step_test: StepTestSettings
    tune: TuneSettings
    simulation: SimulationSettings
    scenarios: tuple[Scenario, ...]
    devices: Mapping[str, DeviceSettings]
    handover: HandoverSettings | None
    recording: RecordingSettings
    disturbances: tuple[Disturbance, ...] = ()
    disturbance_model: AnyPlant | None = None
    schedule: Schedule | None = None
    model_file: ModelFile | None = None
    local_model: LocalModel | None = None  # of the nonlinear model, or at a place on the schedule
    whole: "Loop | None" = None  # if this is the part of it that has set points
    require: Requirement | None = None  # of the gains that it runs with

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        """The measurements, then the actuators."""
        return (*self.measurements, *self.actuators)

    @cached_property
    def all_signals(self) -> tuple[Signal, ...]:
        """Those, then the disturbances."""
        return (*self.signals, *self.disturbances)

    @cached_property
    def sensors(self) -> tuple[Sensor, ...]:
        """The measurements, then the disturbances."""
        return (*self.measurements, *self.disturbances)

    @property
    def measurement_scales(self) -> Array:
        """The size of a typical change of each measurement."""
        return np.array([signal.scale for signal in self.measurements])

    @property
    def actuator_scales(self) -> Array:
        """The size of a typical change of each actuator."""
        return np.array([signal.scale for signal in self.actuators])

    @property
    def gain_scales(self) -> Array:
        """What a gain of one between the scaled signals is in engineering units, entry by entry."""
        return self.actuator_scales[:, None] / self.measurement_scales

    @property
    def actuator_limits(self) -> tuple[Array, Array]:
        """Each actuator's lowest and highest value; infinite where it has none."""
        lowest, highest = zip(*(signal.limits for signal in self.actuators), strict=True)
        return np.array(lowest), np.array(highest)

    @cached_property
    def goals(self) -> Mapping[str, Goal]:
        """The measurements' limits and the actuators' targets, by name."""
        return {goal.name: goal for goal in goals_of(self.measurements, self.actuators)}

    @property
    def initial_goals(self) -> Goals:
        """Their values in the loop file."""
        values = {name: goal.value for name, goal in self.goals.items()}
        return as_arrays(values, self.measurements, self.actuators)

    def seconds(self, time: float) -> float:
        """A time in the loop's unit, in seconds."""
        return time * SECONDS[self.time_unit]

    def scaled(self, plant: PlantT) -> PlantT:
        """A plant from scaled actuators to scaled measurements."""
        return cast(PlantT, plant.scaled(1 / self.measurement_scales, self.actuator_scales))

    def require_plant(self) -> AnyPlant:
        """The model, for the commands that cannot do without one."""
        if self.plant is None:
            remedy = "Add a [plant] table with gain, time_constant and delay."
            raise InputError(self.source, "plant", "is missing, and a model is needed", remedy)
        return self.plant

    def require_equations(self, plant: AnyPlant) -> Plant:
        """One of the loop's plants, for work in time, which a frequency response cannot do."""
        if isinstance(plant, MeasuredPlant):
            problem = "is a measured frequency response, which cannot be stepped in time"
            remedy = "Give a model. `analyze --report` draws linear step responses from the data."
            key = "disturbance_model" if plant is self.disturbance_model else "plant"
            raise InputError(self.source, key, problem, remedy)
        return plant

    @cached_property
    def points(self) -> Mapping[str, Point[Tag]]:
        """Every tag that is given, by the name of its reading."""
        return {point.name: point for point in points_of(channels(self), self.devices)}

    def require_setpoints(self) -> None:
        """Control needs them. A step test in open loop, before any `nominal` is known, does not."""
        for signal in self.measurements:
            if signal.has_setpoint and (
                problem := signal.refuses_setpoint(signal.initial_setpoint)
            ):
                place = f"measurements[{signal.name}].setpoint"
                problem = f"is missing, and so is `nominal`: {problem}"
                raise InputError(self.source, place, problem, "Give one of them.")

    def require_tags(self) -> dict[str, list[Point[Tag]]]:
        """The tags of each device that has any, for the commands that need one on every signal."""
        if not self.devices:
            remedy = 'Add [devices.plc] with url = "modbus://HOST:PORT" or "opc.tcp://HOST:PORT".'
            raise InputError(self.source, "devices", "is missing", remedy)
        for each in (channel for channel in channels(self) if channel.tag is None):
            remedy = 'Add tag = { table = "holding", address = 0, type = "float32" }, '
            remedy += 'or tag = { node = "nsu=URI;s=NAME" }.'
            raise InputError(self.source, f"{each.key[0]}[{each.name}].tag", "is missing", remedy)
        by_device: dict[str, list[Point[Tag]]] = {}
        for point in self.points.values():
            by_device.setdefault(point.device, []).append(point)
        return by_device

    def timeout_seconds(self, device: str) -> float:
        """How long this device may take to answer a request."""
        if (given := self.devices[device].timeout) is not None:
            return self.seconds(given)
        return min(max(self.seconds(self.sample_time), 0.25), 1.0)

    @property
    def watchdog_time(self) -> float:
        """How long a heartbeat may stand still. By default bad cycles trip before it runs out."""
        if self.handover is not None and self.handover.timeout is not None:
            return self.handover.timeout
        return max((self.max_bad_cycles + 1) * self.sample_time, 2 / SECONDS[self.time_unit])

    @property
    def case_count(self) -> int:
        """How many cases there are: each plant as it is, and in each of its corners."""
        return (1 + len(self.other_plants)) * (1 + self._corner_count)

    @property
    def _corner_count(self) -> int:
        if uncertain := int(np.count_nonzero(gain_spreads(self))):
            return 1 << uncertain
        return 1 if self.uncertainty.extra_delay else 0

    def cases(self) -> list[Case]:
        """The nominal plant and its corners, then each other plant and its corners.

        Past `MAX_CORNERS` in all, the corners are a repeatable sample.
        """
        bases, cases = [NOMINAL, *self.other_plants], []
        corners = self._corners(MAX_CORNERS // len(bases))
        for base in bases:
            cases.append(Case(base, base, (0.0,) * len(self.actuators)))
            cases += [self._case(base, errors, self.uncertainty.extra_delay) for errors in corners]
        return cases

    def drawn_case(self, draw: int) -> Case:
        """A repeatable random case: any plant, with errors spread evenly up to the corners'."""
        random = np.random.default_rng([self.simulation.seed, draw])
        base = [NOMINAL, *self.other_plants][random.integers(1 + len(self.other_plants))]
        errors = gain_spreads(self) * random.uniform(-1, 1, len(self.actuators))
        delay = significant(self.uncertainty.extra_delay * random.random(), 3)
        case = self._case(base, np.round(errors, 4), delay)
        return replace(case, name=f"draw {draw}: {case.name or base}", draw=draw)

    def base_of(self, case: Case) -> AnyPlant:
        """The linear plant that a case varies."""
        return self.require_plant() if case.base == NOMINAL else self.other_plants[case.base]

    def plant_of(self, case: Case) -> AnyPlant:
        """The case's linear plant."""
        plant, ones = self.base_of(case), np.ones(len(self.measurements))
        return plant.scaled(ones, 1 + np.array(case.gain_errors)).delayed(case.extra_delay)

    def _case(self, base: str, errors: Array, delay: float) -> Case:
        named = zip(self.actuators, errors, strict=True)
        parts = [] if base == NOMINAL else [base]
        parts += [f"{signal.name} {100 * error:+g}%" for signal, error in named if error]
        parts += [f"delay +{delay:g} {self.time_unit}"] if delay else []
        return Case(", ".join(parts), base, tuple(errors.tolist()), delay)

    def _corners(self, most: int) -> list[Array]:
        """The actuators' relative errors in each corner."""
        spreads = gain_spreads(self)
        uncertain = np.diag(spreads)[spreads > 0]
        count = len(uncertain)
        if self._corner_count <= most:
            corners = set(product((-1, 1), repeat=count))
        else:
            corners, random = {(-1,) * count, (1,) * count}, np.random.default_rng(0)
            while len(corners) < most:
                corners.add(tuple(random.choice((-1, 1), count).tolist()))
        return [np.array(signs) @ uncertain for signs in sorted(corners)[: self._corner_count]]

    @property
    def model_fingerprint(self) -> str | None:
        """A digest of the loop file's own plants, however they are written, and of any holds.

        Of a model in a file that stands in for any, it has only what [simulation] says.
        """
        if self.whole is not None:
            return self.whole.model_fingerprint
        plants = [] if self.plant is None or has_a_local_plant(self) else [self.plant]
        if (schedule := self.schedule) is not None and schedule.given:
            plants += [schedule.models[point].plant for point in schedule.at]
        digests = [str(self._fingerprint(plant, self.actuators)) for plant in plants]
        if self.model_file and not (schedule.given if schedule else plants):
            said = self.simulation.model_dump(include={"parameters", "variables", "input_delay"})
            named = [self.model_file.path.name, self.model_file.name, said]
            digests.append(digest(json.dumps(named, sort_keys=True)))
        if periods := sorted((s.name, s.update_every) for s in self.measurements if s.update_every):
            digests += [digest(json.dumps(periods))] * bool(digests)
        return digest(" ".join(digests)) if len(digests) > 1 else next(iter(digests), None)

    @property
    def cases_fingerprint(self) -> str:
        """The same for all else that verification goes by: [uncertainty] and the computing delay.

        With limits or targets, stability also depends on how the signals are weighed.
        """
        loop = self.whole or self
        spreads = sorted(zip((s.name for s in loop.actuators), gain_spreads(loop), strict=True))
        others = sorted(
            str(loop._fingerprint(p, loop.actuators)) for p in loop.other_plants.values()
        )
        delays = float(loop.computing_delay), float(loop.uncertainty.extra_delay)
        weights = [(s.name, s.priority / s.scale) for s in loop.measurements]
        weights += [(s.name, s.typical_move) for s in loop.actuators]
        named = [(name, float(x)) for name, x in (*spreads, *sorted(weights) * bool(loop.goals))]
        return digest(json.dumps([named, others, delays]))

    @property
    def disturbance_fingerprint(self) -> str | None:
        """The same for the disturbance model."""
        loop = self.whole or self
        return loop._fingerprint(loop.disturbance_model, loop.disturbances)

    def _fingerprint(self, plant: AnyPlant | None, inputs: Sequence[Signal]) -> str | None:
        if plant is None:
            return None
        rows = np.argsort([signal.name for signal in self.measurements])
        columns = np.argsort([signal.name for signal in inputs])
        s = (0.37 + 0.93j) * np.logspace(-5, 0, 6) / self.sample_time
        response = plant.response(s)[:, rows[:, None], columns]
        sizes = np.abs(response).max(axis=(0, 2), keepdims=True)
        shape = np.round(response / np.where(sizes > 0, sizes, 1.0), 7).ravel()
        numbers = (*sizes.ravel(), *shape.real, *shape.imag)
        text = " ".join(f"{number + 0.0:.6e}" for number in numbers)  # + 0.0 clears a zero's sign
        return digest(text)


def digest(text: str) -> str:
    """What a fingerprint is."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def channels(loop: Loop) -> list[Channel]:
    """Every number that a cycle reads or writes."""
    return list(channels_of(loop.measurements, loop.actuators, loop.disturbances, loop.handover))


def gain_spreads(loop: Loop) -> Array:
    """By what share each actuator's gain may be off."""
    return np.full(len(loop.actuators), loop.uncertainty.actuator_gain)


def failing_with(loop: Loop, name: str) -> set[str]:
    """A signal, and any others of its group."""
    groups = {signal.group for signal in loop.measurements if signal.name == name} - {None}
    return {name, *(signal.name for signal in loop.measurements if signal.group in groups)}


def has_priorities(loop: Loop) -> bool:
    """Whether some measurements count for more than others."""
    return len({signal.priority for signal in loop.measurements}) > 1


def has_a_local_plant(loop: Loop) -> bool:
    """Whether its plant is no [plant] table, and so may be unknown to `run`."""
    return loop.local_model is not None and loop.plant is loop.local_model.plant


def sample_at(loop: Loop, time: float) -> int:
    """An event waits for the next sample."""
    return math.ceil(time / loop.sample_time - 1e-9)


def has_only_disturbances(loop: Loop, device: str) -> bool:
    """Whether all tags of this device are theirs."""
    return all(point.of_a_disturbance for point in loop.points.values() if point.device == device)


def on_the_line_of(loop: Loop, device: str) -> dict[str, ModbusSettings]:
    """The Modbus devices with tags that share this one's address or serial port."""
    used = {device, *(point.device for point in loop.points.values())}
    units = {n: d for n, d in loop.devices.items() if n in used and isinstance(d, ModbusSettings)}
    return {n: d for n, d in units.items() if device in units and d.line == units[device].line}


def pause_seconds(loop: Loop, device: str) -> float:
    """How long this device's line rests before a request: the longest `pause` on it."""
    pauses = (unit.pause for unit in on_the_line_of(loop, device).values())
    return loop.seconds(max(pauses, default=0.0))
