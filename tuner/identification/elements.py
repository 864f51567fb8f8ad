"""What a fit says about an output and each of its elements, in an engineer's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array
from mimoloop.model.plant import Element
from mimoloop.tuner.identification.confidence import Covariance, Estimate, from_draws, including
from mimoloop.tuner.identification.regression import Fit
from mimoloop.tuner.identification.responses import Form
from mimoloop.tuner.identification.selection import plausible_alternatives, tied

_SMALL = 0.1  # of the main element's effect


@dataclass(frozen=True, kw_only=True)
class FittedElement:
    """gain · (lead·s + 1) · exp(−delay·s), over a factor (lag·s + 1) for each of the `lags`.

    With a `damping` ζ it oscillates, and its one lag T stands for T²s² + 2ζTs + 1. One that
    `integrates` has a further factor s, and its gain is a slope. `doubt` says why the data do not
    determine it, and is empty if they do.
    """

    gain: Estimate
    delay: Estimate | None = None
    lags: tuple[Estimate, ...] = ()
    damping: Estimate | None = None
    lead: Estimate | None = None
    integrates: bool = False
    doubt: str = ""

    @property
    def form(self) -> str:
        """In words."""
        if not self.gain.value:
            return "no effect seen"
        order = "second order" if self.damping or len(self.lags) == 2 else "first order"
        if self.integrates:
            return "integrating" + " with a lag" * bool(self.lags) + " and a zero" * bool(self.lead)
        return order + " with a zero" * bool(self.lead)

    @property
    def figures(self) -> list[tuple[str, Estimate]]:
        """Those that it has, by name."""
        named = [
            ("slope" if self.integrates else "gain", self.gain),
            *(("lag", x) for x in self.lags),
        ]
        return named + [(k, x) for k in ("damping", "lead", "delay") if (x := getattr(self, k))]

    @property
    def transfer_function(self) -> Element:
        """With the best values."""
        den: Array = np.ones(1)
        for lag in self.lags:
            den = np.convolve(den, [lag.value, 1.0])
        if self.damping is not None:
            den = np.array(
                [self.lags[0].value ** 2, 2 * self.damping.value * self.lags[0].value, 1]
            )
        num = [self.gain.value * x for x in ([self.lead.value] if self.lead else []) + [1.0]]
        delay = self.delay.value if self.delay else 0.0
        return Element(num, den.tolist() + [0.0] * self.integrates, delay)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedOutput:
    """An output's elements by input or disturbance, and the readings that they were fitted to.

    `fit` is 100 (1 − ‖measured − fitted‖ / ‖measured − mean‖). `held_out_fit` is on the same scale,
    for the last quarter of the record as the rest predicts it; None if that cannot be done.
    """

    elements: Mapping[str, FittedElement]
    fit: float
    held_out_fit: float | None
    start: str  # how the record begins, in words
    time: Array
    measured: Array
    fitted: Array


def elements_of(fit: Fit, computing_delays: Sequence[float]) -> list[FittedElement]:
    """One for each input, with that much taken off its dead time."""
    spread = Covariance(fit)
    return [
        _absent(fit, index)
        if term.dynamics.form is Form.NONE
        else _present(fit, spread, index, computing_delays[index])
        for index, term in enumerate(fit.structure.terms)
    ]


def _absent(fit: Fit, index: int) -> FittedElement:
    """Its interval is that of an element as slow as the output's main one."""
    trial = Fit(fit.data, fit.structure.with_term(index, tied(fit, index)))
    _, low, high = Covariance(trial).coefficient(trial.first_column(index))
    could_matter = max(-low, high) * trial.blocks[index][0].std() > _SMALL * max(fit.strengths)
    doubt = "no effect stands out from the noise, so the gain is set to zero" * bool(could_matter)
    return FittedElement(gain=Estimate(0.0, min(low, 0.0), max(high, 0.0)), doubt=doubt)


def _present(fit: Fit, spread: Covariance, index: int, computing_delay: float) -> FittedElement:
    (form, delay, lag, damping), _, tie = fit.structure.terms[index]
    first, draws = fit.first_column(index), spread.draws(index)
    gain, swings = spread.coefficient(first), "damping" in draws and damping < 1
    lags = [from_draws(lag, draws["lag"])] if "lag" in draws else []
    if "damping" in draws:
        best = _both_lags(lag, damping, swings)
        drawn = _both_lags(draws["lag"], draws["damping"], swings)
        lags = [from_draws(float(value), each) for value, each in zip(best, drawn, strict=True)]
    lead = fit.coefficients[first + 1] / gain.value if form.has_lead else None

    delays = from_draws(delay, draws["delay"])
    # Each would share the time out in another way.
    for alternative in plausible_alternatives(fit, index):
        own, its = alternative.structure.terms[index].dynamics, Covariance(alternative)
        delays = including(delays, from_draws(own.delay, its.draws(index)["delay"]))
        if own.form.integrates == form.integrates:
            gain = including(gain, its.coefficient(alternative.first_column(index)))
    late = np.array(delays) + np.array([0, 0, fit.data.earlier[index]]) - computing_delay
    late[late < 1e-3 * fit.data.interval] = 0.0

    doubt = "its gain may be off by over a half" * gain.is_vague
    if tie is not None:
        doubt = "its lag is not known, and is kept near that of the output's main element"
    elif lags and lag > 0.95 * fit.data.span:
        doubt = "it is slower than the record is long, so its gain and lag are too small"
    return FittedElement(
        gain=gain,
        delay=Estimate(*late.tolist()),
        lags=tuple(lags),
        damping=from_draws(damping, draws["damping"]) if swings else None,
        lead=None if lead is None else from_draws(lead, draws["lead"]),
        integrates=form.integrates,
        doubt=doubt,
    )


def _both_lags(total: Array | float, damping: Array | float, swings: bool) -> list[Array]:
    """The two time constants that add up to `total`; or 1/ω, for an element that swings."""
    if swings:
        return [np.asarray(total / (2 * damping))]
    apart = np.sqrt(np.maximum(1 - 1 / np.square(damping), 0.0))
    return [np.asarray(total * (1 + side * apart) / 2) for side in (1, -1)]
