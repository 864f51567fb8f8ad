"""The control law. Simulation and the field step this same code; it has no I/O and no clock.

With h the sample time, τ the filter time and e = r − y, each sample computes

    d[k] = (τ d[k−1] + y[k] − y[k−1]) / (τ + h)                      filtered derivative
    i[k] = i[k−1] + h Ki e[k]                                        integral
    v[k] = Kp e[k] + i[k] − Kd d[k] − Kp_feedback (y[k] − y₀)        what the gains ask for

Within the limits, u[k] = v[k]. Otherwise u[k] is the feasible command nearest to v[k], and the
integral follows it: i[k] += T (u[k] − v[k]). `saturation` defines "nearest" and T.

With `roll_off`, τ is 0 in the first line. Instead r and y are each replaced by f, which solves
(1 + τδ + τ²δ²/2) f = x for the backward difference δ = (1 − z⁻¹)/h.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.controller import GAINS, Controller
from mimoloop.loop import Loop
from mimoloop.nearest import NearestCommand
from mimoloop.saturation import Limits, anti_windup


class Shares(NamedTuple):
    """The parts that add up to the last command. The integral includes the operating point."""

    proportional: Array
    integral: Array
    derivative: Array
    limited: Array  # what a limit took off, and the integral has not yet followed


class ControlLaw:
    """A multivariable PID with limits. It starts at rest at the loop's operating point.

    Values are in engineering units, in the loop file's order. A call that would make anything
    non-finite raises `FloatingPointError` and changes nothing.
    """

    def __init__(self, loop: Loop, controller: Controller) -> None:
        self._gains = controller.matched_to(loop)
        self._integral_step = self._gains.sample_time * self._gains.ki
        self._has_derivative = bool(self._gains.kd.any())
        self._has_feedback = bool(self._gains.kp_feedback.any())
        self._limits = Limits.of(loop)
        metric, self._tracking = anti_windup(loop, self._gains)
        self._nearest = NearestCommand(metric)
        self._nominal = np.array([signal.nominal for signal in loop.measurements])
        self.engage(self._nominal, self._nominal, np.array([a.nominal for a in loop.actuators]))

    @np.errstate(over="ignore", invalid="ignore")
    def engage(self, setpoint: Array, measurement: Array, output: Array) -> Array:
        """Take over without a bump, as if the law had just given `output`; return that output.

        An output beyond the magnitude limits is first brought back to them.
        """
        held = self._limits.clip(_finite(output))
        proportional = self._proportional(setpoint - measurement, measurement)
        self._integral: Array = _finite(held - proportional)
        self._proportional_share: Array = proportional
        self._signal: Array = self._to_differentiate(setpoint, measurement)
        self._slope: Array = np.zeros(len(measurement))
        self._smooth: Array = np.array([[setpoint, measurement], np.zeros((2, len(measurement)))])
        self._output: Array = held
        return held.copy()

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, setpoint: Array, measurement: Array) -> Array:
        """Advance one sample, and return the command for the actuators."""
        gains = self._gains
        h, tau = gains.sample_time, gains.filter_time

        smooth = self._smooth
        if gains.roll_off:
            smooth, tau = _rolled_off(np.array([setpoint, measurement]), smooth, tau, h), 0.0
            setpoint, measurement = smooth[0]

        error, signal, slope = setpoint - measurement, self._signal, self._slope
        integral = self._integral + self._integral_step.dot(error)
        proportional = self._proportional(error, measurement)
        wanted = proportional + integral
        if self._has_derivative:
            signal = self._to_differentiate(setpoint, measurement)
            slope = (tau * slope + (signal - self._signal)) / (tau + h)
            wanted -= gains.kd.dot(slope)

        output: Array = wanted
        if not self._limits.allow(wanted, self._output):
            lowest, highest = self._limits.reachable_from(self._output)
            output = _finite(self._nearest.to(_finite(wanted), lowest, highest))
            # The integral is never clamped: with Kp_feedback it must be free to leave the range.
            integral = _finite(integral + self._tracking.dot(output - wanted))

        self._signal, self._slope, self._integral, self._output = signal, slope, integral, output
        self._smooth, self._proportional_share = smooth, proportional
        return output.copy()

    @property
    def shares(self) -> Shares:
        """What the last command was made of."""
        terms = self._proportional_share, self._integral, 0.0 - self._gains.kd.dot(self._slope)
        limited = self._output - (terms[0] + terms[1] + terms[2])
        return Shares(terms[0].copy(), terms[1].copy(), terms[2], limited)

    def condition(self, shortfall: Array) -> None:
        """Let the integral follow what was applied, which is the last command plus `shortfall`."""
        self._integral = _finite(self._integral + self._tracking.dot(shortfall))

    def _proportional(self, error: Array, measurement: Array) -> Array:
        terms: Array = self._gains.kp.dot(error)
        if self._has_feedback:
            terms -= self._gains.kp_feedback.dot(measurement - self._nominal)
        return terms

    def _to_differentiate(self, setpoint: Array, measurement: Array) -> Array:
        on_error = self._gains.derivative_on == "error"
        return measurement - (setpoint if on_error else self._nominal)


def _rolled_off(signals: Array, state: Array, tau: float, h: float) -> Array:
    """The second-order filter's next state: the filtered signals, then their slopes."""
    inertia = tau**2 / (2 * h)
    slopes = (signals - state[0] + inertia * state[1]) / (h + tau + inertia)
    return np.array([state[0] + h * slopes, slopes])


def _finite(values: Array) -> Array:
    if not all(map(math.isfinite, values.tolist())):
        raise FloatingPointError("the control law met a number that is not finite")
    return values


def term_responses(gains: Controller, s: ComplexArray, continuous: bool = False) -> ComplexArray:
    """What multiplies each matrix of `GAINS` on the way from −y to u: shape (frequencies, 4).

    They are 1, 1/δ, δ/(1 + τδ) and 1. For the law above δ = (1 − z⁻¹)/h at z = exp(s h), exactly;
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
    """The transfer matrix from r to u, in the same shape."""
    kd = gains.kd * (gains.derivative_on == "error")
    return feedback_response(replace(gains, kd=kd, kp_feedback=0 * gains.kp), s)
