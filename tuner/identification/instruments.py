"""The part of each input that the set points cause, which no unmeasured disturbance has touched.

Under a linear controller u = F r + H v, where r are the set points and the measured disturbances,
and v is what else moves the outputs. F r is the instrument. F and H are found by regression, each
as a step response of straight pieces, so the controller need not be known. Leaving v out is sound
too, but then some of it passes for an effect of r.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mimoloop.arrays import Array, Indices, Mask, filled
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tuner.identification.record import Record

_KNOTS = 1.5  # each is so many times later than the last
_OFF_TARGET = 0.15  # of the range of its moves
_MOST_ROWS, _MOST_STRETCHES = 12_000, 30


def in_modes(record: Record, *modes: str) -> Mask:
    """The rows that are known to be in one of these."""
    if not len(record.modes):
        return np.zeros(len(record.time), bool)
    given = np.asarray(record.modes, object)
    return np.asarray(np.any([given == str(mode) for mode in modes], axis=0))


def without_feedback(record: Record) -> Mask:
    """The rows in which no controller had the inputs."""
    return in_modes(record, Mode.MANUAL, Mode.TRIPPED)


def setpoint_moves(record: Record) -> dict[str, Array]:
    """Of those that move in closed loop: their changes there, added up.

    A set point that only tracks its measurement, as many do in manual, does not count.
    """
    moves, closed = {}, ~without_feedback(record)
    for name, given in record.setpoints.items():
        values = filled(given)
        changes = np.nan_to_num(np.diff(values, prepend=values[0]))
        tracks = values == filled(record.outputs[name])
        changes *= closed & ~(tracks & np.roll(tracks, 1))
        if changes.any():
            moves[name] = np.cumsum(changes)
    return moves


def starts_off_target(record: Record, moves: Mapping[str, Array]) -> list[Array]:
    """A loop that goes to auto away from a set point answers as to a step. These are such steps."""
    closed, steps = ~without_feedback(record), []
    begins = np.append(False, closed[1:] & ~closed[:-1])
    begins[1] = closed[1]
    for name, move in moves.items():
        errors = filled(record.setpoints[name]) - filled(record.outputs[name])
        errors = np.roll(errors, 1) * begins
        errors *= np.abs(errors) > _OFF_TARGET * np.ptp(move)
        steps += [np.cumsum(errors)] * bool(errors.any())
    return steps


def caused_parts(
    time: Array,
    inputs: Mapping[str, Array],
    causes: Sequence[Array],
    upsets: Sequence[Array],
    open_loop: Mask,
) -> dict[str, Array]:
    """F r for each input, for the `causes` r and the `upsets` v. In open loop it is the input."""
    closed = np.flatnonzero(~open_loop)
    rows = telling_rows(closed, causes)
    stretch = np.cumsum(np.diff(1 * open_loop, prepend=1) < 0) - 1
    stretch = np.maximum(stretch, 0) * (stretch[-1] < _MOST_STRETCHES)
    offsets = stretch[rows] == np.arange(stretch[-1] + 1)[:, None]
    means = [
        mean for each in (*causes, *upsets) for mean in recent_means(time, each, rows, len(rows))
    ]
    wanted = np.array([filled(each)[rows] for each in inputs.values()])
    weights = least_squares(np.array([*offsets, *means], float), wanted.T)

    parts, every = weights[stretch], np.arange(len(time))
    means_of_causes = (
        mean for each in causes for mean in recent_means(time, each, every, len(rows))
    )
    for mean, weight in zip(means_of_causes, weights[len(offsets) :], strict=False):
        parts += mean[:, None] * weight
    parts += (wanted.T - parts[rows]).mean(axis=0)
    each = zip(inputs.items(), parts.T, strict=True)
    return {name: np.where(open_loop, filled(own), part) for (name, own), part in each}


def least_squares(regressors: Array, wanted: Array) -> Array:
    """The weight of each row of the regressors, for each column that is wanted."""
    lengths = np.linalg.norm(regressors, axis=1, keepdims=True) + 1e-150
    return np.asarray(np.linalg.lstsq((regressors / lengths).T, wanted, rcond=1e-7)[0] / lengths)


def windows(time: Array, count: int) -> Array:
    """The ever longer times that `recent_means` averages over, for a fit to so many rows."""
    interval = float(np.median(np.diff(time[:: 1 + len(time) // 1000]))) / (1 + len(time) // 1000)
    knots = np.unique(np.round(_KNOTS ** np.arange(np.log(len(time) / 4) / np.log(_KNOTS))))
    return np.asarray(interval * knots[:: 1 + 2 * len(knots) * 10 // count])


def telling_rows(rows: Indices, causes: Sequence[Array]) -> Indices:
    """A sample that has more of the rows just after a move, where the inputs change most."""
    if len(rows) <= _MOST_ROWS:
        return rows
    chances = np.full(len(rows), 1 / len(rows))
    for each in causes:
        moved = np.append(0, np.flatnonzero(np.diff(filled(each))) + 1)
        nearness = 1 / (1 + rows - moved[np.searchsorted(moved, rows, "right") - 1])
        chances += nearness / nearness.sum()
    lots = np.random.default_rng(0).exponential(size=len(rows)) / chances
    return np.sort(rows[np.argpartition(lots, _MOST_ROWS)[:_MOST_ROWS]])


def recent_means(time: Array, values: Array, rows: Indices, count: int) -> Iterator[Array]:
    """The signal's change from its start: now, and on average over ever longer times before."""
    values = filled(values)
    values = np.nan_to_num(values - values[0])
    integral = np.append(0.0, np.cumsum(values[:-1] * np.diff(time)))
    yield values[rows]
    for window in windows(time, count):
        yield (integral[rows] - np.interp(time[rows] - window, time, integral)) / window
