"""The record of one scenario, and its CSV form."""

import csv
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mimoloop.arrays import Array
from mimoloop.files import writing
from mimoloop.loop import Loop


@dataclass(frozen=True, eq=False)
class Trace:
    """A row per sample and a column per signal, in engineering units."""

    loop: Loop
    scenario: str
    time: Array
    measurements: Array
    setpoints: Array
    actuators: Array
    trip_reason: str  # empty unless the loop tripped

    @property
    def iae(self) -> Array:
        """Each measurement's integral of absolute error, by the rectangle rule."""
        with np.errstate(over="ignore"):
            total: Array = np.abs(self.setpoints - self.measurements)[:-1].sum(axis=0)
            return total * self.loop.sample_time

    @property
    def late_error(self) -> Array:
        """Each measurement's largest error in the last tenth, which a lasting swing cannot hide."""
        late = slice(9 * len(self.time) // 10, None)
        return np.asarray(np.abs(self.setpoints[late] - self.measurements[late]).max(axis=0))


def save_traces(traces: Sequence[Trace], path: str | os.PathLike[str]) -> None:
    """Write traces of one loop as CSV. With several, a last column names each row's scenario."""
    loop, several = traces[0].loop, len(traces) > 1
    header = ["time", *(signal.name for signal in loop.signals)]
    header += [f"{signal.name}.setpoint" for signal in loop.measurements]
    with writing(Path(path)) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, header + ["scenario"] * several))
        for trace in traces:
            label = [_as_text(trace.scenario)] * several
            table = np.column_stack(
                [trace.time, trace.measurements, trace.actuators, trace.setpoints]
            )
            writer.writerows([f"{number:.12g}" for number in row.tolist()] + label for row in table)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
