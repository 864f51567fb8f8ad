"""Further starts for a search with several local optima.

Each lies on a ray from one cautious start, as far out as the method allows. Three rays point at
PIs that invert the plant in different ways, since the best optimum often lies behind one of those.
The others are drawn from a seed.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mimoloop.arrays import Array, Mask
from mimoloop.tuner.analysis.steady_gain import low_frequency_gain
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.plant_scales import response_times
from mimoloop.tuner.search.stable_start import equal_gain_inverse, gain_at

StartT = TypeVar("StartT")

_FARTHEST = 8.0  # on a drawn ray, in steps of even effect
_SHARES = 0.7 ** np.arange(30)


def even_steps(metric: Array, free: Mask | bool) -> Array:
    """Columns of length one in this metric, at right angles in it. They vary smoothly with it.

    They change only the gains that are `free`.
    """
    kept = np.flatnonzero(np.broadcast_to(np.ravel(free), len(metric)))
    metric, steps = metric[np.ix_(kept, kept)], np.zeros((len(metric), len(kept)))
    sizes = np.sqrt(np.diag(metric)) + 1e-300
    root = np.linalg.cholesky(metric / np.outer(sizes, sizes) + 1e-9 * np.eye(len(sizes)))
    steps[kept] = np.linalg.inv(root).T / sizes[:, None]
    return steps


def other_starts(
    form: TunedTerms,
    centre: Array,
    steps: Array,
    judge: Callable[[Array], StartT | None],
    seed: int = 0,
) -> Iterator[StartT | None]:
    """Without end: what `judge` makes of the farthest gains on each ray for which it is not None.

    `steps` are changes of the gains that have an even effect, along its first axis.
    """
    random, aims = np.random.default_rng(seed), _inverting_pis(form)
    while True:
        yield drawn_start(centre, _FARTHEST * steps, judge, random)
        if (aim := next(aims, None)) is not None:
            yield _farthest(centre, aim - centre, judge)


def drawn_start(
    centre: Array,
    steps: Array,
    judge: Callable[[Array], StartT | None],
    random: np.random.Generator,
) -> StartT | None:
    """One of those, on a ray that goes about once along each of the steps."""
    return _farthest(centre, np.tensordot(random.normal(size=len(steps)), steps, 1), judge)


def _farthest(centre: Array, ray: Array, judge: Callable[[Array], StartT | None]) -> StartT | None:
    judged = (judge(centre + share * ray) for share in _SHARES)
    return next((start for start in judged if start is not None), None)


def _inverting_pis(form: TunedTerms) -> Iterator[Array]:
    loop = form.loop
    speed, steady = 1 / float(response_times(loop).mean()), low_frequency_gain(loop)

    def at(speed: float) -> Array:
        kp = np.linalg.pinv(gain_at(loop, speed))
        settles = not loop.require_plant().unstable_poles
        return form.stack(kp=kp, ki=speed * (np.linalg.pinv(steady) / 2 if settles else kp / 8))

    yield at(speed)
    yield form.stack(kp=(even := 3 * equal_gain_inverse(steady)), ki=speed * even)
    yield at(3 * speed)
