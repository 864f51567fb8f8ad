"""The yardstick: single PI loops by the biggest log-modulus rule (BLT).

Signals are paired by their relative gains. Each pair gets the Ziegler–Nichols PI of its own
element, Kp = Ku / 2.2 and Ti = Pu / 1.2. Then every Kp is divided, and every Ti multiplied, by the
least factor that keeps W / (1 + W) under 2n dB, where W = det(I + P F) − 1 and n counts the loops.
Here that must hold in every case.
"""

import math

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError
from mimoloop.stability.closed_loop import stable_loop
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, pairing
from mimoloop.tuner.method import Figure, Method, Proposal
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.gain_form import TunedTerms

_MOST_DETUNING = 1000.0
_REMEDY = "Use a multivariable method"


def propose(loop: Loop, progress: Progress) -> Proposal:
    """The detuned single loops."""
    cases, form, steady = open_loops(loop), TunedTerms(loop), low_frequency_gain(loop)
    kp, ki = form.stack()
    for actuator, measurement in np.argwhere(pairing(steady)):
        gain, period = _ultimate(cases[0], measurement, actuator)
        kp[actuator, measurement] = gain / 2.2
        ki[actuator, measurement] = gain / 2.2 / (period / 1.2)

    def enough(factor: float) -> bool:
        controller = form.controller(np.array([kp / factor, ki / factor**2]))
        return all(_meets_log_modulus(case, controller) for case in cases)

    low = high = 1.0
    while not enough(high):
        low, high = high, 1.5 * high
        if high > _MOST_DETUNING:
            raise DesignError(
                f"no detuning makes single loops stable and damped on this plant. {_REMEDY}."
            )
    while high > 1.002 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    progress(f"single loops: detuned by {high:.3g}")
    controller = form.controller(np.array([kp / high, ki / high**2]))
    return Proposal(controller, figures={"detuning": Figure("Detuning factor", high)})


def _meets_log_modulus(case: OpenLoop, controller: Controller) -> bool:
    if (closed := stable_loop(case, controller)) is None:
        return False
    peak = closed.maxima(lambda at: np.abs(1 - np.linalg.det(at.sensitivity)))[0].value
    return 20 * math.log10(peak) <= 2 * len(controller.measurements)


def _ultimate(case: OpenLoop, row: int, column: int) -> tuple[float, float]:
    """The gain and the period at which this element alone would oscillate."""
    frequencies = case.frequencies(1e-3 / case.slowest_time, 0.0)
    frequencies = np.union1d(frequencies, np.geomspace(frequencies[0], frequencies[-1], 2000))
    response = case.response(1j * frequencies)[:, row, column]
    sign = np.sign((response[0] * (1 + 1j)).real)  # right for a lag and for an integrator
    lag = -np.unwrap(np.angle(sign * response))
    if not (first := int(np.argmax(lag >= np.pi - 1e-9))):
        raise DesignError(
            f"a paired element has no ultimate gain, which the rule starts from. {_REMEDY}."
        )
    near = slice(first - 1, first + 1)
    gain = np.interp(np.pi, lag[near], np.abs(response[near]))
    return float(sign / gain), float(2 * np.pi / np.interp(np.pi, lag[near], frequencies[near]))


METHOD = Method("single-loops", propose, caution=_REMEDY, always_sampled=True)
