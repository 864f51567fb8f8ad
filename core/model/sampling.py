"""The plant as the controller sees it: through a zero-order hold and a sampler, exactly.

A dead time of (n + f) samples splits each period in two, and gives

    x[k+1] = x[k] + (Φ − I) x[k] + Γ₀ u[k−n] + Γ₁ u[k−n−1]
    y[k]   = C x[k] + D u[k−n−1]

A sample is taken just before anything else that happens at the same instant.
This is the only module of core that needs scipy, and the runtime never imports it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.model.plant import Block, Plant, stacked, transfer


@dataclass(frozen=True, eq=False)
class SampledBlock:
    """One block of the plant in the form above."""

    continuous: Block
    change: Array  # Φ − I, which keeps its precision when the sampling is fast
    newer: Array  # Γ₀
    older: Array  # Γ₁
    lag: Indices  # n, for each input


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """All blocks of a plant, sampled with one period."""

    shape: tuple[int, int]
    blocks: tuple[SampledBlock, ...]
    period: float

    def response(self, s: ComplexArray) -> ComplexArray:
        """The discrete transfer matrix at z = exp(s · period)."""
        total = np.zeros((len(s), *self.shape), dtype=complex)
        exponent = s * self.period
        z_minus_one, z_inverse = np.expm1(exponent), np.exp(-exponent)[:, None, None, None]
        delays = np.exp(-exponent[:, None] * self._lags)
        for change, inputs, c, d, lag, rows, columns in self._stacks:
            both, width = transfer(change, inputs, c, z_minus_one), d.shape[2]
            undelayed = both[..., :width] + (both[..., width:] + d) * z_inverse
            late = delays[:, self._lags.searchsorted(lag[:, None])]
            total[:, rows[:, :, None], columns[:, None]] += undelayed * late
        return total

    @cached_property
    def _lags(self) -> Indices:
        return np.unique([lag for block in self.blocks for lag in block.lag])

    @cached_property
    def _stacks(self) -> list[tuple[Any, ...]]:
        return stacked(
            (own.change, np.hstack([own.newer, own.older]), b.c, b.d, own.lag, b.rows, b.columns)
            for own in self.blocks
            for b in [own.continuous]
        )


def sample(plant: Plant, period: float) -> SampledPlant:
    """Discretise without approximation, whatever the dead times."""
    blocks = []
    for block in plant.blocks:
        lag = np.floor(block.delay / period + 1e-9).astype(np.intp)  # 0.3 / 0.1 is 3 samples
        late = np.maximum(block.delay - lag * period, 0.0)
        whole = _integral(block.a, period)
        newer = np.column_stack(
            [_integral(block.a, period - time) @ b for time, b in zip(late, block.b.T, strict=True)]
        )
        blocks.append(SampledBlock(block, block.a @ whole, newer, whole @ block.b - newer, lag))
    return SampledPlant(plant.shape, tuple(blocks), period)


def _integral(a: Array, time: float) -> Array:
    """The integral of exp(A t) from 0 to `time`."""
    order = len(a)
    augmented = np.eye(2 * order, k=order)
    augmented[:order, :order] = a * time
    return np.asarray(time * expm(augmented)[:order, order:], dtype=float)
