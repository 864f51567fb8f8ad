"""Gains that keep every case stable, for a search to begin from."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from mimoloop.arrays import Array, rank
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError, InputError
from mimoloop.stability.closed_loop import stable_loop
from mimoloop.tuner.analysis.obstacles import why_hard
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain, pairing
from mimoloop.tuner.search.bandwidth import PeakLimits, quickest
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.plant_scales import main_paths

# For a plant that does not settle: Kp over the inverse of P(speed), Ki / (Kp speed), Kd speed / Kp.
_PID_SHAPES = ((0.5, 1 / 8, 0.0), (0.5, 1 / 8, 1.0), (0.2, 1 / 60, 0.0), (0.2, 1 / 60, 1.5))
_WARY_SHAPES = (*_PID_SHAPES, (0.2, 1 / 400, 0.7))
_FAR_LATER = 5.0  # times the least dead time: such a loop is given a speed of its own


def stabilising_start(
    form: TunedTerms, peak_limits: PeakLimits, admit: Callable[[Array], Array]
) -> Array:
    """The loop file's own start, or the quickest simple controller that is cautious enough.

    `admit` gives the nearest gains that the method allows.
    """
    loop = form.loop
    if (given := loop.tune.start) is not None:
        matrices = {key: np.array(rows) / loop.gain_scales for key, rows in given if rows}
        gains = admit(form.stack(**matrices))
        for case in peak_limits.cases:
            if stable_loop(case, form.controller(gains)) is None:
                problem = f"is not stable in the case '{case.name}', within the method's settings"
                remedy = "Give gains that `analyze` passes, or leave this table out."
                raise InputError(loop.source, "tune.start", problem, remedy)
        return gains

    best, least = form.stack(), math.inf
    settles = not any(case.dynamics.unstable_poles for case in peak_limits.cases)
    for step, families in _attempts(form, settles, admit(form.stack() + 1)[1] != 0):
        for family in families:

            def excess_at(speed: float, family: Callable[[float], Array] = family) -> float:
                gains = admit(family(speed))
                complete = np.isfinite(gains).all() and rank(gains[1]) == min(gains.shape[1:])
                return peak_limits.excess(form.controller(gains)) if complete else math.inf

            speed, excess = quickest(loop, excess_at, step=step)
            if excess < least:
                best, least = admit(family(speed)), excess
            if least <= 1:
                break
        if least < math.inf:
            return best
    raise DesignError(_no_start(form, settles))


def _attempts(
    form: TunedTerms, settles: bool, allowed: Array
) -> Iterator[tuple[float, list[Callable[[float], Array]]]]:
    """Functions from a speed to gains, with the factor between the speeds that are to be tried.

    They are slow integrators, or PIDs where that cannot do. Between too little gain and too much,
    an unstable plant may leave only a narrow gap, so the second attempt takes small steps.
    """
    loop, steady = form.loop, low_frequency_gain(form.loop)
    inverses: list[Callable[[Array], Array]] = [np.linalg.pinv, equal_gain_inverse]
    if not allowed.all():
        inverses.insert(0, partial(_paired, pairs=pairing(steady, allowed)))

    def integrator(inverse: Callable[[Array], Array], speed: float) -> Array:
        return form.stack(ki=speed * inverse(steady))

    def pid(
        inverse: Callable[[Array], Array], shape: tuple[float, ...], fastest: Array, speed: float
    ) -> Array:
        speeds = np.minimum(speed, fastest)
        gains = {each: gain_at(loop, each) for each in set(speeds)}
        kp = shape[0] * inverse(np.array([gains[each][row] for row, each in enumerate(speeds)]))
        return form.stack(kp=kp, ki=shape[1] * speeds * kp, kd=shape[2] / speeds * kp)

    def pids(shapes: Sequence[tuple[float, ...]], fastest: Array) -> list[Callable[[float], Array]]:
        usable = [shape for shape in shapes if "kd" in form.names or shape[2] == 0]
        return [partial(pid, *choice, fastest) for choice in product(inverses, usable)]

    if settles:
        yield 2.0, [partial(integrator, inverse) for inverse in inverses]
        return
    late = main_paths(loop).delays + 2 * loop.sample_time
    fastest = np.where(late > _FAR_LATER * late.min(), 0.5 / late, np.inf)
    yield 1.4, pids(_PID_SHAPES, fastest)
    yield 1.06, pids(_WARY_SHAPES, fastest)
    if np.isfinite(fastest).any():
        yield 1.4, pids(_PID_SHAPES, np.inf * fastest)


def gain_at(loop: Loop, speed: float) -> Array:
    """The scaled plant at this real s, which is about its gain to a loop of that speed."""
    with np.errstate(all="ignore"):  # a speed may fall on a pole
        gain = loop.scaled(loop.require_plant()).response(np.array([speed * (1 + 1e-9) + 0j]))
    return np.asarray(np.nan_to_num(gain[0].real))


def equal_gain_inverse(gain: Array) -> Array:
    """The inverse's directions, all with its least gain. Errors in the actuators harm it little."""
    left, sizes, right = np.linalg.svd(gain, full_matrices=False)
    return np.asarray((left @ right).T / max(sizes[0], 1e-300))


def _paired(gain: Array, pairs: Array) -> Array:
    """Single loops, each the inverse of its own element."""
    return np.asarray(np.divide(pairs, gain.T, out=np.zeros(pairs.shape), where=gain.T != 0))


def _no_start(form: TunedTerms, settles: bool) -> str:
    if not settles:
        hard = why_hard(form.loop) or "one of the other plants does not settle by itself"
        cause = f"{hard[0].upper()}{hard[1:]}."
    elif form.loop.case_count > 1:
        cause = "The steady gain may change its sign, or its determinant's, from case to case."
    else:
        cause = "A `structure` may pair signals whose relative gain is negative; see `check`."
    return (
        f"no simple controller was found that is stable in every case. {cause} "
        "If you know stable gains, give them in [tune.start]."
    )
