"""Problem (1) for a loop: its limits, its objective, and whether it can be solved at all."""

from dataclasses import dataclass

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.tune import LmiSettings
from mimoloop.errors import InputError
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import OpenLoop, open_loops
from mimoloop.tuner.analysis.steady_gain import (
    IntegralAction,
    integral_action,
    integrates,
    low_frequency_gain,
)
from mimoloop.tuner.methods.lmi.gain_structure import GainStructure
from mimoloop.tuner.search import plant_scales
from mimoloop.tuner.search.bandwidth import PeakLimits
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.stable_start import stabilising_start


@dataclass(frozen=True)
class Objective:
    """Minimise g + `penalty_weight` · penalty, with g no lower than `floor`.

    The limits that are `elastic` are multiplied by √g. "I" is the limit on the integrated error.
    """

    elastic: frozenset[str]
    error_limit: float
    floor: float = 0.0
    penalty_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything is scaled. The limits hold in every case; the objective is the nominal plant's."""

    form: TunedTerms
    cases: list[OpenLoop]
    structure: GainStructure
    action: IntegralAction
    of_disturbance: bool  # whether that step is a load on the actuators, not a set point
    limits: dict[str, Limit]
    defaults: frozenset[str]  # the limits that the loop file left open
    start: Array  # stable gains
    lowest: float  # the frequency below which nothing changes

    @property
    def settings(self) -> LmiSettings:
        """The loop's [tune.lmi]."""
        return self.form.loop.tune.lmi


def pose(loop: Loop) -> Problem:
    """The loop's problem. Raises `InputError` for settings that no controller can meet."""
    settings = loop.tune.lmi
    if settings.objective == "setpoint" and integrates(loop):
        problem = "has no meaning for a plant that integrates"
        raise InputError(loop.source, "tune.lmi.objective", problem, 'Use "disturbance".')
    of_disturbance = settings.objective == "disturbance" or integrates(loop)

    filtered = settings.derivative or settings.roll_off
    form = TunedTerms(
        loop,
        names=("kp", "ki", "kd") if settings.derivative else ("kp", "ki"),
        filter_time=(settings.filter_time or plant_scales.filter_time(loop)) if filtered else 0.0,
        roll_off=settings.roll_off,
    )
    cases = open_loops(loop, loop.tune.continuous)
    given = {"S": settings.s_max, "T": settings.t_max, "Q": settings.q_max, "R": settings.r_max}
    usual, least = plant_scales.usual_limits(loop), plant_scales.least_effort(cases)
    usual["Q"] = max(usual["Q"], 1.5 * least)
    if settings.objective == "effort":
        usual["Q"] *= 30  # it is to be minimised, and must not bar the way to the integral action
    limits = {name: Limit.of(top) for name, top in usual.items()}
    limits |= {name: Limit.of(top) for name, top in given.items() if top is not None}

    if limits["Q"].values[0] <= least:
        problem = (
            f"no controller can stay below {limits['Q'].values[0]:g}, since holding the set points "
            f"takes a gain of {least:.4g} already"
        )
        remedy = f"Raise it; the default is {usual['Q']:.4g}."
        raise InputError(loop.source, "tune.lmi.q_max", problem, remedy)
    defaults = frozenset(name for name in usual if given[name] is None)
    action = integral_action(low_frequency_gain(loop), of_disturbance)
    structure = GainStructure.of(form)

    # Section 6.1: Ki = ε P(0)⁺ with about the largest ε that keeps the limits, where that works.
    # It heeds only the top of each limit, since slowness alone cannot meet the rest.
    tops = {name: max(limits[name].values) for name in "STQ"}
    start = stabilising_start(form, PeakLimits(cases, tops, tops), structure.admit)
    times = [cases[0].dynamics.slowest_time, *plant_scales.main_paths(loop).lags, loop.sample_time]
    lowest = 0.01 / max(*times, 0.0 if of_disturbance else action.error(start))
    return Problem(form, cases, structure, action, of_disturbance, limits, defaults, start, lowest)
