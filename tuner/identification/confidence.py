"""Confidence intervals, from the fit's derivatives and its noise: (JJᵀ)⁻¹ J Σ Jᵀ (JJᵀ)⁻¹."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mimoloop.arrays import Array, significant
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.regression import Fit, Term

CONFIDENCE = 0.95
SIGMAS = 1.96  # of a normal distribution, for that confidence

_VAGUE = 0.5  # the half-width, over the value
_DRAWS = 4000


class Estimate(NamedTuple):
    """A value, and its 95 % confidence interval."""

    value: float
    low: float
    high: float

    @property
    def spread(self) -> float:
        """The interval's larger half, as a fraction of the value."""
        half = max(self.high - self.value, self.value - self.low)
        return half / abs(self.value) if self.value else math.inf

    @property
    def is_vague(self) -> bool:
        """Whether the value may be off by over a half."""
        return self.spread > _VAGUE

    @property
    def texts(self) -> tuple[str, str]:
        """The value and the interval, with as many digits as that deserves."""
        digits = 3 + min(max(int(-math.log10(self.spread + 1e-9) - 1), 0), 2) if self.value else 3
        value, low, high = (f"{significant(number, digits):g}" for number in self)
        return value, f"{low} to {high}"


class Covariance:
    """The uncertainty of a fit's coefficients and shapes, scaled so `SIGMAS` of it is 95 %."""

    def __init__(self, fit: Fit) -> None:
        self._fit, noise, data = fit, fit.noise, fit.data
        rows = np.vstack([fit.columns, fit.slopes])
        widths = [w for term in fit.structure.terms for w in _prior_widths(term, data)]
        variance = noise.white + noise.slow * noise.time_constant / data.interval  # at length
        prior = np.diag(np.append(np.zeros(len(fit.columns)), variance / np.square(widths)))
        lengths = np.sqrt(np.diag(gram := rows @ rows.T + prior)) + 1e-150
        inverse = np.linalg.inv(gram / np.outer(lengths, lengths) + 1e-11 * np.eye(len(rows)))
        inverse /= np.outer(lengths, lengths)
        covariance = (
            noise.covariance(data.time, inverse @ rows) + variance * inverse @ prior @ inverse
        )
        slow = [each.time_constant for each in (noise, data.weighting) if each and each.slow]
        samples = min([len(data.time), *(data.span / each for each in slow)])
        widening = stdtrit(max(samples - 1, 3), (1 + CONFIDENCE) / 2) / SIGMAS
        self.covariance: Array = covariance * widening**2

    def coefficient(self, column: int) -> Estimate:
        """A linear coefficient."""
        value = float(self._fit.coefficients[column])
        half = SIGMAS * math.sqrt(self.covariance[column, column])
        return Estimate(value, value - half, value + half)

    def of_gains(self) -> Array:
        """The gains' covariance, with zeros for a term that is absent."""
        fit = self._fit
        at = [fit.first_column(index) for index in range(len(fit.blocks))]
        present = np.array(fit.gains) != 0
        return np.asarray(self.covariance[np.ix_(at, at)] * np.outer(present, present))

    def draws(self, index: int) -> dict[str, Array]:
        """Plausible values of a term's parameters, the same at every call."""
        fit, term = self._fit, self._fit.structure.terms[index]
        form, first = term.dynamics.form, fit.first_column(index)
        shape = len(fit.columns) + sum(
            len(t.dynamics.form.shape) for t in fit.structure.terms[:index]
        )
        at = [*range(first, first + 1 + form.has_lead), *range(shape, shape + len(form.shape))]
        own = self.covariance[np.ix_(at, at)]
        sizes = np.sqrt(np.diag(own)) + 1e-150
        values, vectors = np.linalg.eigh(own / np.outer(sizes, sizes))
        normal = np.random.default_rng(0).standard_normal((len(at), _DRAWS // 2))
        changes = sizes[:, None] * (
            vectors * np.sqrt(np.abs(values)) @ np.hstack([normal, -normal])
        )
        linear, shaped = np.split(changes, [1 + form.has_lead])
        linear = linear + fit.coefficients[at[: len(linear)], None]
        return {"lead": linear[-1] / linear[0]} | _shapes(term, shaped, fit.data)


def gains_of(fit: Fit) -> list[Estimate]:
    """Each term's gain; zero for one that is absent."""
    spread = Covariance(fit)
    return [
        spread.coefficient(fit.first_column(index)) if len(block) else Estimate(0.0, 0.0, 0.0)
        for index, block in enumerate(fit.blocks)
    ]


def including(estimate: Estimate, other: Estimate) -> Estimate:
    """The same value, with an interval that covers the other's too."""
    return Estimate(estimate.value, min(estimate.low, other.low), max(estimate.high, other.high))


def from_draws(value: float, draws: Array) -> Estimate:
    """The middle 95 % of the draws, which includes the value."""
    low, high = np.quantile(draws, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return Estimate(float(value), float(min(low, value)), float(max(high, value)))


def _prior_widths(term: Term, data: Experiment) -> list[float]:
    """A weak prior on the delay in samples, the log lag and the log damping keeps each finite."""
    form, _, lag, _ = term.dynamics
    samples = (data.span / 10 if form.integrates else lag) / data.interval
    return [0.5 + samples, 1.5, 1.0][: len(form.shape)]


def _shapes(term: Term, changes: Array, data: Experiment) -> dict[str, Array]:
    (form, delay, lag, _), interval = term.dynamics, data.interval
    # Where a lag lasts only a few samples, still quicker dynamics pass for part of the delay.
    blur = min(4 * interval / lag, 1.0) / SIGMAS * ("lag" in form.shape and not data.held)
    widening = math.hypot(1.0, blur / (changes[0].std() + 1e-12))
    shapes = {"delay": np.maximum(delay + interval * widening * changes[0], 0.0)}
    for name, change in zip(form.shape[1:], changes[1:], strict=True):
        shapes[name] = getattr(term.dynamics, name) * np.exp(np.clip(change, -10, 10))
    return shapes
