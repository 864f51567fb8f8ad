"""The transfer functions of the law in law.py, within its limits and at one place on a schedule."""

from dataclasses import replace

import numpy as np

from mimoloop.arrays import ComplexArray
from mimoloop.control.controller import GAINS, Controller


def term_responses(gains: Controller, s: ComplexArray, continuous: bool = False) -> ComplexArray:
    """What multiplies each matrix of `GAINS` on the way from −y to u: shape (frequencies, 4).

    They are 1, 1/δ, δ/(1 + τδ) and 1. For the sampled law δ = (1 − z⁻¹)/h at z = exp(s h), exactly;
    δ = s gives the continuous PID.
    """
    delta = s if continuous else -np.expm1(-s * gains.sample_time) / gains.sample_time
    ones, lag = np.ones_like(s), gains.filter_time * delta
    if gains.roll_off:
        return np.asarray((np.array([ones, 1 / delta, delta, ones]) / (1 + lag + lag**2 / 2)).T)
    return np.stack([ones, 1 / delta, delta / (1 + lag), ones], axis=1)


def feedback_response(gains: Controller, s: ComplexArray, continuous: bool = False) -> ComplexArray:
    """The transfer matrix from −y to u, with shape (frequencies, actuators, measurements)."""
    matrices = np.array([getattr(gains, key) for key in GAINS])
    return np.tensordot(term_responses(gains, s, continuous), matrices, 1)


def setpoint_response(gains: Controller, s: ComplexArray) -> ComplexArray:
    """The transfer matrix from r to u, in the same shape, without any feedforward."""
    kd = gains.kd * (gains.derivative_on == "error")
    return feedback_response(replace(gains, kd=kd, kp_feedback=0 * gains.kp), s)
