"""Reading a loop file, and the checks that span several of its tables."""

import math
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, StrictInt, ValidationInfo, field_validator, model_validator

from mimoloop.config.controller_file import MAX_SETS
from mimoloop.config.goals import goals_of
from mimoloop.config.loop import NOMINAL, AnyPlant, Loop, Requirement
from mimoloop.config.points import channels_of, points_of
from mimoloop.config.schedule import Schedule
from mimoloop.config.schema import (
    Format,
    Name,
    Period,
    Table,
    Text,
    Time,
    check_one_or_each,
    check_unique,
    validate,
)
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.devices import DeviceSettings
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.config.tables.handover import HandoverSettings
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.plant import DisturbanceModelTable, PlantTable
from mimoloop.config.tables.recording import RecordingSettings
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.config.tables.schedule import ScheduleTable
from mimoloop.config.tables.signals import Sensor, Signal
from mimoloop.config.tables.simulation import SimulationSettings
from mimoloop.config.tables.steptest import StepTestSettings
from mimoloop.config.tables.tune import TuneSettings
from mimoloop.config.tables.uncertainty import Uncertainty
from mimoloop.config.wiring import check_wiring
from mimoloop.errors import InputError, SchemaError, under
from mimoloop.files import read_text, syntax_error
from mimoloop.model.plant import growth_rate
from mimoloop.roles import Suffix
from mimoloop.time_units import TimeUnit

MAX_SIGNALS = 50
MAX_DEVICES = 100
MAX_DELAY_SAMPLES = 100_000

_NOT_SCHEDULED = "does not work with [schedule]"


class _LoopFile(Table):
    format: Format
    name: Text = ""
    time_unit: TimeUnit
    sample_time: Period
    computing_delay: Time | None = None
    max_bad_cycles: Annotated[StrictInt, Field(ge=1)] = 5
    resume_after: Period | None = None
    require: Requirement | None = None
    measurements: Annotated[tuple[Measurement, ...], Field(min_length=1, max_length=MAX_SIGNALS)]
    actuators: Annotated[tuple[Actuator, ...], Field(min_length=1, max_length=MAX_SIGNALS)]
    disturbances: Annotated[tuple[Disturbance, ...], Field(max_length=MAX_SIGNALS)] = ()
    devices: dict[Name, DeviceSettings] = Field(default_factory=dict, max_length=MAX_DEVICES)
    handover: HandoverSettings | None = None
    recording: RecordingSettings = Field(default_factory=RecordingSettings)
    plant: PlantTable | None = None
    disturbance_model: DisturbanceModelTable | None = None
    uncertainty: Uncertainty = Field(default_factory=Uncertainty)
    schedule: ScheduleTable | None = None
    steptest: StepTestSettings = Field(default_factory=StepTestSettings)
    tune: TuneSettings = Field(default_factory=TuneSettings)
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)
    scenarios: tuple[Scenario, ...] = ()

    _models: dict[str, AnyPlant] = PrivateAttr(default_factory=dict)
    _disturbance_model: AnyPlant | None = PrivateAttr(None)
    _schedule: Schedule | None = PrivateAttr(None)

    @property
    def _signals(self) -> tuple[Signal, ...]:
        return (*self.measurements, *self.actuators, *self.disturbances)

    @field_validator("measurements")
    @classmethod
    def _groups(cls, signals: tuple[Measurement, ...]) -> tuple[Measurement, ...]:
        """The loop is to do without a group, if that leaves it a set point and none is critical."""
        critical = {}
        for group in {signal.group for signal in signals} - {None}:
            own = [s for s in signals if s.group == group and "critical" in s.model_fields_set]
            if len({signal.critical for signal in own}) > 1:
                problem = f"differs within the group {group!r}, which fails together"
                raise SchemaError(problem, "Make it alike.", signals.index(own[-1]), "critical")
            alone = all(signal.group == group for signal in signals if signal.has_setpoint)
            critical[group] = own[0].critical if own else alone
        return tuple(
            each.model_copy(update={"critical": critical[each.group]}) if each.group else each
            for each in signals
        )

    @model_validator(mode="after")
    def _names(self) -> Self:
        measurements, actuators, disturbances = map(
            _names_of, (self.measurements, self.actuators, self.disturbances)
        )
        check_unique(measurements, "measurements")
        check_unique(measurements + actuators, "actuators")
        check_unique(measurements + actuators + disturbances, "disturbances")
        goals = {goal.name: goal for goal in goals_of(self.measurements, self.actuators)}
        check_unique([*measurements, *actuators, *disturbances, *goals], "measurements")
        check_unique([scenario.name for scenario in self.scenarios], "scenarios")
        with under("steptest"):
            self.steptest.check_names(measurements, actuators, disturbances)
        with under("simulation"):
            self.simulation.check_names(measurements + disturbances, actuators)
        for index, scenario in enumerate(self.scenarios):
            with under("scenarios", index):
                scenario.check_names(measurements, actuators, disturbances)
                scenario.check_goals(self.measurements, goals)
                scenario.check_faults(self.actuators, self.handover is not None)
                scenario.check_alarms(self._signals, self.schedule.on if self.schedule else None)
        return self

    @model_validator(mode="after")
    def _tags(self) -> Self:
        signals = self.measurements, self.actuators, self.disturbances
        channels = list(channels_of(*signals, self.handover))
        check_unique([channel.name for channel in channels], "measurements")
        check_wiring(list(points_of(channels, self.devices)), self.devices)
        timeout = None if self.handover is None else self.handover.timeout
        if timeout is not None and timeout < 2 * self.sample_time:
            remedy = "Give at least two sample times, as set in the PLC's watchdog."
            raise SchemaError("would run out between two heartbeats", remedy, "handover", "timeout")
        for group in ("measurements", "disturbances"):
            for index, signal in enumerate(getattr(self, group)):
                with under(group, index):
                    self._check_watching(signal)
        return self

    def _check_watching(self, signal: Sensor) -> None:
        for key in ("frozen_after", "stale_after"):
            if (getattr(signal, key) or math.inf) < 2 * self.sample_time:
                remedy = "Give longer than a healthy reading ever stands still."
                raise SchemaError("is under two samples", remedy, key)
        period = getattr(signal, "update_every", None) or self.sample_time
        if not 1 - 1e-9 <= period / self.sample_time <= MAX_DELAY_SAMPLES:
            remedy = f"Give from 1 to {MAX_DELAY_SAMPLES:,} samples. Check its unit of time."
            problem = f"is {period / self.sample_time:.3g} samples"
            raise SchemaError(problem, remedy, "update_every")
        if signal.stale_after and (stamp := signal.name + Suffix.STAMP) in _names_of(self._signals):
            problem, remedy = f"needs the name {stamp!r}", "Rename the signal that has it."
            raise SchemaError(problem, remedy, "stale_after")

    @model_validator(mode="after")
    def _settings(self) -> Self:
        if not (controlled := sum(signal.has_setpoint for signal in self.measurements)):
            remedy = "Give one a set point. To run it against its limit, put that at the limit."
            raise SchemaError("none has a set point", remedy, "measurements")
        self.tune.check_sizes(controlled, len(self.actuators))
        each = len(self.actuators), "actuator"
        check_one_or_each(self.uncertainty.actuator_gain, each, "uncertainty", "actuator_gain")
        return self

    @model_validator(mode="after")
    def _plants(self, info: ValidationInfo) -> Self:
        others, folder = self.uncertainty.plants, (info.context or {})["folder"]
        check_unique([NOMINAL, *(table.name for table in others)], "uncertainty", "plants")
        if self.plant is not None:
            self._models[NOMINAL] = self._build(self.plant, folder, "plant")
        for index, table in enumerate(others):
            self._models[table.name] = self._build(table, folder, "uncertainty", "plants", index)
        if self.simulation.model_file(folder) is not None:
            self._check_delay(max(self.simulation.input_delay.values(), default=0.0))
        if self.disturbance_model is not None:
            self._disturbance_model = self._build_disturbance_model(self.disturbance_model, folder)
        return self

    @model_validator(mode="after")
    def _scheduled(self, info: ValidationInfo) -> Self:
        if (table := self.schedule) is None:
            return self
        for index, plant in enumerate(table.plants):
            self._build(plant, (info.context or {})["folder"], "schedule", "plants", index)
        with under("schedule"):
            self._schedule = Schedule.of(table, self.measurements, self.disturbances)
        if self.tune.feedforward.setpoints:
            remedy = "Remove it. To soften a step, give the measurement a `setpoint_rate`."
            raise SchemaError(_NOT_SCHEDULED, remedy, "tune", "feedforward", "setpoints")
        if self.uncertainty.plants:
            remedy = (
                "Give other operating points as points of the schedule, and the rest as corners."
            )
            raise SchemaError(_NOT_SCHEDULED, remedy, "uncertainty", "plants")
        non_critical = sum(not signal.critical for signal in (*self.measurements, *self.actuators))
        if (sets := (1 + non_critical) * len(table.at)) > MAX_SETS:
            problem = f"makes {sets} sets of gains, with those for lost signals"
            raise SchemaError(problem, f"The limit is {MAX_SETS}.", "schedule", "at")
        return self

    def _build_disturbance_model(self, table: PlantTable, folder: Path) -> AnyPlant:
        if not self.disturbances:
            remedy = "Add a [[disturbances]] table for each column of [disturbance_model]."
            raise SchemaError("is missing", remedy, "disturbances")
        model = self._build(table, folder, "disturbance_model")
        if growth_rate(model.poles) > 0:
            remedy = "Its elements may settle or integrate. Check the signs in `den` or `a`."
            raise SchemaError("is unstable", remedy, "disturbance_model")
        return model

    def _build(self, table: PlantTable, folder: Path, *at: str | int) -> AnyPlant:
        inputs = self.disturbances if table is self.disturbance_model else self.actuators
        with under(*at):
            names = _names_of(self.measurements), _names_of(inputs)
            plant = table.build(*names, self.time_unit, folder)
        self._check_delay(plant.delays.max())
        return plant

    def _check_delay(self, own: float) -> None:
        delay = own + self.uncertainty.extra_delay
        delay += max(self.simulation.extra_delay.values(), default=0.0)
        if delay + (self.computing_delay or 0) > MAX_DELAY_SAMPLES * self.sample_time:
            problem = f"the longest dead time is over the limit of {MAX_DELAY_SAMPLES:,} samples"
            remedy = "Sample more slowly, or check the time unit of the delays."
            raise SchemaError(problem, remedy, "sample_time")


def _names_of(signals: Sequence[Signal]) -> list[str]:
    return [signal.name for signal in signals]


def _name_of(given: str, path: Path) -> str:
    """Many files are called loop.toml. Unless it has a better name, each goes by its folder."""
    if path.name == "loop.toml" and given in ("", path.stem):
        return path.parent.resolve().name or path.stem
    return given or path.stem


def parse_loop(data: Mapping[str, object], source: str = "loop") -> Loop:
    """A loop from the keys of a loop file. Matrices may be numpy arrays.

    `source` names the loop in messages, and a file that the loop names is looked for beside it.
    """
    file = validate(_LoopFile, data, source, folder=Path(source).parent)
    delay = file.sample_time / 2 if file.computing_delay is None else file.computing_delay
    schedule = file._schedule
    local = schedule.models.get(schedule.main) if schedule else None
    return Loop(
        source=source,
        name=_name_of(file.name, Path(source)),
        time_unit=file.time_unit,
        sample_time=file.sample_time,
        computing_delay=delay,
        max_bad_cycles=file.max_bad_cycles,
        resume_after=file.resume_after,
        measurements=file.measurements,
        actuators=file.actuators,
        plant=file._models.get(NOMINAL, local.plant if local else None),
        other_plants={name: p for name, p in file._models.items() if name != NOMINAL},
        uncertainty=file.uncertainty,
        step_test=file.steptest,
        tune=file.tune,
        simulation=file.simulation,
        scenarios=file.scenarios,
        devices=file.devices,
        handover=file.handover,
        recording=file.recording,
        disturbances=file.disturbances,
        disturbance_model=file._disturbance_model,
        schedule=schedule,
        model_file=file.simulation.model_file(Path(source).parent),
        local_model=local,
        require=file.require,
    )


def load_loop(path: str | os.PathLike[str]) -> Loop:
    """Read and validate a loop file."""
    return loop_in(read_text(Path(path)), str(path))


def loop_in(text: str, source: str) -> Loop:
    """The same, from the file's text."""
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        rules = "Text takes quotes, decimals a point, lists commas, and a comment starts with #."
        raise syntax_error(source, text, "TOML", error, rules) from None
    _refuse_decimal_commas(text, source)
    return parse_loop(data, source)


def _refuse_decimal_commas(text: str, source: str) -> None:
    """A polynomial has no fixed length, so `den = [2,5, 1]` would pass for a second-order lag."""
    for number, line in enumerate(text.split("\n"), start=1):
        polynomials = re.findall(r"\b(num|den)\s*=\s*\[([^\]]*)\]", line.partition("#")[0])
        spaced = any(re.search(r",\s+\S", body) for _, body in polynomials)
        for key, body in polynomials:
            odd_one = spaced and re.search(r"\d,\d", body) and "." not in body
            if odd_one or re.fullmatch(r"\s*-?0,\d+\s*", body):
                problem = f"{key} = [{body}] may hold a decimal comma"
                remedy = "Write decimals with a point, and a space after each comma of a list."
                raise InputError(source, f"line {number}", problem, remedy)
