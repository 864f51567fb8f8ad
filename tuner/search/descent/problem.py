"""A cost in the frequency domain, and its exact value for gains that are stable in every case."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mimoloop.arrays import Array
from mimoloop.stability.closed_loop import ClosedLoop, Peak, stable_loop
from mimoloop.stability.limit import Limit, out_of_reach
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response, largest_gain
from mimoloop.tuner.search.descent.linearised import Point, Shape
from mimoloop.tuner.search.gain_form import TunedTerms


@dataclass(frozen=True, eq=False)
class Cost:
    """On the nominal plant: ‖energy‖₂² of the sampled loop, plus Σ weight ‖peak‖∞."""

    energy: Shape | None = None
    peaks: Sequence[tuple[float, Sequence[Shape]]] = ()  # each is the highest of its shapes
    bounds: Mapping[int, float] = field(default_factory=dict)  # on σ̄ of gain matrices, by index

    def admit(self, gains: Array) -> Array:
        """The gains, with each singular value that is over its bound brought down to it."""
        gains = gains.copy()
        for index, bound in self.bounds.items():
            left, values, right = np.linalg.svd(gains[index], full_matrices=False)
            gains[index] = left * np.minimum(values, bound) @ right
        return gains


@dataclass(frozen=True)
class SensitivityConstraint:
    """The limit on S. One that is not `firm` gives way where keeping it would cost very much."""

    s_max: float
    firm: bool

    @property
    def price(self) -> float:
        """How many per cent of cost are worth one per cent of S above the limit."""
        return 50.0 if self.firm else 4.0

    def outcome(self, peak: float) -> tuple[dict[str, Limit], tuple[str, ...]]:
        """The limit to claim for a design with this peak, and any warning."""
        if self.s_max == math.inf:
            return {}, ()
        wanted, reached = Limit.of(self.s_max), Limit.of(peak)
        if self.firm or peak <= 1.004 * self.s_max:
            return {"S": wanted}, ()
        return {"S": reached}, (out_of_reach("s_max", wanted, reached),)


@dataclass(frozen=True, eq=False)
class Trial:
    """Gains that are stable in every case, and how they do on the exact loops."""

    gains: Array
    cost: float
    closed: list[ClosedLoop]
    cost_peaks: list[list[Peak]]  # for each peak in the cost
    s_peaks: list[list[Peak]]  # for each case

    @property
    def s_peak(self) -> float:
        """‖S‖∞ in the worst case."""
        return max(peaks[0].value for peaks in self.s_peaks)


@dataclass(frozen=True, eq=False)
class Problem:
    """A cost, the gains that may change, and the cases, of which the first is nominal."""

    form: TunedTerms
    cases: Sequence[OpenLoop]
    cost: Cost
    s_limit: SensitivityConstraint

    def trial(self, gains: Array) -> Trial | None:
        """Judge the gains; None if any case is unstable."""
        controller, loops = self.form.controller(gains), []
        for case in self.cases:
            if (closed := stable_loop(case, controller)) is None:
                return None
            loops.append(closed)
        peaks = [loops[0].maxima(self.measure(shapes, gains)) for _, shapes in self.cost.peaks]
        total = sum(
            weight * p[0].value for (weight, _), p in zip(self.cost.peaks, peaks, strict=True)
        )
        if self.cost.energy is not None:
            frequencies, weights = self.quadrature(loops[0])
            total += self.cost.energy(self.point(frequencies, gains)).squares(weights)[0]
        return Trial(gains, total, loops, peaks, [closed.peaks("S") for closed in loops])

    def merit(self, trial: Trial, forgiven: float = 1e-4) -> float:
        """What is minimised: the logarithm of the cost, plus the price of too high an S."""
        excess = max(trial.s_peak / self.s_limit.s_max - 1 - forgiven, 0)
        return math.log(trial.cost) + self.s_limit.price * excess

    def point(self, frequencies: Array, gains: Array) -> Point:
        """The nominal loop at these frequencies."""
        terms = self.form.terms(frequencies, self.cases[0].continuous)
        return Point(frequencies, self.cases[0].response(1j * frequencies), terms, gains)

    def measure(self, shapes: Sequence[Shape], gains: Array) -> Callable[[Response], Array]:
        """The largest singular value among these shapes, as `ClosedLoop.maxima` takes it."""

        def highest(response: Response) -> Array:
            point = self.point(self.above_zero(response.frequencies), gains)
            return np.asarray(np.max([largest_gain(shape(point).value) for shape in shapes], 0))

        return highest

    def above_zero(self, frequencies: Array) -> Array:
        """The integrators have no response at zero itself."""
        return np.maximum(frequencies, 1e-7 / self.cases[0].slowest_time)

    def quadrature(self, closed: ClosedLoop) -> tuple[Array, Array]:
        """Simpson's rule on the loop's own grid. By Parseval it turns squares into sums in time."""
        grid = closed.swept.frequencies
        widths = np.diff(grid) * self.form.loop.sample_time / np.pi
        weights = np.concatenate([np.append(widths, 0) + np.append(0, widths), 4 * widths]) / 6
        return self.above_zero(np.append(grid, (grid[1:] + grid[:-1]) / 2)), weights
