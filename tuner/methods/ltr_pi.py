"""A PI that matches a Kalman filter loop.

D.-S. Hwang and P.-L. Hsu, "A Practical Design for a Multivariable Proportional–Integral Controller
in Industrial Applications" (1997). Equation numbers are the paper's.

Stage 1 decouples: on the model without dead time, it brings the PI loop as near as it can to a
Kalman filter loop that crosses over at one frequency in every direction. Stage 2 damps: on the
plant with its dead time, it scales each measurement's gains until its loop has a phase margin.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mimoloop.arrays import Array, ComplexArray
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError
from mimoloop.model.plant import Plant
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response, largest_gain
from mimoloop.tuner.method import Figure, Method, Proposal
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.bandwidth import PeakLimits, quickest
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.rational import StateSpace, rational_model, squared_down, without_delay


@dataclass(frozen=True, eq=False)
class _Match:
    gains: Array  # Kp and Ki, for the model's inputs
    error: float  # (16)
    share: float  # (16) over the norm of what was to be matched


def propose(loop: Loop, progress: Progress) -> Proposal:
    """Stage 1, then stage 2 if the loop file asks for phase margins."""
    (plant, inputs), form, settings = squared_down(loop), TunedTerms(loop), loop.tune.ltr_pi
    model = rational_model(without_delay(plant), inputs, loop.sample_time)
    limit, unit = crossover_limit(loop, plant, inputs), f"rad/{loop.time_unit}"

    if (crossover := settings.crossover) is None:
        peak_limits = PeakLimits.usual(loop)

        def excess(speed: float) -> float:
            match = _match(model, speed)
            return peak_limits.excess(form.controller(inputs @ match.gains)) if match else math.inf

        crossover, _ = quickest(loop, excess, fastest=limit)
    progress(f"ltr-pi: stage 1, crossing over at {crossover:.4g} {unit}")
    if (match := _match(model, crossover)) is None:
        raise DesignError(
            f"ltr-pi found no Kalman filter for a crossover of {crossover:g} {unit}. "
            "Give one nearer the plant's own speed, and check each signal's `scale`."
        )
    gains = inputs @ match.gains
    figures = {
        "crossover": Figure(f"Crossover of the target loop [{unit}]", crossover),
        "matching_error": Figure("Matching error (16)", match.error),
        "matching_share": Figure("The same, as a share of the target", match.share),
    }
    if limit < math.inf:
        figures["crossover_limit"] = Figure(f"Crossover that dead time allows [{unit}]", limit)
    if settings.phase_margins is not None:
        progress("ltr-pi: stage 2")
        nominal = OpenLoop(loop, loop.cases()[0], loop.tune.continuous)
        factors = _damping_factors(
            form, nominal, gains, np.full(gains.shape[2], settings.phase_margins)
        )
        gains = gains * factors  # (19)
        figures["stage_2_factors"] = Figure("Gain factors of stage 2", tuple(factors.tolist()))
    warning = f"the crossover of {crossover:g} {unit} is over the {limit:.3g} that dead time allows"
    return Proposal(form.controller(gains), {}, figures, (warning,) if crossover > limit else ())


def _match(model: StateSpace, crossover: float) -> _Match | None:
    """Stage 1. The paper's (12) is misprinted: Ki is the filter gain's upper block, K_fL."""
    size, states = model.c.shape
    a = np.block([[np.zeros((size, size + states))], [model.b, model.a]])  # (4)
    c = np.hstack([np.zeros((size, size)), model.c])
    try:
        noise = crossover * np.vstack([np.linalg.inv(model.steady_gain), np.linalg.pinv(model.c)])
        covariance = linalg.solve_continuous_are(a.T, c.T, noise @ noise.T, np.eye(size))  # (8)
    except (np.linalg.LinAlgError, ValueError):
        return None
    low, high = np.vsplit(covariance @ c.T, [size])
    kp = np.linalg.pinv(model.b) @ high  # (13)
    error = float(np.linalg.norm((model.b @ kp - high) @ model.c))
    return _Match(np.array([kp, low]), error, error / float(np.linalg.norm(high @ model.c)))


def crossover_limit(loop: Loop, plant: Plant, inputs: Array) -> float:
    """Where the error of leaving dead time out first reaches 100 %; infinite if it never does.

    The target loop is a multiple of I, so the error may be taken at the input or at the output,
    whichever is smaller.
    """
    late = plant.delayed(loop.uncertainty.extra_delay)
    if not (longest := late.delays.max()):
        return math.inf
    frequencies = np.geomspace(1e-4, 1e3, 1400) / longest
    s = 1j * frequencies
    model = without_delay(plant).response(s) @ inputs
    error, inverse = late.response(s) @ inputs - model, np.linalg.pinv(model)
    profile = np.minimum(largest_gain(inverse @ error), largest_gain(error @ inverse))
    if profile.max() < 1:
        return math.inf
    near = slice(max(int(np.argmax(profile >= 1)) - 1, 0), int(np.argmax(profile >= 1)) + 1)
    return float(np.interp(1.0, profile[near], frequencies[near]))


def _damping_factors(form: TunedTerms, nominal: OpenLoop, gains: Array, wanted: Array) -> Array:
    """Stage 2. Each factor changes the other loops' (17), so (18) is repeated until all agree."""
    frequencies = nominal.frequencies(1e-4 / nominal.slowest_time, 0.0)
    frequencies = np.union1d(frequencies, np.geomspace(frequencies[0], frequencies[-1], 4000))
    plant = nominal.response(1j * frequencies)
    feedback = np.tensordot(form.terms(frequencies, nominal.continuous), gains, 1)
    factors = np.ones(len(wanted))
    for _ in range(100):
        before = factors.copy()
        for index, signal in enumerate(form.loop.measurements):
            s = Response(frequencies, plant, feedback * factors).sensitivity[:, index, index]
            if (gain := _gain_at_phase(1 / s - 1, wanted[index] - 180)) is None:
                raise DesignError(
                    f"ltr-pi cannot give {signal.name} a phase margin of {wanted[index]:g}°, since "
                    "its phase never falls that far. Ask for more, leave phase_margins out, or "
                    "drop `continuous = true`."
                )
            factors[index] /= gain  # (18)
        if np.allclose(factors, before, rtol=1e-6, atol=0):
            return factors
        if not np.all((factors > 1e-9) & (factors < 1e9)):
            break
    raise DesignError(
        "stage 2 of ltr-pi does not settle: the loops interact too much for these phase margins. "
        "Ask for larger ones, or leave phase_margins out."
    )


def _gain_at_phase(loop_gain: ComplexArray, degrees: float) -> float | None:
    """The magnitude where the phase first falls through this angle."""
    lag = -np.degrees(np.unwrap(np.angle(loop_gain)))
    if not (first := int(np.argmax(lag >= -degrees))):
        return None
    near = slice(first - 1, first + 1)
    return float(np.exp(np.interp(-degrees, lag[near], np.log(np.abs(loop_gain[near])))))


METHOD = Method(
    "ltr-pi",
    propose,
    caution="Lower the crossover or raise phase_margins, or try --method lmi",
    needs_equations=True,
    needs_stable_plant=True,
)
