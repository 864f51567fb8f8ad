"""A linear plant stepped exactly, dead times included."""

import numpy as np
from scipy.linalg import block_diag

from mimoloop.arrays import Array
from mimoloop.plant import Plant
from mimoloop.sampling import sample


class LinearDynamics:
    """Changes from rest, under inputs that are held for one step each."""

    def __init__(self, plant: Plant, step: float) -> None:
        blocks = sample(plant, step).blocks
        rows = np.eye(plant.shape[0])

        def diagonal(matrices: list[Array]) -> Array:
            return np.asarray(block_diag(np.zeros((0, 0)), *matrices), dtype=float)

        # A path is one input of one block: an actuator, seen through a dead time.
        self._lag = np.array([n for block in blocks for n in block.lag], dtype=int)
        self._source = np.array([j for b in blocks for j in b.continuous.columns], dtype=int)
        self._change = diagonal([block.change for block in blocks])
        self._newer = diagonal([block.newer for block in blocks])
        self._older = diagonal([block.older for block in blocks])
        adder = rows[:, [i for block in blocks for i in block.continuous.rows]]
        self._c = adder @ diagonal([block.continuous.c for block in blocks])
        self._d = adder @ diagonal([block.continuous.d for block in blocks])

        self._state = np.zeros(len(self._change))
        self._history = np.zeros((self._lag.max(initial=0) + 1, plant.shape[1]))  # a ring
        self._arrived = np.zeros(len(self._lag))  # u[k−n−1] of each path
        self._count = 0

    @np.errstate(over="ignore", invalid="ignore")  # a plant that runs away reads as not finite
    def step(self, inputs: Array) -> Array:
        """Hold the inputs for one step, and return the outputs at its end."""
        length = len(self._history)
        self._history[self._count % length] = inputs
        arriving = self._history[(self._count - self._lag) % length, self._source]
        self._state += (
            self._change @ self._state + self._newer @ arriving + self._older @ self._arrived
        )
        self._arrived = arriving
        self._count += 1
        outputs: Array = self._c @ self._state + self._d @ arriving
        return outputs
