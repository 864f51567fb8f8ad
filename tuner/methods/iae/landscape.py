"""The descent on the merit: rounds of L-BFGS, each judged on the exact loops of every case.

A round looks at the nominal plant, at the cases that have been the worst in some respect, and at
the frequencies where a peak was found between the points of the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.stability.closed_loop import ClosedLoop, stable_loop
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response, largest_gain
from mimoloop.tuner.methods.iae.errors import UPSETS, ErrorIntegrals
from mimoloop.tuner.methods.iae.limits import Limits, PeakLimit
from mimoloop.tuner.methods.iae.merit import Merit
from mimoloop.tuner.search.descent.linearised import Point
from mimoloop.tuner.search.descent.rounds import Landscape
from mimoloop.tuner.search.gain_form import TunedTerms
from mimoloop.tuner.search.starts import even_steps

_UNIT = 0.1  # of the unknowns, in steps of even effect. L-BFGS begins with a step of one unit.
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 12, 60  # in a round
_WATCHED = 0.85  # of a limit: from here on, the case that uses most of it is looked at
_THINNED = slice(None, None, 3)  # the frequencies by which steps are measured
_CLOSE = 0.97  # to the highest on the grid, so that it may be the highest between its points
_MOST_REFINED = 4  # cases for each limit, and peaks in each


@dataclass(frozen=True, eq=False)
class Trial:
    """Gains that are stable in every case, and how they do at worst."""

    gains: Array
    errors: Array  # the weighted IAE after the set-point steps, and after the loads
    shares: dict[str, float]  # of each limit on a peak

    @property
    def cost(self) -> float:
        """The geometric mean of the two."""
        return float(np.sqrt(self.errors.prod()))


class LeastError(Landscape[Trial]):
    """Each trial may add points, so merits compare only between two trials."""

    def __init__(
        self, form: TunedTerms, cases: Sequence[OpenLoop], integrals: ErrorIntegrals, limits: Limits
    ) -> None:
        self._form, self._integrals, self._limits = form, integrals, limits
        self._cases, self._costed = [*cases, *limits.at_limits], len(cases)
        self._grid = integrals.frequencies
        self._terms = form.terms(self._grid, continuous=False)
        self._plants = [case.response(1j * self._grid) for case in self._cases]
        self._watched = {0}
        self._peaks: list[tuple[int, Array, ComplexArray]] = []  # a case, frequencies, its response

    def on_grid(self, gains: Array, case: int = 0) -> Point:
        """One case, and by default the nominal one."""
        return Point(self._grid, self._plants[case], self._terms, gains)

    def steps(self, gains: Array) -> Array:
        """Changes of these gains with an even effect on the errors and on the limited peaks."""
        grid = self._grid[_THINNED]
        point = Point(grid, self._plants[0][_THINNED], self._terms[_THINNED], gains)
        widths = np.gradient(np.log(grid[1:]))
        widths, metrics = np.append(widths[0], widths), []
        for upset in UPSETS:
            errors = upset(point).times(self._integrals.weights)
            metrics.append(errors.metric(widths / errors.squares(widths)[0]))
        for limit in self._limits.peaks.values():
            if 0 in limit.cases:
                shape = limit.shape(point)
                size = np.maximum(limit.limit.at(grid), largest_gain(shape.value))
                metrics.append(shape.metric(2 * widths / widths.sum() / size**2))
        return even_steps(np.sum(metrics, axis=0), self._form.free).T.reshape(-1, *gains.shape)

    def propose(
        self, best: Trial, _: Sequence[Trial], radius: float, slack: float, /
    ) -> tuple[Array, float]:
        """The unknowns are how far to go along each of the steps."""
        from scipy.optimize import minimize  # slow to import, which other methods are spared

        merit = self.merit_near(best.gains, slack)
        steps = _UNIT * self.steps(best.gains).reshape(-1, best.gains.size)

        def gains(x: Array) -> Array:
            return np.asarray(best.gains + (x @ steps).reshape(best.gains.shape))

        def along_steps(x: Array) -> tuple[float, Array]:
            value, gradient = merit(gains(x))
            return value, steps @ gradient

        reach, iterations = radius / 2 / _UNIT, count(1)

        def stop_at_the_edge(x: Array) -> None:
            if next(iterations) >= _FEWEST_ITERATIONS and np.abs(x).max() >= reach:
                raise StopIteration  # the next round does better, with steps that fit there

        how: dict[str, Any] = {
            "jac": True,
            "method": "L-BFGS-B",
            "bounds": [(-reach, reach)] * len(steps),
            "callback": stop_at_the_edge,
            "options": {"maxiter": _MOST_ITERATIONS, "maxcor": 30, "ftol": slack / 1000},
        }
        try:
            with np.errstate(all="ignore"):
                found = minimize(along_steps, np.zeros(len(steps)), **how)
        except np.linalg.LinAlgError:
            return np.nan * best.gains, np.nan
        return gains(found.x), float(found.fun)

    def merit(self, trial: Trial, slack: float) -> float:
        """At the present points."""
        return self.merit_near(trial.gains, slack)(trial.gains)[0]

    def trial(self, gains: Array) -> Trial | None:
        """Whatever is worst here is looked at from now on."""
        controller, loops = self._form.controller(gains), []
        for number, case in enumerate(self._cases):
            if (closed := stable_loop(case, controller)) is None:
                self._watched.add(number)
                return None
            loops.append(closed)
        swept = [self._point(closed, gains, closed.swept) for closed in loops]
        points = (self.on_grid(gains, case) for case in range(self._costed))
        errors = np.array([[self._integrals.total(u(p).value) for u in UPSETS] for p in points])
        self._watched.update(errors.argmax(axis=0).tolist())
        peaks = self._limits.peaks.items()
        shares = {name: self._largest_share(limit, loops, swept) for name, limit in peaks}
        return Trial(gains, errors.max(axis=0), shares)

    def _largest_share(
        self, limit: PeakLimit, loops: list[ClosedLoop], swept: list[Point]
    ) -> float:
        """Where that is near the limit or over it, from between the points of the exact sweep."""
        shares, largest = {}, 0.0
        for n in sorted(limit.cases, key=lambda n: n not in self._watched):
            shares[n] = limit.shares(swept[n], _CLOSE * largest).max()
            largest = max(largest, shares[n])
        ranked = sorted(shares, key=lambda n: -shares[n])
        if largest > _WATCHED:
            self._watched.add(ranked[0])
        for n in ranked[:_MOST_REFINED]:
            if shares[n] > _CLOSE * max(largest, 1.0):
                peaks = loops[n].maxima(partial(self._shares, limit, loops[n], swept[n].gains))
                largest = max(largest, peaks[0].value)
                for peak in peaks[:_MOST_REFINED]:
                    if peak.value > 1:
                        self._look_at(n, max(peak.frequency, self._grid[0]))
        return float(largest)

    def _look_at(self, case: int, frequency: float) -> None:
        """The peak will move, so it is surrounded."""
        known = [at for number, at, _ in self._peaks if number == case]
        known += [self._grid] * (case in self._watched)
        if not any(np.isclose(at, frequency, rtol=0.002, atol=0).any() for at in known):
            at = np.minimum(frequency * np.array([0.98, 1.0, 1.02]), self._grid[-1])
            self._peaks.append((case, at, self._cases[case].response(1j * at)))

    def _shares(self, limit: PeakLimit, closed: ClosedLoop, gains: Array, at: Response) -> Array:
        return limit.shares(self._point(closed, gains, at))

    def _point(self, closed: ClosedLoop, gains: Array, response: Response) -> Point:
        terms = self._form.terms_at(closed.laplace(response.frequencies), continuous=False)
        return Point(response.frequencies, response.plant, terms, gains)

    def merit_near(self, gains: Array, slack: float) -> Merit:
        """As a function, at the present points."""
        whole = [(case, self._grid, self._plants[case]) for case in sorted(self._watched)]
        numbers, frequencies, plants = zip(*whole, *self._peaks, strict=True)
        at, cases = np.concatenate(frequencies), np.repeat(numbers, list(map(len, frequencies)))
        point = Point(at, np.concatenate(plants), self._form.terms(at, continuous=False), gains)
        costed = len(self._grid) * sum(case < self._costed for case in self._watched)
        return Merit(self._integrals, self._limits, point, cases, costed, slack)
