"""What holds whatever the scenarios ask: a limit on ‖S‖∞, and a floor under the integral action.

Without that floor, Kp_feedback could follow a set point by matching the model's gain, and no load
would ever be removed.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.config.loop import Case, Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.control.controller import GAINS
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner.analysis.steady_gain import (
    IntegralAction,
    integral_action,
    integrates,
    low_frequency_gain,
)
from mimoloop.tuner.search import plant_scales
from mimoloop.tuner.search.bandwidth import CORNER_PEAK
from mimoloop.tuner.search.descent.problem import Cost, Problem, SensitivityConstraint, Trial
from mimoloop.tuner.search.gain_form import TunedTerms

_WEAKER_THAN_THE_START = 10.0  # for a plant that integrates, where the floor is no plain time


@dataclass(frozen=True, eq=False)
class SpecProblem(Problem):
    """The first cases are as the simulator has them. If it adds any lag, the plain ones follow."""

    action: IntegralAction
    error_limit: float = math.inf

    @classmethod
    def of(cls, loop: Loop) -> Self:
        """From the loop's [tune.spec]."""
        settings, flaws = loop.tune.spec, loop.simulation
        tuned = {
            "kp": True,
            "ki": True,
            "kd": settings.derivative,
            "kp_feedback": settings.feedback,
        }
        filter_time = (settings.filter_time or plant_scales.filter_time(loop)) * settings.derivative
        form, cases = (
            TunedTerms(loop, tuple(filter(tuned.get, GAINS)), filter_time),
            open_loops(loop),
        )
        if flaws.extra_delay or flaws.valve_lag or flaws.sensor_lag or flaws.gain_error:
            cases[:0] = (_AsSimulated(loop, case) for case in loop.cases())
        action = integral_action(low_frequency_gain(loop), of_disturbance=integrates(loop))
        return cls(
            form,
            cases,
            Cost(),
            SensitivityConstraint(settings.s_max or CORNER_PEAK, firm=True),
            action,
        )

    def fitted_to(self, start: Trial) -> Self:
        """With a floor that this start keeps, and a default limit on S that can be reached."""
        loop, s_limit, error = self.form.loop, self.s_limit, self.action.error(start.gains)
        times = (
            min(s.duration / 3, 2 * (s.expect.settling_time or math.inf)) for s in loop.scenarios
        )
        limit = _WEAKER_THAN_THE_START * error if integrates(loop) else max(1.1 * error, *times)
        unstable = any(case.plant.unstable_poles for case in self.cases)
        if unstable and loop.tune.spec.s_max is None and start.s_peak > 1.05 * CORNER_PEAK:
            s_limit = SensitivityConstraint(1.1 * start.s_peak, firm=True)
        return replace(self, s_limit=s_limit, error_limit=limit)

    def slowness(self, gains: Array) -> float:
        """How far the integrated error is over its limit. It stays finite for any Ki."""
        return 1 - self.error_limit * np.linalg.norm(self.action.matrix(gains[1]), -2).item()


class _AsSimulated(OpenLoop):
    """With the dead times, lags and gain errors of [simulation]. The lags are by Tustin's rule."""

    def __init__(self, loop: Loop, case: Case) -> None:
        flaws, h = loop.simulation, loop.sample_time
        delays, valves, errors = (
            by_signal(table, loop.actuators)
            for table in (flaws.extra_delay, flaws.valve_lag, flaws.gain_error)
        )
        sensors = by_signal(flaws.sensor_lag, loop.measurements)[:, None]
        super().__init__(loop, case, extra_delays=delays)
        plain = self.response

        def response(s: ComplexArray) -> ComplexArray:
            rate = 2 / h * np.tanh(s * h / 2)[:, None, None]
            return np.asarray(plain(s) * (1 + errors) / (1 + rate * valves) / (1 + rate * sensors))

        self.response = response
