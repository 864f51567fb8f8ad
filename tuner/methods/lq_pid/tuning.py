"""The convex step, then descent on the true cost of the sampled loop."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError
from mimoloop.model.plant import Plant
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.method import Figure, Proposal
from mimoloop.tuner.methods.lq_pid.velocity import covariance, regulator, velocity_form
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search import plant_scales
from mimoloop.tuner.search.bandwidth import CORNER_PEAK
from mimoloop.tuner.search.descent.linearised import Linearised, Point
from mimoloop.tuner.search.descent.problem import Cost, Problem, SensitivityConstraint
from mimoloop.tuner.search.descent.slsqp import cautious_start, descend
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.rational import factor

MAX_DELAY_STATES = 400  # beyond, the LQR is solved for a longer sample time


@dataclass(frozen=True, eq=False)
class Weights:
    """The diagonals of Q and R, and the size of a pulse of noise on each measurement."""

    error: Array
    effort: Array
    noise: Array

    @classmethod
    def of(cls, loop: Loop) -> Self:
        """By default R makes the LQR cross over at the plant's own speed where it is weakest."""
        settings, (actuators, measurements) = loop.tune.lq_pid, loop.gain_scales.shape
        error = np.full(measurements, settings.error_weights or 1.0)
        speed = 1 / float(plant_scales.response_times(loop).mean())
        response = loop.scaled(loop.require_plant()).response(np.array([1j * speed]))[0]
        weakest = np.linalg.norm(np.sqrt(error)[:, None] * response, -2)
        usual = (weakest / (speed * loop.sample_time)) ** 2
        effort = np.full(actuators, settings.effort_weights or significant(usual, 3))
        return cls(error, effort, np.full(measurements, settings.noise_weights))


def propose(loop: Loop, progress: Progress) -> Proposal:
    """Locally optimal gains, and their cost over that of the full-state LQR."""
    settings, weights = loop.tune.lq_pid, Weights.of(loop)
    form = TunedTerms(loop)
    if settings.derivative:
        tau = settings.filter_time or plant_scales.filter_time(loop)
        form = TunedTerms(loop, ("kp", "ki", "kd"), tau)
    # The method is discrete through and through, so `continuous` can only drop the computing delay.
    seen = replace(loop, computing_delay=0.0) if loop.tune.continuous else loop
    cases, plant = open_loops(seen), seen.scaled(loop.require_equations(loop.require_plant()))
    unguarded = settings.effort_weights is not None and len(cases) == 1
    s_limit = SensitivityConstraint(
        settings.s_max or (math.inf if unguarded else CORNER_PEAK), bool(settings.s_max)
    )
    problem = Problem(
        form, cases, Cost(energy=partial(_energy, weights, loop.sample_time)), s_limit
    )

    lqr_cost, convex, stride = _convex_step(form, plant.delayed(seen.computing_delay), weights)
    nominal = None if convex is None else replace(problem, cases=cases[:1]).trial(convex)
    outcome = "unstable" if nominal is None else nominal.cost / lqr_cost
    figures = {"convex_cost_ratio": Figure("Cost over full-state LQR, convex step", outcome)}
    progress(f"lq-pid convex step: cost over LQR {figures['convex_cost_ratio']}")

    start = None if nominal is None or loop.tune.start else problem.trial(nominal.gains)
    best = descend(problem, start or cautious_start(problem), "lq-pid", progress)

    figures |= {
        "cost_ratio": Figure("Cost over full-state LQR, after descent", best.cost / lqr_cost),
        "cost": Figure("Cost", best.cost),
        "error_weights": Figure("Error weights Q", tuple(weights.error.tolist())),
        "effort_weights": Figure("Effort weights R", tuple(weights.effort.tolist())),
    }
    if stride > 1:
        label = f"Sample time for which the LQR was solved [{loop.time_unit}]"
        figures["lqr_sample_time"] = Figure(label, stride * loop.sample_time)
    limits, warnings = s_limit.outcome(best.s_peak)
    return Proposal(form.controller(best.gains), limits, figures, warnings, cases)


def _convex_step(
    form: TunedTerms, plant: Plant, weights: Weights
) -> tuple[float, Array | None, int]:
    """The LQR's cost, the gains of (5), and how many samples make one step of their model."""
    from mimoloop.tuner.methods.lq_pid import convex

    depth = plant.delays.max(axis=0).sum() / form.loop.sample_time
    stride = max(math.ceil(depth / MAX_DELAY_STATES), 1)
    h = stride * form.loop.sample_time
    model = velocity_form(plant, h, form.filter_time)
    # Over n samples the errors add up n times, and a move made in n parts costs 1/n as much.
    with np.errstate(all="ignore"):
        lqr = regulator(model, weights.error * stride, weights.effort / stride)
    if lqr is None:
        raise DesignError(
            "lq-pid found no LQR: a mode of the plant that does not decay is beyond the actuators' "
            "reach, or the weights are extreme. Check the model, or try --method lmi."
        )
    # W_d = I is often poor or unstable. This W_d says where the LQR loop's state really goes.
    w_d, terms = factor(covariance(model, lqr)), len(form.names)
    measured = model.measured[:terms].reshape(-1, len(model.a))
    w_n = convex.noise_weight(weights.noise / stride, h, form.filter_time)[: len(measured)]
    gain = convex.fit(lqr, measured, w_d, w_n)
    return lqr.cost, None if gain is None else np.array(np.hsplit(gain, terms)), stride


def _energy(weights: Weights, h: float, point: Point) -> Linearised:
    """√Q e over √R Δu, after each load step and then after each pulse of noise."""
    response, difference = point.response, h / point.terms[:, 1, None, None]  # 1 − z⁻¹
    noise = np.diag(weights.noise)[:, weights.noise > 0]
    loads = point.load / difference
    measured = np.concatenate([loads, response.sensitivity @ noise], axis=2)
    error = np.concatenate([loads, -response.matrix("T") @ noise], axis=2)
    q, r = np.sqrt(weights.error)[:, None], np.sqrt(weights.effort)[:, None] * difference
    return Linearised(
        np.concatenate([q * error, r * (response.feedback @ measured)], axis=1),
        np.concatenate([-q * point.load, r * point.at_input], axis=1),
        point.fed(measured),
    )
