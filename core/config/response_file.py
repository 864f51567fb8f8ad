"""Reading a table of measured frequency response."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.errors import InputError
from mimoloop.files import MAX_FILE_BYTES
from mimoloop.tabular.data_table import DataTable, read_table
from mimoloop.time_units import SECONDS

_RADIANS = {"deg": math.pi / 180, "degrees": math.pi / 180, "°": math.pi / 180, "rad": 1.0}
_RADIANS_PER_SECOND = {"Hz": 2 * math.pi} | {f"rad/{u}": 1 / SECONDS[u] for u in ("s", "min", "h")}


def read_response(
    path: Path, measurements: Sequence[str], actuators: Sequence[str], time_unit: str
) -> tuple[Array, ComplexArray]:
    """Frequencies in rad per time unit, and a matrix of complex gains for each."""
    table = read_table(path, ["frequency"], limit=MAX_FILE_BYTES)
    frequencies = table.numbers("frequency")
    if table.unit("frequency"):
        frequencies *= _factor(table, "frequency", _RADIANS_PER_SECOND) * SECONDS[time_unit]
    elements = [[_element(table, f"{y}/{u}") for u in actuators] for y in measurements]
    return frequencies, np.moveaxis(np.array(elements), 2, 0)


def _element(table: DataTable, pair: str) -> ComplexArray:
    if table.has(f"{pair} real"):
        return np.asarray(table.numbers(f"{pair} real") + 1j * table.numbers(f"{pair} imag"))
    magnitude = table.numbers(f"{pair} magnitude")
    if table.unit(f"{pair} magnitude").casefold().startswith("db"):
        if magnitude.max(initial=0) > 600:
            problem = f"{magnitude.max():g} dB is not a usable gain"
            raise InputError(table.source, f"column '{pair} magnitude'", problem, "Check the unit.")
        magnitude = 10 ** (magnitude / 20)
    elif magnitude.min(initial=0) < 0:
        remedy = "Put a sign into the phase. If these are decibels, end the heading with [dB]."
        raise InputError(table.source, f"column '{pair} magnitude'", "goes below zero", remedy)
    phase = table.numbers(f"{pair} phase") * _factor(table, f"{pair} phase", _RADIANS)
    return np.asarray(magnitude * np.exp(1j * phase))


def _factor(table: DataTable, heading: str, factors: Mapping[str, float]) -> float:
    unit = table.unit(heading)
    for name, factor in factors.items():
        if name.casefold() == unit.casefold():
            return factor
    problem = f"has the unknown unit {unit!r:.40}" if unit else "has no unit"
    remedy = f"End the heading with one of {', '.join(f'[{name}]' for name in factors)}."
    raise InputError(table.source, f"column {heading!r}", problem, remedy)
