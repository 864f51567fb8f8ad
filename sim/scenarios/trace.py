"""The record of one scenario, and its CSV form."""

import csv
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mimoloop.arrays import Array, no_columns, side_by_side
from mimoloop.config.goals import AT_LIMIT
from mimoloop.config.loop import Loop
from mimoloop.config.tables.scenarios import SENSOR_FAULTS
from mimoloop.files import as_text, writing
from mimoloop.roles import Suffix
from mimoloop.sim.scenarios import metrics


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """A row per sample and a column per signal, in engineering units.

    `measurements` are the true values where the plant is simulated, and `readings` what the
    controller saw of them. The same goes for `disturbances`. `actuators` are its commands.
    A measurement without a set point has NaN for that, and no error.
    """

    loop: Loop
    scenario: str
    case: str
    time: Array
    measurements: Array
    readings: Array
    setpoints: Array
    actuators: Array
    first_commands: Array  # just before time 0
    trip_time: float | None = None  # of the first trip
    trip_reason: str = ""
    ends_tripped: bool = False
    alarms: Mapping[tuple[str, str], float] = field(default_factory=dict)  # when each first came
    # The measurements that auto did without: from when it first did until when it last did.
    given_up: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    refusals: tuple[str, ...] = ()  # events that could not be played
    notes: tuple[str, ...] = ()
    overruns: int = 0  # cycles in real time that were skipped, or over half a period late
    disturbances: Array = field(default_factory=no_columns)
    disturbance_readings: Array = field(default_factory=no_columns)
    goal_moves: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)

    def remaining(self, start: float, end: float = np.inf) -> list[bool]:
        """For each measurement, whether auto has held it to a set point between these times."""
        spans = ((s.has_setpoint, self.given_up.get(s.name)) for s in self.loop.measurements)
        return [has and (span is None or span[1] < start or span[0] > end) for has, span in spans]

    @property
    def errors(self) -> Array:
        """The set points less the measurements."""
        controlled = [signal.has_setpoint for signal in self.loop.measurements]
        return np.where(controlled, self.setpoints - self.measurements, 0.0)

    @property
    def goals(self) -> dict[str, Array]:
        """Each limit and each target at every sample, by a name such as "pressure.high"."""
        moves = self.goal_moves or {name: [(0.0, g.value)] for name, g in self.loop.goals.items()}
        tables = ((name, np.transpose(each)) for name, each in moves.items())
        return {
            name: x[(at.searchsorted(self.time, "right") - 1).clip(0)] for name, (at, x) in tables
        }

    @property
    def beyond_limits(self) -> Array:
        """How far each measurement is outside its limits."""
        goals, columns = self.goals, []
        for signal, values in zip(self.loop.measurements, self.measurements.T, strict=True):
            low, high = goals.get(signal.name + Suffix.LOW), goals.get(signal.name + Suffix.HIGH)
            columns.append(
                np.abs(values - (np.clip(values, low, high) if signal.limits else values))
            )
        return np.transpose(columns)

    @property
    def time_beyond_limits(self) -> Array:
        """How long each was, by more than 1 % of its `scale`."""
        within = self.beyond_limits[:-1] <= AT_LIMIT * self.loop.measurement_scales
        return np.asarray(np.diff(self.time) @ ~within)

    @property
    def remaining_at_end(self) -> list[bool]:
        """The same for the second half, since one that has only just come back is not at rest."""
        return self.remaining(self.time[-1] / 2)

    @property
    def iae(self) -> Array:
        """Each measurement's integral of absolute error, by the rectangle rule."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.diff(self.time) @ np.abs(self.errors)[:-1]

    @property
    def time_at_limits(self) -> list[float]:
        """How long each actuator's command was at its min or its max."""
        each = zip(self.actuators.T, *self.loop.actuator_limits, strict=True)
        return [metrics.time_at_limits(self.time, *column) for column in each]

    @property
    def late_error(self) -> Array:
        """Each measurement's largest error in the last tenth, which a lasting swing cannot hide."""
        late = slice(9 * len(self.time) // 10, None)
        return np.asarray(np.abs(self.errors[late]).max(axis=0))


def save_traces(traces: Sequence[Trace], path: str | os.PathLike[str]) -> None:
    """Write traces of one loop as CSV. With several, a last column names each row's scenario."""
    loop, several = traces[0].loop, len(traces) > 1
    header = ["time", *(signal.name for signal in loop.all_signals)]
    controlled = [n for n, signal in enumerate(loop.measurements) if signal.has_setpoint]
    header += [*(loop.measurements[n].name + Suffix.SETPOINT for n in controlled), *loop.goals]
    flawed = _readings_differ(loop)
    header += [signal.name + Suffix.READING for signal in loop.sensors] * flawed
    with writing(Path(path)) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header + ["scenario"] * several))
        for trace in traces:
            label = [as_text(trace.scenario)] * several
            columns = [trace.time, trace.measurements, trace.actuators, trace.disturbances]
            columns += [trace.setpoints[:, controlled], *trace.goals.values()]
            columns += [trace.readings, trace.disturbance_readings] * flawed
            table = side_by_side(*columns)
            writer.writerows([f"{number:.12g}" for number in row.tolist()] + label for row in table)


def _readings_differ(loop: Loop) -> bool:
    """Whether the loop file gives its sensors any flaw or fault."""
    settings, events = loop.simulation, (e for each in loop.scenarios for e in each.events)
    flaws = settings.noise or settings.quantisation or settings.sensor_lag or settings.scan_time
    flaws = flaws or any(signal.update_every for signal in loop.measurements)
    return bool(flaws) or any(event.actions & SENSOR_FAULTS for event in events)
