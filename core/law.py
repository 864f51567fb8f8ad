"""The control law. Simulation and the field step this same code; it has no I/O and no clock.

With h the sample time, τ the filter time and e = r − y, each sample computes

    d[k] = (τ d[k−1] + y[k] − y[k−1]) / (τ + h)                      filtered derivative
    i[k] = i[k−1] + h Ki e[k]                                        integral
    v[k] = Kp e[k] + i[k] − Kd d[k] − Kp_feedback (y[k] − y₀)        what the gains ask for

Within the limits, u[k] = v[k]. Otherwise u[k] is the feasible command nearest to v[k], and the
integral follows it: i[k] += T (u[k] − v[k]). `saturation` defines "nearest" and T.
"""

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.controller import Controller
from mimoloop.loop import Loop
from mimoloop.saturation import Limits, anti_windup, nearest_feasible


class ControlLaw:
    """A multivariable PID with limits. It starts at rest at the loop's operating point.

    Values are in engineering units, in the loop file's order. A call that would make anything
    non-finite raises `FloatingPointError` and changes nothing.
    """

    def __init__(self, loop: Loop, controller: Controller) -> None:
        self._gains = controller.matched_to(loop)
        self._limits = Limits.of(loop)
        self._metric, self._tracking = anti_windup(loop, self._gains)
        self._nominal = np.array([signal.nominal for signal in loop.measurements])
        self.engage(self._nominal, self._nominal, np.array([a.nominal for a in loop.actuators]))

    @np.errstate(over="ignore", invalid="ignore")
    def engage(self, setpoint: Array, measurement: Array, output: Array) -> Array:
        """Take over without a bump, as if the law had just given `output`; return that output.

        An output beyond the magnitude limits is first brought back to them.
        """
        held = self._limits.clip(_finite(output))
        self._integral: Array = _finite(held - self._proportional(setpoint, measurement))
        self._signal: Array = self._to_differentiate(setpoint, measurement)
        self._slope: Array = np.zeros(len(measurement))
        self._output: Array = held
        return held.copy()

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, setpoint: Array, measurement: Array) -> Array:
        """Advance one sample, and return the command for the actuators."""
        gains = self._gains
        h, tau = gains.sample_time, gains.filter_time

        signal = self._to_differentiate(setpoint, measurement)
        slope = (tau * self._slope + (signal - self._signal)) / (tau + h)
        integral: Array = self._integral + h * (gains.ki @ (setpoint - measurement))
        wanted = _finite(self._proportional(setpoint, measurement) + integral - gains.kd @ slope)

        output: Array = wanted
        lowest, highest = self._limits.reachable_from(self._output)
        if ((wanted < lowest) | (wanted > highest)).any():
            output = _finite(nearest_feasible(wanted, lowest, highest, self._metric))
            # The integral is never clamped: with Kp_feedback it must be free to leave the range.
            integral = _finite(integral + self._tracking @ (output - wanted))

        self._signal, self._slope, self._integral, self._output = signal, slope, integral, output
        return output.copy()

    def _proportional(self, setpoint: Array, measurement: Array) -> Array:
        kp, kp_feedback = self._gains.kp, self._gains.kp_feedback
        terms: Array = kp @ (setpoint - measurement) - kp_feedback @ (measurement - self._nominal)
        return terms

    def _to_differentiate(self, setpoint: Array, measurement: Array) -> Array:
        on_error = self._gains.derivative_on == "error"
        return measurement - (setpoint if on_error else self._nominal)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise FloatingPointError("the control law met a number that is not finite")
    return values


def term_responses(s: ComplexArray, filter_time: float, sample_time: float | None) -> ComplexArray:
    """What multiplies Kp, Ki and Kd, with shape (frequencies, 3).

    They are 1, 1/δ and δ/(1 + τδ). For the law above δ = (1 − z⁻¹)/h at z = exp(s h), exactly;
    without a sample time, δ = s gives the continuous PID.
    """
    delta = s if sample_time is None else -np.expm1(-s * sample_time) / sample_time
    return np.stack([np.ones_like(s), 1 / delta, delta / (1 + filter_time * delta)], axis=1)


def feedback_response(gains: Controller, s: ComplexArray, continuous: bool = False) -> ComplexArray:
    """The transfer matrix from −y to u, with shape (frequencies, actuators, measurements)."""
    terms = term_responses(s, gains.filter_time, None if continuous else gains.sample_time)
    return np.tensordot(terms, np.array([gains.kp + gains.kp_feedback, gains.ki, gains.kd]), 1)
