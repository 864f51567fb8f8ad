"""The sampled plant in velocity form, and its full-state LQR.

The paper's (6) has constant disturbance states, which no Riccati solver can stabilise. In changes
per sample they drop out: a load step only sets the first state, ξ[0] = B. The state ξ holds

    Δx[k],    Δu[k−1], Δu[k−2], … as far back as the dead times reach,    y[k−1],    d[k−1],

where d is the runtime's filtered derivative. The control law then reads

    Δu[k] = −(Kp Δy[k] + h Ki y[k] + Kd Δd[k]).
"""

from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array
from mimoloop.model.plant import Plant
from mimoloop.model.sampling import sample

_MAX_DOUBLINGS = 60
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class VelocityForm:
    """ξ[k+1] = A ξ[k] + B Δu[k]. The three slices of `measured` give Δy, h y and Δd from ξ."""

    a: Array
    b: Array
    measured: Array
    error: Array  # gives y from ξ


@dataclass(frozen=True, eq=False)
class Regulator:
    """The LQR, as the paper's (2): its cost to go is Δuᵀ Juu Δu + 2 Δuᵀ Jud ξ + a constant."""

    juu: Array
    jud: Array
    cost: float  # summed over the load steps

    @property
    def gain(self) -> Array:
        """K in Δu = −K ξ."""
        return np.asarray(np.linalg.solve(self.juu, self.jud))


def velocity_form(plant: Plant, h: float, filter_time: float) -> VelocityForm:
    """Exact for any dead time: see `mimoloop.model.sampling` for Γ₀, Γ₁ and the lags n."""
    (rows, columns), blocks = plant.shape, sample(plant, h).blocks
    depths = np.ones(columns, int)
    for block in blocks:
        np.maximum.at(depths, block.continuous.columns, block.lag + 1)
    first = sum(len(block.change) for block in blocks) + np.cumsum(depths) - depths
    size = first[-1] + depths[-1] + 2 * rows
    both = np.eye(size + columns)  # the state, then the input

    def past_input(column: int, age: int) -> Array:
        return np.asarray(both[first[column] + age - 1 if age else size + column])

    following: list[Array] = []
    change = np.zeros((rows, size + columns))
    for block in blocks:
        paths, own = list(zip(block.continuous.columns, block.lag, strict=True)), len(block.change)
        newer = np.array([past_input(column, lag) for column, lag in paths])
        older = np.array([past_input(column, lag + 1) for column, lag in paths])
        x = both[sum(len(part) for part in following) :][:own]
        following.append(x + block.change @ x + block.newer @ newer + block.older @ older)
        change[block.continuous.rows] += block.continuous.c @ x + block.continuous.d @ older
    for column, depth in enumerate(depths):
        following.append(np.array([past_input(column, age) for age in range(depth)]))

    last_error, last_slope = np.split(both[size - 2 * rows : size], 2)
    error, bend = last_error + change, (change - h * last_slope) / (filter_time + h)
    a, b = np.hsplit(np.vstack([*following, error, last_slope + bend]), [size])
    return VelocityForm(a, b, np.array([change, h * error, bend])[..., :size], error[:, :size])


def regulator(model: VelocityForm, error_weights: Array, effort_weights: Array) -> Regulator | None:
    """Solve the Riccati equation by doubling the horizon; None if the cost does not settle.

    Unlike a solver that splits eigenvalues, this is not upset by an integrator that a transfer
    matrix holds twice, and it is quick on the hundreds of states that dead time brings.
    """
    a, b, r = model.a, model.b, np.diag(effort_weights)
    reach, cost = b / effort_weights @ b.T, model.error.T * error_weights @ model.error
    total = 0.0
    for doublings in range(_MAX_DOUBLINGS):
        damped = np.linalg.solve(np.eye(len(a)) + reach @ cost, np.hstack([a, reach]))
        onward, spread = np.hsplit(damped, 2)
        a, reach, cost = a @ onward, reach + a @ spread @ a.T, cost + a.T @ cost @ onward
        previous, total = total, float(np.trace(b.T @ cost @ b))
        if not np.isfinite(total):
            break
        if _settled(previous, total, doublings, model):
            return Regulator(r + b.T @ cost @ b, b.T @ cost @ model.a, total)
    return None


def covariance(model: VelocityForm, lqr: Regulator) -> Array:
    """Σ ξ ξᵀ along the LQR loop's responses to the load steps, again by doubling."""
    a, total = model.a - model.b @ lqr.gain, model.b @ model.b.T
    size = 0.0
    for doublings in range(_MAX_DOUBLINGS):
        a, total = a @ a, total + a @ total @ a.T
        previous, size = size, float(np.trace(model.error @ total @ model.error.T))
        if _settled(previous, size, doublings, model):
            break
    return total


def _settled(previous: float, total: float, doublings: int, model: VelocityForm) -> bool:
    """The sum has stopped growing, over a horizon that is longer than every dead time."""
    return 1 << doublings > len(model.a) and abs(total - previous) <= _TOLERANCE * total
