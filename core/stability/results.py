"""The loop from one result of its analysers to the next, for an exact Nyquist test.

A hold makes the loop periodic, with M samples to a period. Between results it is an ordinary loop,
with G(z) from what the analysers read to minus what they would, and A(z) from a ē in
control/holds.py. Result r is taken in sample t[r]. So from one period's results to another's,

    L[r, s](zᴹ) = 1/M Σₓ x^(t[r] − t[s]) Σⱼ (G[r, s](x) + a[j] A[r, s](x)) x⁻ʲ

over all x with xᴹ = zᴹ, and the samples j for which result s stands. The determinant of the whole
loop is det(I + L), times that of the loop between results at each such x.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.errors import DesignError
from mimoloop.stability.open_loop import OpenLoop

_MOST_RESULTS = 100  # in a period
_NEGLIGIBLE_GAIN = 0.002  # of G; the aliases beyond add up to less than that
_AT_ONCE = 20_000  # frequencies, to bound the memory


class Results:
    """`gain` gives G and A at some frequencies, and `frequencies` are close enough to follow it.

    `grid` has those, folded into half a turn of zᴹ. Analysers begin their periods together.
    """

    def __init__(
        self,
        case: OpenLoop,
        gain: Callable[[Array], ComplexArray],
        laplace: Callable[[Array], ComplexArray],
        frequencies: Array,
    ) -> None:
        self._gain, self._laplace, self._h = gain, laplace, case.loop.sample_time
        holds = case.holds[case.holds > 1]
        self._samples, results = _pattern(holds.tolist())
        self._analysers, self._starts, ends = np.transpose(results)
        self._lengths, self._ahead = ends - self._starts, (holds[self._analysers] - 1) / 2

        turn = 2 * np.pi / (self._samples * self._h)
        felt = np.abs(gain(frequencies)).max(axis=(2, 3)) @ [1, holds.max() / 2] > _NEGLIGIBLE_GAIN
        frequencies = frequencies[: np.flatnonzero(felt).max(initial=0) + 2]
        count = min(2 * math.ceil(frequencies[-1] / turn) + 1, self._samples)
        self._aliases = turn * (np.arange(count) - count // 2)
        # The aliases turn it as a dead time would, in steps that the first of them resolves.
        delay = (case.longest_delay + self._samples * self._h) * turn
        even = np.linspace(0, turn / 2, 2 + math.ceil(2 * delay))
        folded = np.abs((frequencies + turn / 2) % turn - turn / 2)
        folded[0] = 0.0
        self.grid = np.union1d(even, folded)

    def return_difference(self, frequencies: Array) -> ComplexArray:
        """I + L."""
        numbers = len(frequencies) * len(self._aliases) * len(self._starts)
        parts = np.array_split(frequencies, min(1 + numbers // _AT_ONCE, len(frequencies)))
        return np.asarray(np.eye(len(self._starts)) + np.concatenate([*map(self._lifted, parts)]))

    def _lifted(self, frequencies: Array) -> ComplexArray:
        every = frequencies[:, None] + self._aliases
        gain = self._gain(np.abs(every).ravel())
        gain = gain.reshape(*every.shape, *gain.shape[1:])
        gain[every < 0] = gain[every < 0].conj()
        log_x = self._laplace(every)[..., None] * self._h
        taken, last = np.exp(log_x * self._starts), np.exp(-log_x * self._lengths)
        held = np.expm1(-log_x * self._lengths) / np.expm1(-log_x)  # Σ x⁻ʲ, and then Σ a[j] x⁻ʲ
        led = (self._ahead + 1 - held - (self._ahead + 1 - self._lengths) * last) / -np.expm1(
            -log_x
        )
        lifted = np.empty((len(frequencies), *2 * self._starts.shape), complex)
        for n in range(gain.shape[3]):
            own, (g, a) = self._analysers == n, np.moveaxis(gain[:, :, :, n, self._analysers], 2, 0)
            lifted[:, own] = taken[..., own].mT @ ((g * held + a * led) / taken)
        return np.asarray(lifted / self._samples, complex)


def _pattern(holds: list[float]) -> tuple[int, list[tuple[int, int, int]]]:
    """M; and for each result its analyser, its t and the next t. Holds count to ¼ of a sample."""
    for finest in (4, 1):
        periods = [Fraction(hold).limit_denominator(finest) for hold in holds]
        samples = math.lcm(*(period.numerator for period in periods))
        if sum(samples / period for period in periods) <= _MOST_RESULTS:
            return samples, [
                (n, *ends)
                for n, period in enumerate(periods)
                for ends in pairwise(math.ceil(k * period) for k in range(samples // period + 1))
            ]
    raise DesignError(
        f"the loop cannot be verified: its analysers take over {_MOST_RESULTS} results to come "
        "into step again. Round each `update_every` up, to times with a smaller common multiple."
    )
