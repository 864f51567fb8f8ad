"""The cost and the limits as one smooth function of the gains, with its gradient.

    merit = ½ log IAE(set points) + ½ log IAE(loads) + Σ price · max(0, excess)

Each IAE is that of its worst case. Every maximum is taken as a logarithm of summed exponentials,
as sharp as the slack allows. That keeps the gains inside a limit, by a few times the slack.
"""

from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array, Indices
from mimoloop.tuner.methods.iae.errors import UPSETS, ErrorIntegrals
from mimoloop.tuner.methods.iae.limits import Excess, Limits
from mimoloop.tuner.search.descent.linearised import Linearised, Point
from mimoloop.tuner.search.soft_maximum import soft_maximum

_CASE_SLACK = 0.05  # a case whose IAE is this much under the worst counts a third as much
_NEGLIGIBLE = 10  # slacks under a limit


class Merit:
    """For gains near those of `start`. `cases` has the case of each of its points.

    Its first `costed` points are whole cases on the grid, beginning with the nominal one.
    """

    def __init__(
        self,
        integrals: ErrorIntegrals,
        limits: Limits,
        start: Point,
        cases: Indices,
        costed: int,
        slack: float,
    ) -> None:
        self._integrals, self._start, self._costed = integrals, start, costed
        self._limits = [
            (limit.around(start, at, -_NEGLIGIBLE * slack), limit.price, slack)
            for limit in limits.peaks.values()
            if len(at := limit.holds_in(cases))
        ]
        self._limits += [
            (limit.excess, limit.price, limit.slack or slack) for limit in limits.responses.values()
        ]
        # Within this much of zero, an absolute value is rounded off.
        sizes = (np.abs(self._parts(upset(start))).mean() for upset in UPSETS)
        self._roundings = [np.sqrt(slack) / 2 * size for size in sizes]

    def __call__(self, gains: Array) -> tuple[float, Array]:
        """The merit and its gradient."""
        point = replace(self._start, gains=gains)
        terms: list[tuple[float, Array | float]]
        terms = [self._cost(u(point), r) for u, r in zip(UPSETS, self._roundings, strict=True)]
        terms += [_penalty(excess(point), price, slack) for excess, price, slack in self._limits]
        return sum(value for value, _ in terms), np.asarray(sum(slope for _, slope in terms))

    def _parts(self, errors: Linearised) -> Array:
        parts = self._integrals.parts(errors.value[: self._costed])
        return np.asarray(self._integrals.weights * parts)

    def _cost(self, errors: Linearised, rounding: float) -> tuple[float, Array]:
        parts = self._parts(errors)
        sizes = np.sqrt(parts**2 + rounding**2)
        totals = (sizes - rounding).sum(axis=(1, 2, 3))
        worst, shares = soft_maximum(np.log(totals), _CASE_SLACK)
        slope = (shares / totals)[:, None, None, None] * self._integrals.weights * parts / sizes
        return worst / 2, self._integrals.gradient(errors, slope / 2)


def _penalty(excess: Excess, price: float, slack: float) -> tuple[float, Array | float]:
    if not excess.values.size:
        return 0.0, 0.0
    highest, shares = soft_maximum(np.append(excess.values, 0.0), slack)
    return price * highest, excess.gradient(price * shares[:-1].reshape(excess.values.shape))
