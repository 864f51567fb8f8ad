"""PI with proportional feedback (PI/P), tuned for a weighted sum of two H∞ norms.

The controller is u = (Kp + Ki/s)(r − y) − Kp_feedback y. With F = Kp + Kp_feedback + Ki/s,

    G_ev = (I + P F)⁻¹ (I + P Kp_feedback) / s    is the error after a set-point step,
    H_uv = (I + F P)⁻¹ (Kp + Ki/s)                leads from the set points to the actuators,

and the cost is q ‖G_ev‖∞ + r ‖H_uv‖∞, with the largest singular value of each gain matrix bounded.
The best plain PI is found first, and PI/P starts from it, so it can never come out worse.

That cost does not see disturbances: Kp_feedback ≈ −P(0)⁻¹ lets a set point be followed with next to
no integral action. So where ‖S/s‖∞, which is ‖G_ev‖∞ for a plain PI, is over twice ‖G_ev‖∞, half of
it counts instead.
"""

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.method import Figure, Method, Proposal
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.bandwidth import CORNER_PEAK
from mimoloop.tuner.search.descent.linearised import (
    Linearised,
    Point,
    sensitivity,
    setpoint_effort,
    step_error,
)
from mimoloop.tuner.search.descent.problem import Cost, Problem, SensitivityConstraint
from mimoloop.tuner.search.descent.slsqp import cautious_start, descend
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.plant_scales import response_times, weakest_gain


def propose(loop: Loop, progress: Progress) -> Proposal:
    """Locally optimal PI/P gains, or plain PI gains under the same cost."""
    settings, cases = loop.tune.pi_p, open_loops(loop, loop.tune.continuous)
    # The defaults make each term about one in a calm loop, and the error's a little more.
    q = settings.error_weight or 2.5 / float(response_times(loop).max())
    r = settings.effort_weight or weakest_gain(loop)
    s_limit = SensitivityConstraint(settings.s_max or CORNER_PEAK, firm=settings.s_max is not None)

    def posed(*names: str) -> Problem:
        given = dict(settings.gain_bounds)
        bounds = {index: given[name] for index, name in enumerate(names) if given[name]}
        errors = [step_error, _half_load_error] if "kp_feedback" in names else [step_error]
        cost = Cost(peaks=[(q, errors), (r, [setpoint_effort])], bounds=bounds)
        return Problem(TunedTerms(loop, names), cases, cost, s_limit)

    problem = posed("kp", "ki")
    best = plain = descend(problem, cautious_start(problem), "pi-p, as a PI,", progress)
    if settings.feedback:
        problem, (kp, ki) = posed("kp", "ki", "kp_feedback"), plain.gains
        # There are several local minima. Start from that PI, and from a more damped relative.
        guesses = np.array([[kp, ki, 0 * kp], [kp, ki / 4, kp / 2]])
        starts = filter(None, map(problem.trial, map(problem.cost.admit, guesses)))
        best = min(
            (descend(problem, start, "pi-p", progress) for start in starts), key=problem.merit
        )

    error, effort = (peaks[0].value for peaks in best.cost_peaks)
    figures = {
        "cost": Figure("Cost", best.cost),
        "pi_cost": Figure("Cost of the best plain PI", plain.cost),
        "error_peak": Figure(f"Peak of the error term [{loop.time_unit}]", error),
        "effort_peak": Figure("Peak of H_uv", effort),
        "error_weight": Figure("Error weight q", q),
        "effort_weight": Figure("Effort weight r", r),
    }
    limits, warnings = s_limit.outcome(best.s_peak)
    return Proposal(problem.form.controller(best.gains), limits, figures, warnings)


def _half_load_error(point: Point) -> Linearised:
    return sensitivity(point).times(point.terms[:, 1, None, None] / 2)


METHOD = Method(
    "pi-p",
    propose,
    caution="Lower s_max or raise effort_weight for a more cautious design",
    max_elements=100,
)
