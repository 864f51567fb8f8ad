"""The control law. Simulation and the field step this same code; it has no I/O and no clock.

With h the sample time, τ the filter time and e = r − y, each sample computes

    d[k] = (τ d[k−1] + y[k] − y[k−1]) / (τ + h)                         filtered derivative
    i[k] = i[k−1] + h Ki e[k]                                           integral
    v[k] = Kp e[k] + i[k] − Kd d[k] − Kp_feedback (y[k] − y₀) + f[k]    what the gains ask for

Here f is the output of `feedforward`, if the controller has any.

Within the limits, u[k] = v[k]. Otherwise u[k] is the feasible command nearest to v[k], and the
integral follows it: i[k] += T (u[k] − v[k]). `saturation` defines "nearest" and T.

With `roll_off`, τ is 0 in the first line. Instead r and y are each replaced by w, which solves
(1 + τδ + τ²δ²/2) w = x for the backward difference δ = (1 − z⁻¹)/h.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.control.box_qp import BoxQp
from mimoloop.control.controller import GAINS, Controller
from mimoloop.control.feedforward import FeedforwardBlock, Past
from mimoloop.control.loop_data import LoopData
from mimoloop.control.saturation import Limits, anti_windup


class Shares(NamedTuple):
    """With `feedforward_share`, the parts that add up to the last command.

    The integral includes the operating point.
    """

    proportional: Array
    integral: Array
    derivative: Array
    limited: Array  # what a limit took off, and the integral has not yet followed


class _Memory(NamedTuple):
    """All that the law carries from one sample to the next."""

    output: Array
    integral: Array
    proportional: Array
    signal: Array  # that is differentiated
    slope: Array
    smooth: Array  # the roll-off filter: r and y, then their slopes
    past: Past | None  # the feedforward's
    fed: Array  # f


class ControlLaw:
    """A multivariable PID with limits. It starts at rest at the loop's operating point.

    Values are in engineering units, in the loop file's order. A `disturbance` that is NaN, or is
    not given, is held. A call that would make anything else non-finite raises
    `FloatingPointError` and changes nothing.
    """

    def __init__(self, loop: LoopData, controller: Controller) -> None:
        self._gains = controller.matched_to(loop)
        self._integral_step = self._gains.sample_time * self._gains.ki
        self._has_derivative = bool(self._gains.kd.any())
        self._has_feedback = bool(self._gains.kp_feedback.any())
        self._limits = Limits.of(loop)
        metric, self._tracking = anti_windup(loop, self._gains)
        self._box_qp = BoxQp(metric)
        self._nominal = np.array([signal.nominal for signal in loop.measurements])
        paths = self._gains.feedforward
        self._feedforward = FeedforwardBlock(loop, paths) if paths else None
        usual = (
            np.array([s.nominal for s in each]) for each in (loop.actuators, loop.disturbances)
        )
        self.engage(self._nominal, self._nominal, *usual)

    @np.errstate(over="ignore", invalid="ignore")
    def engage(
        self, setpoint: Array, measurement: Array, output: Array, disturbance: Array | None = None
    ) -> Array:
        """Take over without a bump, as if the law had just given `output`; return that output.

        An output beyond the magnitude limits is first brought back to them.
        """
        held, still = self._limits.clip(_finite(output)), np.zeros(len(measurement))
        proportional = self._proportional(setpoint - measurement, measurement)
        past = None
        fed: Array = np.zeros(len(held))
        if self._feedforward is not None:
            past = self._feedforward.at_rest(setpoint, disturbance)
            fed = self._feedforward.output(past)
        self._memory = _Memory(
            output=held,
            integral=_finite(held - proportional - fed),
            proportional=proportional,
            signal=self._to_differentiate(setpoint, measurement),
            slope=still,
            smooth=np.array([[setpoint, measurement], [still, still]]),
            past=past,
            fed=fed,
        )
        self._after_steps = (self._memory, self._memory)  # the last but one, and the last
        return held.copy()

    @np.errstate(over="ignore", invalid="ignore")
    def step(
        self,
        setpoint: Array,
        measurement: Array,
        within: tuple[Array, Array] | None = None,
        disturbance: Array | None = None,
    ) -> Array:
        """Advance one sample, and return the command for the actuators.

        `within` replaces the limits for this sample, by each actuator's lowest and highest value.
        """
        gains, (last, integral, _, signal, slope, smooth, past, fed) = self._gains, self._memory
        h, tau = gains.sample_time, gains.filter_time

        if self._feedforward is not None and past is not None:
            past, gained = self._feedforward.step(past, setpoint, disturbance)
            integral, fed = integral - gained, self._feedforward.output(past)
        if gains.roll_off:
            smooth, tau = _rolled_off(np.array([setpoint, measurement]), smooth, tau, h), 0.0
            setpoint, measurement = smooth[0]

        error = setpoint - measurement
        integral = integral + self._integral_step.dot(error)
        proportional = self._proportional(error, measurement)
        wanted = proportional + integral
        if self._has_derivative:
            before, signal = signal, self._to_differentiate(setpoint, measurement)
            slope = (tau * slope + (signal - before)) / (tau + h)
            wanted -= gains.kd.dot(slope)
        if past is not None:
            wanted += fed

        output: Array = wanted
        if within is not None or not self._limits.allow(wanted, last):
            lowest, highest = within or self._limits.reachable_from(last)
            output = self._box_qp.to(_finite(wanted), lowest, highest)
            # The integral is never clamped: with Kp_feedback it must be free to leave the range.
            # It is finite only if the output is.
            integral = _finite(integral + self._tracking.dot(output - wanted))

        self._memory = _Memory(output, integral, proportional, signal, slope, smooth, past, fed)
        self._after_steps = (self._after_steps[1], self._memory)
        return output.copy()

    @property
    def shares(self) -> Shares:
        """What the feedback has put into the last command."""
        output, integral, proportional, _, slope, *_, fed = self._memory
        derivative = 0.0 - self._gains.kd.dot(slope)
        limited = output - (proportional + integral + derivative + fed)
        return Shares(proportional.copy(), integral.copy(), derivative, limited)

    @property
    def feedforward_share(self) -> Array:
        """What the feedforward has. It is zero at rest at the operating point."""
        return self._memory.fed.copy()

    def condition(self, shortfall: Array) -> None:
        """Let the integral follow what was applied, which is the last command plus `shortfall`."""
        integral = _finite(self._memory.integral + self._tracking.dot(shortfall))
        self._memory = self._memory._replace(integral=integral)

    def undo(self) -> None:
        """Forget the last step, whose command did not reach the actuators."""
        self._memory = self._after_steps[0]
        self._after_steps = (self._memory, self._memory)

    @np.errstate(over="ignore", invalid="ignore")
    def bridge(self, change: Array, samples: int) -> None:
        """Prepare a step that comes `samples` after the last, with y changed by `change`.

        Across one lost sample the derivative sees the mean slope. Across more, it stays as it was,
        and the feedforward leaves what the disturbances did meanwhile to the feedback.
        """
        memory = self._memory
        seen = change / samples if samples <= 2 else self._gains.sample_time * memory.slope
        unseen, smooth = _finite(change - seen), memory.smooth.copy()
        smooth[0, 1] += unseen
        past = memory.past
        if self._feedforward is not None and past is not None and samples > 2:
            past = self._feedforward.after_a_gap(past)
        self._memory = memory._replace(signal=memory.signal + unseen, smooth=smooth, past=past)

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
    """The transfer matrix from r to u, in the same shape, without any feedforward."""
    kd = gains.kd * (gains.derivative_on == "error")
    return feedback_response(replace(gains, kd=kd, kp_feedback=0 * gains.kp), s)
