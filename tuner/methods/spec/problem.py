"""What holds whatever the scenarios ask: a limit on ‖S‖∞, and a floor under the integral action.

Without that floor, Kp_feedback could follow a set point by matching the model's gain, and no load
would ever be removed.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.control.controller import GAINS
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.as_simulated import as_simulated, has_linear_flaws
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
        settings = loop.tune.spec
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
        if has_linear_flaws(loop):
            cases[:0] = as_simulated(loop)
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
        unstable = any(case.dynamics.unstable_poles for case in self.cases)
        if unstable and loop.tune.spec.s_max is None and start.s_peak > 1.05 * CORNER_PEAK:
            s_limit = SensitivityConstraint(1.1 * start.s_peak, firm=True)
        return replace(self, s_limit=s_limit, error_limit=limit)

    def slowness(self, gains: Array) -> float:
        """How far the integrated error is over its limit. It stays finite for any Ki."""
        return 1 - self.error_limit * np.linalg.norm(self.action.matrix(gains[1]), -2).item()
