"""The record of a step test, and its CSV form."""

import csv
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mimoloop.arrays import Array, no_columns, side_by_side
from mimoloop.config.loop import Loop
from mimoloop.files import as_text, back_up, writing
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.recording import number_cell
from mimoloop.runtime.storage.rows import utc_stamp
from mimoloop.runtime.supervisor.modes import Mode


@dataclass(frozen=True, eq=False, kw_only=True)
class StepTest:
    """A row per cycle and a column per signal, with NaN for a bad reading.

    `started` is a Unix time. `ended_early` says why, and is empty if the test is complete. Only a
    test in closed loop has `setpoints`, which are NaN for a measurement that has none.
    `new_values` are the analysers' tags of that name, as NAME.new_value.
    """

    loop: Loop
    started: float
    time: Array
    measurements: Array
    actuators: Array
    ended_early: str = ""
    device_failed: bool = False
    simulated: bool = False
    disturbances: Array = field(default_factory=no_columns)
    setpoints: Array = field(default_factory=no_columns)
    new_values: Mapping[str, Array] = field(default_factory=dict)


def save_step_test(test: StepTest, path: str | os.PathLike[str]) -> None:
    """Write it with the columns of a recording, for `identify`.

    A test on a real plant keeps the file that it replaces, as NAME.1.bak.
    """
    if not test.simulated:
        back_up(Path(path))
    signals = test.measurements, test.actuators, test.disturbances, test.setpoints
    table = side_by_side(*signals, *test.new_values.values())
    loop, mode = test.loop, Mode.AUTO if test.setpoints.size else Mode.MANUAL
    names = [signal.name for signal in loop.all_signals]
    names += [signal.name + Suffix.SETPOINT for signal in loop.measurements] * (mode is Mode.AUTO)
    with writing(Path(path)) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *map(as_text, [*names, *test.new_values]), "utc", "mode"])
        for time, row in zip(test.time.tolist(), table, strict=True):
            stamp = utc_stamp(test.started + loop.seconds(time))
            writer.writerow([f"{time:.12g}", *map(number_cell, row.tolist()), stamp, mode])
