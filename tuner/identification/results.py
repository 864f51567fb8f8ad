"""An analyser's tag holds each result until the next. A fit must see each once, when it came."""

from collections.abc import Mapping

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.roles import Suffix

_LEAST_RESULTS, _LEAST_ROWS, _REGULAR = 10, 2, 0.8  # to be sure of a period; the last is a share


def results_once(
    loop: Loop, time: Array, outputs: Mapping[str, Array], further: Mapping[str, Array]
) -> dict[str, Array]:
    """These outputs, which are in the loop's order. Any NAME.new_value is among `further`."""
    each = zip(loop.measurements, outputs.items(), strict=True)
    return {
        name: once_each(time, values, signal.update_every, further.get(name + Suffix.NEW_VALUE))
        if signal.update_every
        else values
        for signal, (name, values) in each
    }


def once_each(time: Array, values: Array, period: float, stamps: Array | None = None) -> Array:
    """With NaN but where a result is new: where `stamps` change, or without those the values.

    A change within half a period of the last is noise on the way from the analyser.
    """
    signs = values if stamps is None or not np.isfinite(stamps).any() else stamps
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(signs))
    if len(rows) < 2 or np.median(np.diff(time[rows])) > period / 2:  # each is there only once
        return values
    kept, last = np.full(len(values), np.nan), -np.inf
    for row in rows[1:][np.diff(signs[rows]) != 0]:
        if time[row] > last + period / 2:
            kept[row], last = values[row], time[row]
    return kept


def held_for(time: Array, values: Array) -> float | None:
    """The period of a signal that changes only so often, and stands still in between."""
    rows = np.flatnonzero(np.isfinite(values))
    changes = 1 + np.flatnonzero(np.diff(values[rows]))
    if len(changes) < _LEAST_RESULTS or np.median(np.diff(changes)) < _LEAST_ROWS:
        return None
    waits = np.diff(time[rows[changes]])
    period = float(np.median(waits))
    return period if np.mean(np.abs(waits / period - 1) < 0.15) > _REGULAR else None
