"""From a loop to the gains: a rough descent from each start, and a fine one from the best."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError, InputError
from mimoloop.model.plant import growth_rate
from mimoloop.stability.limit import Limit, out_of_reach
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.obstacles import why_hard
from mimoloop.tuner.analysis.scales import with_scales
from mimoloop.tuner.method import Figure, Proposal
from mimoloop.tuner.methods.iae.errors import ErrorIntegrals
from mimoloop.tuner.methods.iae.landscape import LeastError, Trial
from mimoloop.tuner.methods.iae.limits import Limits, TravelLimit
from mimoloop.tuner.methods.iae.settings import DISK_MARGIN, SIDES, limits_of
from mimoloop.tuner.methods.iae.unit_free import unit_free
from mimoloop.tuner.progress import Progress
from mimoloop.tuner.search import plant_scales
from mimoloop.tuner.search.bandwidth import CORNER_PEAK, PeakLimits
from mimoloop.tuner.search.descent.linearised import Point
from mimoloop.tuner.search.descent.rounds import in_rounds
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.stable_start import stabilising_start
from mimoloop.tuner.search.starts import other_starts

# Each stage's slack, and the least gain that is worth another round.
_ROUGH, _FINE = ((0.03, 1e-2),), ((0.005, 1e-3), (0.001, 3e-4))
_BETTER = 0.01  # by which another start must beat the best so far
_WILDEST = 3.0  # times its limits, that another start may have in its peaks
_TOLERANCE = 1.004


def propose(given: Loop, progress: Progress) -> Proposal:
    """The best of several local optima."""
    loop, settings = with_scales(given), given.tune.iae
    if settings.travel is not None and not any(loop.simulation.noise.values()):
        problem, remedy = "limits what noise does, and there is none", "Give [simulation] noise."
        raise InputError(loop.source, "tune.iae.travel", problem, remedy)
    names = ("kp", "ki", *["kd"] * settings.derivative, *["kp_feedback"] * settings.feedback)
    tau = (settings.filter_time or plant_scales.filter_time(loop)) if settings.derivative else 0.0
    form = TunedTerms(unit_free(loop), names, tau)
    cases = open_loops(form.loop)
    integrals = ErrorIntegrals(cases)
    limits = limits_of(loop, cases, integrals)

    landscape = LeastError(form, cases, integrals, limits)
    calm = PeakLimits(
        [*cases, *limits.at_limits], plant_scales.usual_limits(form.loop), {"S": CORNER_PEAK}
    )
    best = _search(form, landscape, stabilising_start(form, calm, lambda gains: gains), progress)

    nominal = landscape.on_grid(best.gains)
    _require_given_limits(loop, limits, best, nominal)
    figures = dict(_figures(loop, limits, best, nominal))
    if loop is not given:
        scales = tuple(signal.scale for signal in loop.signals)
        figures["scales"] = Figure("Scales: the measurements', then the actuators'", scales)
    claimed = {name: _claim(limits, best, name) for name in ("S", "Q")}
    warnings = (*_warnings(loop, limits, best), *_scales_to_write(given, loop))
    controller = replace(form, loop=loop).controller(best.gains)
    return Proposal(controller, claimed, figures, warnings, open_loops(loop))


def _search(form: TunedTerms, landscape: LeastError, first: Array, progress: Progress) -> Trial:
    loop, slack = form.loop, _ROUGH[0][0]
    elements, cases = loop.gain_scales.size, len(loop.cases())
    most = 2 if elements <= 6 else 4 if elements <= 64 else 1  # above that, the first always won
    usual = min(most, max(200 // (elements * cases), 1))
    count = loop.tune.iae.starts or usual

    def report(what: str, number: int, trial: Trial) -> None:
        progress(f"iae {what}, round {number}: cost {trial.cost:.5g}")

    def tame(gains: Array) -> Trial | None:
        trial = landscape.trial(gains)
        return trial if trial and max(trial.shares.values()) < wildest else None

    cautious = landscape.trial(first)
    assert cautious is not None, "the start is stable"
    wildest = _WILDEST * max(1.0, *cautious.shares.values())
    best = in_rounds(landscape, cautious, _ROUGH, partial(report, f"start 1 of {count}"))

    steps = landscape.steps(cautious.gains) / np.sqrt(cautious.gains.size)
    starts = other_starts(form, cautious.gains, steps, tame, loop.tune.iae.seed)
    for number, start in enumerate(islice(starts, count - 1), 2):
        if start is not None:
            found = in_rounds(
                landscape, start, _ROUGH, partial(report, f"start {number} of {count}")
            )
            if landscape.merit(found, slack) < landscape.merit(best, slack) - _BETTER:
                best = found
    return in_rounds(landscape, best, _FINE, partial(report, "from the best"))


def _disk_margin(limits: Limits, best: Trial) -> tuple[float, str]:
    """The lesser of the nominal loop's two, and its side."""
    side = max(SIDES, key=best.shares.__getitem__)
    return 1 / (best.shares[side] * limits.peaks[side].limit.values[0]), side


def _short_of_disk_margin(loop: Loop, limits: Limits, best: Trial) -> str:
    wanted, (found, side) = loop.tune.iae.disk_margin or DISK_MARGIN, _disk_margin(limits, best)
    if found >= wanted:
        return ""
    cause = why_hard(loop) or "the other limits in [tune.iae] leave no room for it"
    return (
        f"iae found no PID with a disk margin of {wanted:g}, and the best has {found:.2g} at the "
        f"{side}: {cause}"
    )


def _require_given_limits(loop: Loop, limits: Limits, best: Trial, nominal: Point) -> None:
    settings, shares = loop.tune.iae, {"s_max": best.shares["S"], "q_max": best.shares["Q"]}
    for key, limit in limits.responses.items():
        shares[key] = 1 + limit.excess(nominal).values.max()
    given = {key: share for key, share in shares.items() if getattr(settings, key) is not None}
    if over := [f"{key} by {share - 1:.1%}" for key, share in given.items() if share > _TOLERANCE]:
        cause = f" {hard[0].upper()}{hard[1:]}." if (hard := why_hard(loop)) else ""
        raise DesignError(
            f"iae found no controller within its limits. The nearest exceeds {', '.join(over)}."
            f"{cause} Raise those in [tune.iae]."
        )
    if settings.disk_margin and (shortfall := _short_of_disk_margin(loop, limits, best)):
        raise DesignError(f"{shortfall}. Lower tune.iae.disk_margin.")


def _claim(limits: Limits, best: Trial, name: str) -> Limit:
    """A limit that holds in every case: the highest that was set, or else what was reached."""
    named = [each for each in (name, f"nominal {name}") if best.shares.get(each)]
    tops = [(limits.peaks[each].limit.values[0], best.shares[each]) for each in named]
    return Limit.of(max(top * (share if share > _TOLERANCE else 1.0) for top, share in tops))


def _warnings(loop: Loop, limits: Limits, best: Trial) -> Iterator[str]:
    if shortfall := _short_of_disk_margin(loop, limits, best):
        yield shortfall
    if growth_rate(loop.require_plant().poles) > 0 and any(a.rate for a in loop.actuators):
        yield (
            "the plant is unstable, and a `rate` can let it run away after a large step or load, "
            "which iae does not see: put the largest ones into [[scenarios]], and run `accept`"
        )
    for name, where in (("nominal S", "on the nominal plant"), ("S", "in the other cases")):
        if (share := best.shares.get(name, 0.0)) > _TOLERANCE:
            limit = limits.peaks[name].limit
            yield f"{where}, {out_of_reach('s_max', limit, limit.times(share))}"


def _scales_to_write(given: Loop, loop: Loop) -> Iterator[str]:
    """The control law knows only the loop file's scales."""
    ratios = loop.measurement_scales / given.measurement_scales
    if ratios.max() > 10 * ratios.min() and any(a.has_range or a.rate for a in loop.actuators):
        found = ", ".join(f"{signal.scale:.2g} for {signal.name}" for signal in loop.measurements)
        yield (
            "while an actuator is at a limit, the control law weighs the errors by each `scale` in "
            f"the loop file, and a missing one is 1: write them there, such as {found}"
        )


def _figures(
    loop: Loop, limits: Limits, best: Trial, nominal: Point
) -> Iterator[tuple[str, Figure]]:
    steps, loads = best.errors.tolist()
    yield "cost", Figure("Cost, the geometric mean of the next two", best.cost)
    yield "setpoint_iae", Figure("IAE after the set-point steps, in response times", steps)
    yield "load_iae", Figure("IAE after the loads, in response times", loads)
    times = tuple(plant_scales.response_times(loop).tolist())
    yield "response_times", Figure(f"Response times [{loop.time_unit}]", times)
    if isinstance(limit := limits.responses.get("travel"), TravelLimit):
        moves = np.exp(limit.excess(nominal).values) * limit.most * loop.actuator_scales
        label = f"Travel that the noise causes [1/{loop.time_unit}]"
        yield "travel", Figure(label, tuple((moves / loop.sample_time).tolist()))
