"""The limits that [tune.iae] asks for. One that is given is firm, and a default may give way."""

from collections.abc import Iterator, Sequence

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.errors import InputError
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.methods.iae.at_limits import at_limits
from mimoloop.tuner.methods.iae.errors import ErrorIntegrals
from mimoloop.tuner.methods.iae.limits import Limits, OvershootLimit, PeakLimit, TravelLimit
from mimoloop.tuner.methods.iae.unit_free import rounded
from mimoloop.tuner.search.bandwidth import CORNER_PEAK
from mimoloop.tuner.search.descent.linearised import (
    complementary_sensitivity,
    effort,
    input_sensitivity,
    sensitivity,
    setpoint_effort,
    setpoint_error,
)
from mimoloop.tuner.search.plant_scales import UNMEASURED_T, least_effort, weakest_gain

NOMINAL_PEAK = 1.6  # of S
DISK_MARGIN = 0.3
SIDES = {"measurements": sensitivity, "actuators": input_sensitivity}

_EFFORT = 10.0  # the peak of Q, over the least that holds the set points
_PEAK_AT_LIMIT = 3.0
_OVERSHOOT = 0.04  # which stays within the usual band for settling
_JITTER = 0.002  # of an actuator's range, in a sample; ten scales stand in for a range
_SPARE = 0.998  # of a limit that is promised to the last digit
_FIRM, _DEAR, _USUAL, _CHEAP = 50.0, 12.0, 4.0, 2.0  # prices


def limits_of(loop: Loop, cases: Sequence[OpenLoop], integrals: ErrorIntegrals) -> Limits:
    """Each by a name. The loop is in its own units, and the cases are free of them."""
    settings, responses = loop.tune.iae, dict[str, OvershootLimit | TravelLimit]()
    # A per cent of this limit is a tiny overshoot, so its prices are low.
    if settings.overshoot is not None:
        responses["overshoot"] = OvershootLimit(integrals, settings.overshoot, _USUAL)
    elif settings.feedback:
        # An analyser's hold is modelled as a dead time, which hides some of the peak.
        most = _OVERSHOOT / (1 + (cases[0].holds.max() > 1))
        responses["overshoot"] = OvershootLimit(integrals, most, 0.05)
    if (noise := by_signal(loop.simulation.noise, loop.measurements)).any():
        angles, noise = integrals.frequencies * loop.sample_time, noise / loop.measurement_scales
        moves = _moves(loop) / loop.actuator_scales
        price, slack = (_CHEAP, 0.5) if settings.travel is None else (_FIRM, 0.0)
        responses["travel"] = TravelLimit(angles, rounded(noise), rounded(moves), price, slack)
    peaks, redundant = dict(_peak_limits(cases)), at_limits(cases[0])
    numbers = range(len(cases), len(cases) + len(redundant))
    peaks["S at a limit"] = PeakLimit(sensitivity, Limit.of(_PEAK_AT_LIMIT), _CHEAP, numbers)
    return Limits(peaks, responses, redundant)


def _peak_limits(cases: Sequence[OpenLoop]) -> Iterator[tuple[str, PeakLimit]]:
    loop = cases[0].loop
    settings, every = loop.tune.iae, range(len(cases))
    nominal, others = every[:1], every[1:]
    if settings.s_max is not None:
        yield "S", PeakLimit(sensitivity, Limit.of(settings.s_max), _FIRM, every)
    else:
        yield "nominal S", PeakLimit(sensitivity, Limit.of(NOMINAL_PEAK), _USUAL, nominal)
        yield "S", PeakLimit(sensitivity, Limit.of(CORNER_PEAK), _USUAL, others)

    # Kp_feedback frees the response to the set points from S, which must not be bought by a lurch.
    peak = Limit.of(settings.s_max or NOMINAL_PEAK)
    yield "lurch", PeakLimit(setpoint_error, peak, _CHEAP, nominal)

    disk = Limit.of(_SPARE / (settings.disk_margin or DISK_MARGIN))
    for side, shape in SIDES.items():
        price = _FIRM if settings.disk_margin else _DEAR
        yield side, PeakLimit(shape, disk, price, nominal, disk=True)
        yield f"{side} elsewhere", PeakLimit(shape, disk, _CHEAP, others, disk=True)

    if (settings.q_max or np.inf) <= (least := least_effort(cases)):
        problem = f"is too low, since holding the set points takes a gain of {least:.4g} already"
        raise InputError(loop.source, "tune.iae.q_max", problem, "Raise it, or leave it out.")
    q_max = Limit.of(settings.q_max or max(_EFFORT / weakest_gain(loop), 1.5 * least))
    yield "Q", PeakLimit(effort, q_max, _FIRM if settings.q_max else _CHEAP, every)
    yield "kick", PeakLimit(setpoint_effort, q_max, _CHEAP, nominal)

    if ends := [case.measured_at[-1] for case in cases if len(case.measured_at)]:
        beyond = Limit((0.8 * min(ends), min(ends)), (10.0, UNMEASURED_T))
        yield "unmeasured", PeakLimit(complementary_sensitivity, beyond, _FIRM, every)


def _moves(loop: Loop) -> Array:
    """How far noise may move each actuator in one sample, in the mean."""
    if (given := loop.tune.iae.travel) is not None:
        return np.full(len(loop.actuators), np.multiply(given, loop.sample_time))
    spans = np.array([signal.span or 10 * signal.scale for signal in loop.actuators])
    rates = np.array([signal.rate or np.inf for signal in loop.actuators])
    return np.asarray(np.minimum(_JITTER * spans, rates * loop.sample_time / 5))
