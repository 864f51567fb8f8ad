"""PI as an LQR problem.

The plant gains an integrator v of each error, and the state feedback u = −K₁ x − K₂ v minimises

    ∫ eᵀ G e + vᵀ v + (P(0) u)ᵀ R (P(0) u) dt.

With as many states as measurements this is a PI, with Ki = −K₂ and Kp = K₁ C⁻¹. With more there are
three routes: balanced reduction to that size, Kp = K₁ C⁺ by least squares, or a milder reduction
and then least squares. Dead time enters by Padé; the result is judged on the exact plant.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop, gain_spreads
from mimoloop.errors import DesignError, InputError
from mimoloop.model.plant import Plant
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response, largest_gain
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, low_frequency_sensitivity
from mimoloop.tuner.method import Figure, Method, Proposal
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search.bandwidth import PeakLimits, quickest
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.plant_scales import main_paths
from mimoloop.tuner.search.rational import StateSpace, rational_model, squared_down


@dataclass(frozen=True, eq=False)
class _Solution:
    route: str
    model: StateSpace
    error_weights: Array
    effort_weights: Array
    gains: Array  # Kp and Ki, for the model's inputs
    feedback_error: float  # the share of K₁ that Kp C leaves out


def propose(loop: Loop, progress: Progress) -> Proposal:
    """The PI by the route that is asked for or, failing that, by the best one."""
    (plant, inputs), form, settings = squared_down(loop), TunedTerms(loop), loop.tune.lqr_pi
    peak_limits, lags, steady = (
        PeakLimits.usual(loop),
        main_paths(loop).lags,
        low_frequency_gain(loop),
    )

    def solve(route: str, model: StateSpace, speed: float) -> _Solution | None:
        # A lag τ under G = τ² and R = λ² closes with the time constant λ. G stops at (4λ)², which
        # keeps the integral action of a slow plant up to its loads.
        effort = np.full(len(lags), settings.effort_weights or speed**-2)
        error = np.full(len(lags), settings.error_weights or np.minimum(lags**2, 16 * effort))
        return _lqr(route, model, error, effort)

    def excess(solution: _Solution | None) -> float:
        return (
            peak_limits.excess(form.controller(inputs @ solution.gains)) if solution else math.inf
        )

    found = []
    for route, model in _routes(loop, rational_model(plant, inputs, loop.sample_time)).items():
        progress(f"lqr-pi: route {route}, with {model.order} states")
        speed = 1.0
        if settings.effort_weights is None:
            speed, _ = quickest(loop, lambda speed: excess(solve(route, model, speed)))  # noqa: B023
        if (solution := solve(route, model, speed)) is not None:
            error = low_frequency_sensitivity(steady, inputs @ solution.gains[1])
            found.append((max(excess(solution), 1.0), error, solution))
    if not found:
        raise DesignError(
            "lqr-pi has no solution: its model's steady gain is singular, or the weights are "
            "extreme. Try another `route`, or --method lmi."
        )
    best = min(found, key=lambda entry: entry[:2])[2]
    return _proposal(form, plant, inputs, best)


def _routes(loop: Loop, model: StateSpace) -> dict[str, StateSpace]:
    """The model that each route designs for."""
    settings, size = loop.tune.lqr_pi, len(model.c)
    if model.order == size:
        return {"exact": model}
    balanced, hankel = model.balanced()
    # Truncation errs by at most twice the sum of the values left out.
    errors = 2 * np.append(np.cumsum(hankel[::-1])[::-1], 0.0)
    enough = int(np.argmax(errors < 0.1 * np.linalg.norm(model.steady_gain, -2)))
    order = settings.order or max(min(enough, balanced.order - 1), min(size + 1, balanced.order))
    if not size <= order <= balanced.order:
        remedy = f"Give {size} to {balanced.order}: from the measurements to the model's states."
        raise InputError(loop.source, "tune.lqr-pi.order", f"cannot be {order}", remedy)
    routes = {
        "reduction": balanced.truncated(size),
        "least-squares": model,
        "both": balanced.truncated(order),
    }
    return {settings.route: routes[settings.route]} if settings.route else routes


def _lqr(route: str, model: StateSpace, error: Array, effort: Array) -> _Solution | None:
    """(2.9) to (3.11), solved for the input P(0) u, whose weight is plain R."""
    size, states = model.c.shape
    try:
        inverse = np.linalg.inv(model.steady_gain)
        a = np.block([[model.a, np.zeros((states, size))], [-model.c, np.zeros((size, size))]])
        b = np.vstack([model.b @ inverse, np.zeros((size, size))])
        q = linalg.block_diag(model.c.T @ (error[:, None] * model.c), np.eye(size))
        cost = linalg.solve_continuous_are(a, b, (q + q.T) / 2, np.diag(effort))
    except (np.linalg.LinAlgError, ValueError):
        return None
    k1, k2 = np.hsplit(inverse @ (b.T @ cost / effort[:, None]), [states])
    kp = k1 @ np.linalg.pinv(model.c)
    left_out = float(np.linalg.norm(k1 - kp @ model.c, 2) / np.linalg.norm(k1, 2))
    return _Solution(route, model, error, effort, np.array([kp, -k2]), left_out)


def _proposal(form: TunedTerms, plant: Plant, inputs: Array, solution: _Solution) -> Proposal:
    """The gains, with the error of each approximation and the two robustness conditions."""
    loop, model = form.loop, solution.model
    controller = form.controller(inputs @ solution.gains)
    closed = ClosedLoop(OpenLoop(loop, loop.cases()[0], loop.tune.continuous), controller)

    def model_error(response: Response) -> Array:
        exact = plant.response(1j * response.frequencies) @ inputs
        return largest_gain(exact - model.response(response.frequencies))

    def condition_3_12(response: Response) -> Array:
        at = response.frequencies
        designed = Response(at, model.response(at), inputs.T @ response.feedback)
        return designed.gain("Q") * model_error(response)

    def condition_4_13(response: Response) -> Array:
        late = np.exp(-1j * response.frequencies * loop.uncertainty.extra_delay)
        input_error = np.abs((1 + float(gain_spreads(loop).max())) * late - 1)
        return largest_gain(np.eye(len(inputs)) - response.input_sensitivity) * input_error

    figures = {
        "route": Figure("Route", solution.route),
        "order": Figure("States of the design model", model.order),
        "error_weights": Figure("Error weights G", tuple(solution.error_weights.tolist())),
        "effort_weights": Figure("Effort weights R", tuple(solution.effort_weights.tolist())),
    }
    conditions = {}
    if solution.route != "exact":
        error = closed.maxima(model_error)[0].value
        figures["model_error"] = Figure("Peak error of the design model", error)
        figures["feedback_error"] = Figure("Share of K1 that Kp misses", solution.feedback_error)
        conditions["3.12"] = ("the model's error", condition_3_12)
    if gain_spreads(loop).any() or loop.uncertainty.extra_delay:
        conditions["4.13"] = ("the actuators' uncertainty", condition_4_13)
    for number, (against, measure) in conditions.items():
        label = f"Condition ({number}), against {against}; under 1 suffices"
        figures[f"condition_{number.replace('.', '_')}"] = Figure(
            label, closed.maxima(measure)[0].value
        )
    return Proposal(controller, figures=figures)


METHOD = Method(
    "lqr-pi",
    propose,
    caution="Raise effort_weights for a more cautious design, or try --method lmi",
    needs_equations=True,
    needs_stable_plant=True,
)
