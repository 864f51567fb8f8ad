"""Rational models of a plant, for the methods that work in state space."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from mimoloop.arrays import Array, ComplexArray
from mimoloop.config.loop import Loop
from mimoloop.model.plant import Block, Plant, transfer


@dataclass(frozen=True, eq=False)
class StateSpace:
    """dx/dt = A x + B u and y = C x. A is stable."""

    a: Array
    b: Array
    c: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.a)

    @property
    def steady_gain(self) -> Array:
        """P(0)."""
        return np.asarray(-self.c @ np.linalg.solve(self.a, self.b))

    def response(self, frequencies: Array) -> ComplexArray:
        """P(jω), with shape (frequencies, outputs, inputs)."""
        return transfer(self.a[None], self.b[None], self.c[None], 1j * frequencies)[:, 0]

    def balanced(self) -> tuple[Self, Array]:
        """The minimal balanced realisation, and its Hankel singular values, largest first."""
        a, (scales, _) = linalg.matrix_balance(self.a, permute=False, separate=True)
        b, c = self.b / scales[:, None], self.c * scales
        reach = factor(linalg.solve_continuous_lyapunov(a, -b @ b.T))
        sight = factor(linalg.solve_continuous_lyapunov(a.T, -c.T @ c))
        left, values, right = np.linalg.svd(sight.T @ reach)
        order = max(np.sum(values > 1e-7 * values[0]), len(c))
        root = np.sqrt(values[:order])
        into, back = (sight @ left[:, :order] / root).T, reach @ right[:order].T / root
        return type(self)(into @ a @ back, into @ b, c @ back), values[:order]

    def truncated(self, order: int) -> Self:
        """The first states alone."""
        return type(self)(self.a[:order, :order], self.b[:order], self.c[:, :order])


def factor(covariance: Array) -> Array:
    """W with W Wᵀ equal to a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def squared_down(loop: Loop) -> tuple[Plant, Array]:
    """The scaled plant with the dead time that a continuous design must allow for, and a matrix V.

    P V is square. With redundant actuators, V spans the moves that act on the steady state.
    """
    plant = loop.scaled(loop.require_equations(loop.require_plant()))
    if not loop.tune.continuous:
        plant = plant.delayed(loop.computing_delay + loop.sample_time / 2)  # the hold's own delay
    rows, columns = plant.shape
    if rows == columns:
        return plant, np.eye(rows)
    steady = plant.response(np.zeros(1, complex))[0].real
    return plant, np.linalg.svd(steady, full_matrices=False)[2].T


def without_delay(plant: Plant) -> Plant:
    """The plant with every dead time at zero."""
    blocks = tuple(replace(block, delay=0 * block.delay) for block in plant.blocks)
    return replace(plant, blocks=blocks)


def rational_model(plant: Plant, inputs: Array, least_lag: float) -> StateSpace:
    """P times `inputs`, with second-order Padé for dead time and `least_lag` on feedthrough.

    A state-space model with neither keeps its own states. Any other is balanced.
    """
    parts = [_rational_block(block, least_lag) for block in plant.blocks]
    rows, columns = np.eye(plant.shape[0]), np.eye(plant.shape[1])
    pairs = list(zip(parts, plant.blocks, strict=True))
    model = StateSpace(
        linalg.block_diag(*(part.a for part in parts)),
        np.vstack([part.b @ columns[block.columns] for part, block in pairs]) @ inputs,
        np.hstack([rows[:, block.rows] @ part.c for part, block in pairs]),
    )
    as_given = len(parts) == 1 and model.order == len(plant.blocks[0].a)
    return model if as_given else model.balanced()[0]


def _rational_block(block: Block, least_lag: float) -> StateSpace:
    a, b, c, d = block.a, block.b, block.c, block.d
    if d.any():
        lag = np.eye(len(d)) / least_lag
        a = np.block([[a, np.zeros((len(a), len(d)))], [lag @ c, -lag]])
        b, c = np.vstack([b, lag @ d]), np.eye(len(d), len(a), k=len(a) - len(d))
    for column in np.flatnonzero(block.delay):
        # exp(−θs) ≈ 1 − 12 θs / (θ²s² + 6 θs + 12), in states that are already balanced.
        rate, feed = 1 / block.delay[column], np.zeros((2, b.shape[1]))
        own = rate * np.array([[-6, -np.sqrt(12)], [np.sqrt(12), 0]])
        feed[0, column] = np.sqrt(12 * rate)
        a = np.block([[a, -b @ feed.T], [np.zeros((2, len(a))), own]])
        b, c = np.vstack([b, feed]), np.pad(c, ((0, 0), (0, 2)))
    return StateSpace(a, b, c)
