"""A linear plant with exact dead time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices, Mask, rank


@dataclass(frozen=True)
class Element:
    """num(s) / den(s) · exp(−delay·s), with coefficients from the highest power down."""

    num: Sequence[float]
    den: Sequence[float]
    delay: float = 0.0


@dataclass(frozen=True, eq=False)
class Block:
    """dx/dt = A x + B v and y = C x + D v, where v[j](t) is actuator columns[j] at t − delay[j].

    y adds to the measurements listed in `rows`.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    delay: Array
    rows: Indices
    columns: Indices

    @property
    def poles(self) -> ComplexArray:
        """The eigenvalues of A. A real part within rounding of zero is made exactly zero."""
        poles = np.linalg.eigvals(self.a).astype(complex)
        poles.real[np.abs(poles.real) <= 1e-12 * np.abs(poles).max(initial=0.0)] = 0.0
        return poles


@dataclass(frozen=True, eq=False)
class Plant:
    """Changes of the measurements (rows) caused by changes of the actuators (columns).

    It is a sum of blocks: a single one for a state-space model, and one per element of a
    transfer matrix, so that every element keeps its own dead time.
    """

    shape: tuple[int, int]
    blocks: tuple[Block, ...]
    unstable_poles: int  # how many poles feedback must move, integrators included

    @classmethod
    def from_state_space(cls, a: Array, b: Array, c: Array, d: Array, input_delay: Array) -> Self:
        """The model as given: a hidden unstable mode counts as unstable."""
        rows, columns = d.shape
        block = Block(a, b, c, d, input_delay, np.arange(rows), np.arange(columns))
        return cls((rows, columns), (block,), int(np.sum(block.poles.real >= 0)))

    @classmethod
    def from_elements(cls, elements: Sequence[Sequence[Element]]) -> Self:
        """A matrix of proper transfer functions."""
        shape = len(elements), len(elements[0])
        blocks = tuple(
            _realise(element, row, column)
            for row, line in enumerate(elements)
            for column, element in enumerate(line)
            if any(element.num)
        )
        return cls(shape, blocks, _count_unstable_poles(blocks, shape))

    def response(self, s: ComplexArray) -> ComplexArray:
        """P(s) at each complex frequency, with shape (frequencies, measurements, actuators)."""
        total = np.zeros((len(s), *self.shape), dtype=complex)
        for a, b, c, d, delay, rows, columns in self._stacks:
            late = np.exp(-s[:, None, None, None] * delay[:, None])
            total[:, rows[:, :, None], columns[:, None]] += (transfer(a, b, c, s) + d) * late
        return total

    @cached_property
    def _stacks(self) -> list[tuple[Any, ...]]:
        return stacked((b.a, b.b, b.c, b.d, b.delay, b.rows, b.columns) for b in self.blocks)

    @cached_property
    def poles(self) -> ComplexArray:
        """The poles of all blocks."""
        return np.concatenate([np.zeros(0, complex), *(block.poles for block in self.blocks)])

    @cached_property
    def steady_gain(self) -> Array | None:
        """P(0), or None for a plant that does not settle by itself."""
        return None if self.unstable_poles else self.response(np.zeros(1, complex))[0].real

    @cached_property
    def delays(self) -> Array:
        """The dead time of each element."""
        delays = np.zeros(self.shape)
        for block in self.blocks:
            delays[block.rows[:, None], block.columns] = block.delay
        return delays

    @cached_property
    def slowest_time(self) -> float:
        """The longest time constant of a decaying mode, plus the longest dead time."""
        decay = -self.poles.real[self.poles.real < 0]
        return float(1 / decay.min(initial=np.inf) + self.delays.max())

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) · P · diag(columns)."""
        blocks = []
        for block in self.blocks:
            left, right = rows[block.rows, None], columns[block.columns]
            blocks.append(
                replace(block, b=block.b * right, c=left * block.c, d=left * block.d * right)
            )
        return replace(self, blocks=tuple(blocks))

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        """The plant between these measurements and actuators, which are in rising order."""
        blocks = []
        for block in self.blocks:
            down, across = np.isin(block.rows, rows), np.isin(block.columns, columns)
            if down.any() and across.any():
                b, c, d = block.b[:, across], block.c[down], block.d[down][:, across]
                places = (
                    np.searchsorted(rows, block.rows[down]),
                    np.searchsorted(columns, block.columns[across]),
                )
                kept = _reaching(block.a, c) if d.size < block.d.size else slice(None)
                a, delay = block.a[kept][:, kept], block.delay[across]
                blocks.append(Block(a, b[kept], c[:, kept], d, delay, *places))
        shape, in_state_space = (len(rows), len(columns)), any(b.d.size > 1 for b in self.blocks)
        unstable = self.unstable_poles
        if in_state_space:
            unstable = min(sum(int(np.sum(block.poles.real >= 0)) for block in blocks), unstable)
        elif len(blocks) < len(self.blocks):
            unstable = _count_unstable_poles(blocks, shape)
        return replace(self, shape=shape, blocks=tuple(blocks), unstable_poles=unstable)

    def rearranged(self, names: Sequence[str], wanted: Sequence[str]) -> Self:
        """With the columns that are wanted, of these. One that it lacks has no effect."""
        kept = [n for n, name in enumerate(names) if name in wanted]
        part, places = self.part(range(self.shape[0]), kept), [wanted.index(names[n]) for n in kept]
        blocks = tuple(replace(b, columns=np.take(places, b.columns)) for b in part.blocks)
        return replace(part, shape=(self.shape[0], len(wanted)), blocks=blocks)

    def delayed(self, extra: float | Array) -> Self:
        """The plant with more dead time: the same on every actuator, or one for each."""
        each = np.broadcast_to(extra, self.shape[1])
        blocks = tuple(replace(b, delay=b.delay + each[b.columns]) for b in self.blocks)
        return replace(self, blocks=blocks)


def _reaching(a: Array, c: Array) -> Mask:
    """The states that have a way to these outputs."""
    seen = np.asarray(c.any(axis=0))
    for _ in a:
        seen = seen | a[seen].any(axis=0)
    return seen


def just_above_zero(sample_time: float, *plants: Plant) -> ComplexArray:
    """The frequency for a steady gain, at which a plant with integrators has one too."""
    return np.array([1e-9 / max(sample_time, *(plant.slowest_time for plant in plants)) + 0j])


def stacked(blocks: Iterable[Sequence[Array | Indices]]) -> list[tuple[Any, ...]]:
    """The arrays of all blocks that have the same sizes, along a new first axis."""
    alike = defaultdict(list)
    for arrays in blocks:
        alike[tuple(each.shape for each in arrays)].append(arrays)
    return [tuple(map(np.array, zip(*each, strict=True))) for each in alike.values()]


def transfer(a: Array, b: Array, c: Array, s: ComplexArray) -> ComplexArray:
    """C (sI − A)⁻¹ B of stacked blocks, with shape (frequencies, blocks, outputs, inputs)."""
    at = s[:, None, None, None]
    if a.shape[1] == 1:  # most blocks are a single lag, where a division is far quicker
        return np.asarray(c @ b * (1 / (at - a)))
    parts = np.array_split(at, 1 + len(s) * a.size // 2_000_000)  # bounds the memory
    solved = [c @ np.linalg.solve(part * np.eye(a.shape[1]) - a, b) for part in parts]
    return np.concatenate(solved, dtype=complex)


def _realise(element: Element, row: int, column: int) -> Block:
    """The controllable canonical form, in a time scale that keeps its entries of one size."""
    num = np.trim_zeros(np.array(element.num, dtype=float), "f")
    den = np.trim_zeros(np.array(element.den, dtype=float), "f")
    while num[-1] == 0 and den[-1] == 0:
        num, den = num[:-1], den[:-1]
    order, last = len(den) - 1, np.flatnonzero(den)[-1]
    rate = abs(den[last] / den[0]) ** (1 / last) if last else 1.0
    divisor = den[0] * rate ** np.arange(order + 1)
    num, den = np.pad(num, (len(den) - len(num), 0)) / divisor, den / divisor
    a = np.eye(order, k=-1)
    a[:1] = -den[1:]
    return Block(
        a=rate * a,
        b=rate * np.eye(order, 1),
        c=(num[1:] - num[0] * den[1:])[None],
        d=num[None, :1],
        delay=np.array([element.delay], dtype=float),
        rows=np.array([row]),
        columns=np.array([column]),
    )


def growth_rate(poles: ComplexArray) -> float:
    """Of the mode that runs away fastest. Zero if all settle or integrate."""
    return float(poles.real.max(initial=0.0))


def _count_unstable_poles(blocks: Sequence[Block], shape: tuple[int, int]) -> int:
    """The order of the unstable part of a transfer matrix.

    Two valves on one tank give two integrating elements but a single integrator, so integrators
    count as the rank of their slopes. Any other unstable pole that is repeated along a row or a
    column is refused: simulated element by element, its copies would drift apart without bound.
    """
    unstable = [(b, poles) for b in blocks if len(poles := b.poles[b.poles.real >= 0])]
    for (first, first_poles), (second, second_poles) in combinations(unstable, 2):
        if first.rows[0] == second.rows[0] or first.columns[0] == second.columns[0]:
            equal = np.isclose(first_poles[:, None], second_poles, rtol=1e-6, atol=0)
            if equal.sum() > 1 or np.any(first_poles[equal.any(axis=1)] != 0):
                raise ValueError("two elements of one row or column share an unstable pole")
    slopes, count = np.zeros(shape), 0
    for block, poles in unstable:
        count += len(poles)
        if np.sum(poles == 0) == 1:
            count -= 1
            # In canonical form the last state is the integral, and the one before it its input.
            feed = -block.b[0, 0] / block.a[0, -2] * block.a[-1, -2] if len(block.a) > 1 else 1.0
            slopes[block.rows[0], block.columns[0]] = block.c[0, -1] * feed
    return count + rank(slopes)
