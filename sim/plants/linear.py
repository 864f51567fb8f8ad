"""A linear plant stepped exactly, with its dead times and the lags of its valves and sensors."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
from scipy.linalg import block_diag

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Block, Plant, just_above_zero
from mimoloop.model.sampling import sample
from mimoloop.sim.plants.dynamics import Delays, SteadyState

_RAMP = 1e4  # scales: a measurement that would rest this far off is a level that never does


class LinearDynamics:
    """Changes from rest, under inputs that are held for one step each."""

    def __init__(self, plant: Plant, step: float) -> None:
        blocks = sample(plant, step).blocks

        def diagonal(matrices: list[Array]) -> Array:
            return np.asarray(block_diag(np.zeros((0, 0)), *matrices), dtype=float)

        # A path is one input of one block: an actuator, seen through a dead time of n steps.
        lags = np.array([n for block in blocks for n in block.lag], dtype=int)
        sources = np.array([j for block in blocks for j in block.continuous.columns], dtype=int)
        self._depth = self._row = int(lags.max(initial=0)) + 64
        self._history = np.zeros((2 * self._depth, plant.shape[1]))  # from `_row` on, newest first
        self._taps = sources + lags * plant.shape[1]

        # One product does a step: from x[k], u[k−n−1] and u[k−n] to x[k+1], u[k−n] and y[k+1].
        change = diagonal([block.change for block in blocks])
        older, newer = (diagonal([getattr(b, key) for b in blocks]) for key in ("older", "newer"))
        state = np.hstack([np.eye(len(change)) + change, older, newer])
        arriving = np.eye(len(lags), state.shape[1], k=len(change) + len(lags))
        adder = np.eye(plant.shape[0])[:, [i for block in blocks for i in block.continuous.rows]]
        c, d = (adder @ diagonal([getattr(b.continuous, key) for b in blocks]) for key in "cd")
        self._matrix = np.vstack([c @ state + d @ arriving, state, arriving])
        # Two vectors take turns. Each has y, then x and u[k−n−1], and last u[k−n].
        outputs, results = plant.shape[0], len(self._matrix)
        one, other = np.zeros((2, results + len(lags)))
        self._turns = cycle(
            (old[results:], old[outputs:], new[:results], new[:outputs])
            for old, new in ((one, other), (other, one))
        )

    def step(self, inputs: Sequence[float]) -> list[float]:
        """Hold the inputs for one step, and return the outputs at its end."""
        history, row = self._history, self._row or self._depth
        if not self._row:
            history[row:] = history[:row]
        row = self._row = row - 1
        history[row] = inputs
        arriving, known, result, outputs = next(self._turns)
        history[row:].take(self._taps, None, arriving, "clip")
        self._matrix.dot(known, result)
        values: list[float] = outputs.tolist()
        return values


def instrumented(plant: Plant, late: Delays, loads: Plant | None = None) -> Plant:
    """The plant with the inputs and outputs of `Dynamics`. `loads` is the effect of its own."""
    rows, columns = plant.shape
    blocks = [
        _behind_lags(replace(b, delay=b.delay + late.delays[b.columns]), late.valve_lags[b.columns])
        for b in plant.blocks
    ]
    nothing, each = np.zeros((0, rows)), np.arange(rows)
    blocks.append(
        Block(
            np.zeros((0, 0)), nothing, nothing.T, np.eye(rows), np.zeros(rows), each, columns + each
        )
    )
    own, width = (loads.blocks, loads.shape[1]) if loads else ((), 0)
    blocks += [replace(block, columns=block.columns + columns + rows) for block in own]
    sensed = tuple(_with_sensors(block, late.sensor_lags[block.rows], rows) for block in blocks)
    return replace(plant, shape=(2 * rows, columns + rows + width), blocks=sensed)


def rest_at_setpoints(loop: Loop, plant: Plant) -> SteadyState | None:
    """None if no position of the actuators holds the set points."""
    s = just_above_zero(loop.sample_time, plant)
    return rest_with_gain(loop, loop.scaled(plant).response(s)[0].real)


def rest_with_gain(loop: Loop, gain: Array, offset: Array | float = 0.0) -> SteadyState | None:
    """The same, for a plant with this scaled gain, and this offset in its measurements."""
    setpoints = np.array([signal.initial_setpoint for signal in loop.measurements])
    nominal = np.array([signal.nominal for signal in loop.measurements])
    change = (setpoints - nominal - offset) / loop.measurement_scales
    held = ~np.isnan(change)
    move = np.linalg.pinv(gain[held]) @ change[held]
    reached = np.where(held, setpoints, nominal + offset + gain @ move * loop.measurement_scales)
    if not np.allclose((gain @ move)[held], change[held], atol=1e-5 * np.abs(change[held]).max()):
        return None
    if np.abs(gain @ move)[~held].max(initial=0.0) > _RAMP:
        return None
    return SteadyState(
        reached, np.array([a.nominal for a in loop.actuators]) + move * loop.actuator_scales
    )


def _lags(times: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of one lag per signal. A time of zero passes its signal straight on."""
    chosen, rates = np.eye(len(times))[times > 0], np.diag(1 / times[times > 0])
    return -rates, rates @ chosen, chosen.T, np.diag(1.0 * (times == 0))


def _behind_lags(block: Block, times: Array) -> Block:
    a, b, c, d = _lags(times)
    return replace(
        block,
        a=np.block([[block.a, block.b @ c], [np.zeros((len(a), len(block.a))), a]]),
        b=np.vstack([block.b @ d, b]),
        c=np.hstack([block.c, block.d @ c]),
        d=block.d @ d,
    )


def _with_sensors(block: Block, times: Array, offset: int) -> Block:
    a, b, c, d = _lags(times)
    return replace(
        block,
        a=np.block([[block.a, np.zeros((len(block.a), len(a)))], [b @ block.c, a]]),
        b=np.vstack([block.b, b @ block.d]),
        c=np.block([[block.c, 0 * c], [d @ block.c, c]]),
        d=np.vstack([block.d, d @ block.d]),
        rows=np.append(block.rows, block.rows + offset),
    )
