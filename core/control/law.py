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

On a schedule, gains act on what their signals have moved since the last sample, and so a change of
gains moves nothing by itself. The integral takes up the difference in P, and Kd stands ahead of the
filter. Gains that follow a sensor act as the mean of the old and the new, since noise that moves
both a signal and the gains would otherwise add up.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Mask
from mimoloop.control.box_qp import BoxQp
from mimoloop.control.controller import GAINS, Controller, blended
from mimoloop.control.feedforward import FeedforwardBlock, Past
from mimoloop.control.loop_data import LoopData
from mimoloop.control.saturation import Limits, anti_windup, realigned
from mimoloop.control.schedule import Place, scheduling_signals
from mimoloop.roles import Suffix


class Shares(NamedTuple):
    """With `feedforward_share`, the parts that add up to the last command.

    The integral includes the operating point.
    """

    proportional: Array
    integral: Array
    derivative: Array
    limited: Array  # what a limit took off, and the integral has not yet followed


class _Tuning:
    """The gains at one place on the schedule, and what follows from them."""

    def __init__(self, loop: LoopData, points: Sequence[Controller], place: Place) -> None:
        self._loop, self.gains, self.place = loop, blended(points, place), place
        self.integral_step = self.gains.sample_time * self.gains.ki
        self.weights = place.weights(len(points))

    @cached_property
    def at_a_limit(self) -> tuple[BoxQp, Array, Array]:
        """What finds the nearest feasible command, its metric, and T."""
        metric, tracking = anti_windup(self._loop, self.gains)
        return BoxQp(metric), metric, tracking


class _Memory(NamedTuple):
    """All that the law carries from one sample to the next."""

    output: Array
    integral: Array
    proportional: Array
    derivative: Array  # Kd d
    signal: Array  # that is differentiated
    slope: Array
    smooth: Array  # the roll-off filter: r and y, then their slopes
    past: Past | None  # the feedforward's
    fed: Array  # f
    tuning: _Tuning
    seen: tuple[Array, Array]  # e and y
    limited: tuple[Array, Mask] | None  # v − u, and who was at a limit


class ControlLaw:
    """A multivariable PID with limits. It starts at rest at the loop's operating point.

    Values are in engineering units, in the loop file's order. A `disturbance` that is NaN, or is
    not given, is held. A call that would make anything else non-finite raises
    `FloatingPointError` and changes nothing.

    Scheduled gains follow their signal among these, or else the value `at`. NaN holds them.
    """

    def __init__(self, loop: LoopData, controller: Controller) -> None:
        self._loop, self._gains = loop, (gains := controller.matched_to(loop))
        self._points = gains.points
        self._values = [each.at or 0.0 for each in self._points]
        signals = scheduling_signals(loop)
        self._follows = signals.index(on) if (on := gains.scheduled_on) in signals else None
        self._share_of_new_gains = 1.0 if (on or "").endswith(Suffix.SETPOINT) else 0.5
        self._has_derivative = any(each.kd.any() for each in self._points)
        self._has_feedback = any(each.kp_feedback.any() for each in self._points)
        self._limits = Limits.of(loop)
        self._nominal = np.array([signal.nominal for signal in loop.measurements])
        paths = [each.feedforward for each in self._points]
        self._feedforward = FeedforwardBlock(loop, paths) if any(paths) else None
        first = _Tuning(loop, self._points, Place.among(self._values, gains.at or 0.0))
        first.at_a_limit  # noqa: B018, so that no cycle waits for it
        usual = (
            np.array([s.nominal for s in each]) for each in (loop.actuators, loop.disturbances)
        )
        self._engage(first, self._nominal, self._nominal, next(usual), next(usual), None)

    def engage(
        self,
        setpoint: Array,
        measurement: Array,
        output: Array,
        disturbance: Array | None = None,
        at: float | None = None,
    ) -> Array:
        """Take over without a bump, as if the law had just given `output`; return that output.

        An output beyond the magnitude limits is first brought back to them.
        """
        return self._engage(self._memory.tuning, setpoint, measurement, output, disturbance, at)

    @np.errstate(over="ignore", invalid="ignore")
    def _engage(
        self,
        tuning: _Tuning,
        setpoint: Array,
        measurement: Array,
        output: Array,
        disturbance: Array | None,
        at: float | None,
    ) -> Array:
        held, still = self._limits.clip(_finite(output)), np.zeros(len(measurement))
        if self._gains.scheduled_on is not None:
            tuning = self._retuned(tuning, setpoint, measurement, disturbance, at)
        past = None
        fed: Array = np.zeros(len(held))
        if self._feedforward is not None:
            past = self._feedforward.at_rest(setpoint, disturbance, tuning.weights)
            fed = self._feedforward.output(past)
        seen = setpoint - measurement, np.array(measurement)
        proportional = self._proportional(tuning.gains, *seen)
        self._memory = _Memory(
            output=held,
            integral=_finite(held - proportional - fed),
            proportional=proportional,
            derivative=np.zeros(len(held)),
            signal=self._to_differentiate(setpoint, measurement),
            slope=still,
            smooth=np.array([[setpoint, measurement], [still, still]]),
            past=past,
            fed=fed,
            tuning=tuning,
            seen=seen,
            limited=None,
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
        at: float | None = None,
    ) -> Array:
        """Advance one sample, and return the command for the actuators.

        `within` replaces the limits for this sample, by each actuator's lowest and highest value.
        """
        last, integral, _, derivative, signal, slope, smooth, past, fed, former, _, _ = self._memory
        tuning, weights, kd = former, former.weights, former.gains.kd
        if scheduled := self._gains.scheduled_on is not None:
            tuning = self._retuned(former, setpoint, measurement, disturbance, at)
            measurement = np.array(measurement)  # which the next sample may need
        if tuning is not former:
            weights = weights + self._share_of_new_gains * (tuning.weights - weights)
            kd = kd + self._share_of_new_gains * (tuning.gains.kd - kd)
        gains = tuning.gains
        h, tau = gains.sample_time, gains.filter_time

        if self._feedforward is not None and past is not None:
            past, gained = self._feedforward.step(past, setpoint, disturbance, weights)
            integral, fed = integral - gained, self._feedforward.output(past)
        if gains.roll_off:
            smooth, tau = _rolled_off(np.array([setpoint, measurement]), smooth, tau, h), 0.0
            setpoint, measurement = smooth[0]

        error = setpoint - measurement
        if tuning is not former:
            integral = integral + self._taken_up(tuning, error, measurement)
        integral = integral + tuning.integral_step.dot(error)
        proportional = self._proportional(gains, error, measurement)
        wanted = proportional + integral
        if self._has_derivative:
            before, signal = signal, self._to_differentiate(setpoint, measurement)
            slope = (tau * slope + (signal - before)) / (tau + h)
            if scheduled:
                derivative = (tau * derivative + kd.dot(signal - before)) / (tau + h)
            else:
                derivative = kd.dot(slope)
            wanted -= derivative
        if past is not None:
            wanted += fed

        output: Array = wanted
        limited = None
        if within is not None or not self._limits.allow(wanted, last):
            lowest, highest = within or self._limits.reachable_from(last)
            nearest, _, tracking = tuning.at_a_limit
            output = nearest.to(_finite(wanted), lowest, highest)
            # The integral is never clamped: with Kp_feedback it must be free to leave the range.
            # It is finite only if the output is.
            integral = _finite(integral + tracking.dot(output - wanted))
            if scheduled:
                limited = wanted - output, (output <= lowest) | (output >= highest)

        terms, seen = (output, integral, proportional, derivative), (error, measurement)
        self._memory = _Memory._make(
            (*terms, signal, slope, smooth, past, fed, tuning, seen, limited)
        )
        self._after_steps = (self._after_steps[1], self._memory)
        return output.copy()

    @property
    def shares(self) -> Shares:
        """What the feedback has put into the last command."""
        output, integral, proportional, derivative, *_ = self._memory
        limited = output - (proportional + integral - derivative + self._memory.fed)
        return Shares(proportional.copy(), integral.copy(), 0.0 - derivative, limited)

    @property
    def feedforward_share(self) -> Array:
        """What the feedforward has. It is zero at rest at the operating point."""
        return self._memory.fed.copy()

    def condition(self, shortfall: Array) -> None:
        """Let the integral follow what was applied, which is the last command plus `shortfall`."""
        *_, tracking = self._memory.tuning.at_a_limit
        integral = _finite(self._memory.integral + tracking.dot(shortfall))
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

    def _retuned(
        self,
        tuning: _Tuning,
        setpoint: Array,
        measurement: Array,
        disturbance: Array | None,
        at: float | None,
    ) -> _Tuning:
        if at is None and self._follows is not None:
            signals = [*setpoint, *measurement, *(() if disturbance is None else disturbance)]
            at = float(signals[self._follows]) if self._follows < len(signals) else None
        if at is None or not math.isfinite(at):
            return tuning
        if (place := Place.among(self._values, at)) == tuning.place:
            return tuning
        return _Tuning(self._loop, self._points, place)

    def _taken_up(self, new: _Tuning, error: Array, measurement: Array) -> Array:
        """What the integral gains, so that these gains in place of the last move nothing."""
        old, share = self._memory.tuning.gains, self._share_of_new_gains
        before, now = (
            self._proportional(old, *seen) - self._proportional(new.gains, *seen)
            for seen in (self._memory.seen, (error, measurement))
        )
        change = share * before + (1 - share) * now
        if self._memory.limited is not None:
            excess, held = self._memory.limited
            excess = excess + (new.integral_step - self._memory.tuning.integral_step).dot(error)
            change += realigned(new.at_a_limit[1], excess, held)
        return change

    def _proportional(self, gains: Controller, error: Array, measurement: Array) -> Array:
        terms: Array = gains.kp.dot(error)
        if self._has_feedback:
            terms -= gains.kp_feedback.dot(measurement - self._nominal)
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
