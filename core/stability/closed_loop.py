"""The Nyquist test and the peaks of a closed loop, from its exact frequency response."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices, rank
from mimoloop.control.controller import Controller
from mimoloop.control.response import feedback_response
from mimoloop.errors import DesignError
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.stability.response import Response
from mimoloop.stability.results import Results

_DELAY_STEP = 0.5  # radians that the longest dead time may turn between two frequencies
_NEGLIGIBLE_GAIN = 0.01  # below this loop gain, the ripple from dead time is not followed
_SLOW = 3000  # shifts: up to here little but the integrators acts, and the grid starts out thinner
_MAX_NUMBERS = 40_000_000  # frequencies times elements, to bound the memory


@dataclass(frozen=True)
class Peak:
    """A local maximum over frequency, which is in rad per time unit."""

    value: float
    frequency: float


class ClosedLoop:
    """A controller around an `OpenLoop`, swept on a grid that adapts to both.

    The sweep runs just left of the imaginary axis, so it passes integrators without a detour.
    A mode a million times slower than anything in the plant or the gains counts as unstable.
    """

    def __init__(self, open_loop: OpenLoop, controller: Controller) -> None:
        self._open, self._gains = open_loop, controller
        self._scales = open_loop.loop.gain_scales
        proportional = np.abs((controller.kp + controller.kp_feedback) / self._scales).max(0)
        integral = np.abs(controller.ki / self._scales).max(0)
        integral_time = np.max(proportional[integral > 0] / integral[integral > 0], initial=0.0)
        self._shift = 1e-6 / max(open_loop.slowest_time, integral_time, controller.filter_time)
        self._frequencies, self._turn = _sweep(self._grid(), self._return_difference)

    @cached_property
    def unstable_poles(self) -> int:
        """By the argument principle: the open loop's count, less the turns of det(I + P F).

        With analysers, that determinant is of the loop over a whole period of their results.
        """
        if self._open.continuous or self._open.holds.max() == 1:
            return self.unstable_if_delayed
        between = copy(self)
        between._open = self._open.without_analysers()
        grid, turn = _sweep(between._grid(), between._return_difference)
        results = Results(self._open, between._to_analysers, self.laplace, grid)
        turn += _sweep(results.grid, results.return_difference)[1]
        return self._open_poles - round(turn / np.pi)

    @property
    def unstable_if_delayed(self) -> int:
        """The same with each analyser's hold as dead time, as in the peaks. It is far quicker."""
        return self._open_poles - round(self._turn / np.pi)

    @property
    def _open_poles(self) -> int:
        return self._open.dynamics.unstable_poles + rank(self._gains.ki)

    @cached_property
    def swept(self) -> Response:
        """The response on the grid, which runs from zero up."""
        return self.at(self._frequencies)

    def at(self, frequencies: Array) -> Response:
        """The response at any frequencies."""
        return Response(frequencies, *self._responses(frequencies))

    def return_differences(self) -> tuple[ComplexArray, ComplexArray]:
        """On the grid: the loop's own, and what would be left of that without the feedback."""
        whole = self._return_difference(self._frequencies)
        return whole, np.eye(whole.shape[1], dtype=complex)

    def laplace(self, frequencies: Array) -> ComplexArray:
        """The values of s at which the response is taken."""
        return np.asarray(1j * frequencies - self._shift)

    def peaks(self, name: str, limit: Limit | None = None) -> list[Peak]:
        """The highest local maxima of S, T, Q or R, or of its ratio to a limit."""
        if limit is None:
            return self.maxima(lambda response: response.gain(name))
        return self.maxima(lambda response: response.gain(name) / limit.at(response.frequencies))

    def maxima(self, measure: Callable[[Response], Array]) -> list[Peak]:
        """The highest local maxima of a measure, found between the grid points. Highest first."""
        return self.maxima_of_each(lambda response: measure(response)[:, None])[0]

    def maxima_of_each(self, measures: Callable[[Response], Array]) -> list[list[Peak]]:
        """The same for several measures at once, which are the columns."""
        frequencies, own = self._frequencies, list(map(_high_maxima, measures(self.swept).T))
        tops, columns = np.concatenate(own), np.repeat(range(len(own)), list(map(len, own)))
        left = frequencies[np.maximum(tops - 1, 0)]
        right = frequencies[np.minimum(tops + 1, len(frequencies) - 1)]
        each = np.arange(len(tops))
        for _ in range(3):  # each pass narrows every bracket to a quarter
            trial = np.linspace(left, right, 9)
            found = measures(self.at(trial.ravel())).reshape(9, len(tops), -1)[:, each, columns]
            best = found.argmax(axis=0)
            left = trial[np.maximum(best - 1, 0), each]
            right = trial[np.minimum(best + 1, 8), each]
        values, places, peaks = found[best, each], trial[best, each], [list[Peak]() for _ in own]
        for n in np.argsort(-values, kind="stable"):
            peaks[columns[n]].append(Peak(float(values[n]), float(places[n])))
        return peaks

    def _responses(self, frequencies: Array) -> tuple[ComplexArray, ComplexArray]:
        s = self.laplace(frequencies)
        feedback = feedback_response(self._gains, s, self._open.continuous) / self._scales
        return self._open.response(s), feedback

    def _return_difference(self, frequencies: Array) -> ComplexArray:
        plant, feedback = self._responses(frequencies)
        smaller = plant @ feedback if plant.shape[1] <= plant.shape[2] else feedback @ plant
        return np.eye(smaller.shape[1]) + smaller  # both sides have the same determinant

    def _to_actuators(self, frequencies: Array) -> ComplexArray:
        """Q."""
        return self.at(frequencies).matrix("Q")

    def _from_the_integral(self, frequencies: Array) -> ComplexArray:
        """From a ē in holds.py to the actuators."""
        step = self._gains.ki * self._gains.sample_time / self._scales
        return np.asarray(self.at(frequencies).input_sensitivity @ step)

    def _to_analysers(self, frequencies: Array) -> ComplexArray:
        """G and then A in results.py, along the second axis."""
        held, plant = self._open.holds > 1, self._open.unheld(self.laplace(frequencies))
        ways = (
            way(frequencies)[:, :, held] for way in (self._to_actuators, self._from_the_integral)
        )
        return np.stack([plant[:, held] @ each for each in ways], axis=1)

    def _grid(self) -> Array:
        """Frequencies from zero up, close enough to follow the dead time wherever it matters."""
        grid = self._open.frequencies(self._shift / 10, self._gains.filter_time)
        slow = grid[: grid.searchsorted(_SLOW * self._shift)]
        grid = np.concatenate([[0.0], slow[::5], grid[len(slow) :]])
        plant, feedback = self._responses(grid)
        # The loop gain if all delays lined up in the worst way. It is smooth in frequency.
        envelope = np.linalg.norm(np.abs(plant) @ np.abs(feedback), axis=(1, 2))
        matters = np.maximum(envelope[:-1], envelope[1:]) > _NEGLIGIBLE_GAIN
        if self._open.continuous:  # where a plant with feedthrough would never let it end
            matters &= grid[1:] < max(
                np.pi / self._open.loop.sample_time, 1e4 / (self._open.longest_delay or np.inf)
            )
        turns = np.diff(grid) * self._open.longest_delay * matters
        parts = np.maximum(np.ceil(turns / _DELAY_STEP), 1).astype(int)
        if parts.sum() * self._scales.size > _MAX_NUMBERS:
            raise DesignError(
                "the loop cannot be verified: it keeps its gain over too many turns of its dead "
                "time. Lower the gains, or lengthen sample_time."
            )
        return np.asarray(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), grid))


def _sweep(grid: Array, return_difference: Callable[[Array], ComplexArray]) -> tuple[Array, float]:
    """The final grid, and the angle through which det(I + P F) turns along it.

    An interval is halved until every eigenvalue of the ratio of its ends is near one. The
    determinant alone would not do: two like loops can turn it a full circle unnoticed.
    """
    values = return_difference(grid)
    left, right, at_left, at_right = grid[:-1], grid[1:], values[:-1], values[1:]
    visited, turn = [grid], 0.0
    for _ in range(50):
        ratio = np.linalg.solve(at_left, at_right)
        angles = np.angle(np.linalg.det(ratio))
        mean = np.trace(ratio, axis1=1, axis2=2) / (size := ratio.shape[1])
        scatter = np.linalg.norm(ratio - mean[:, None, None] * np.eye(size), axis=(1, 2))
        # No eigenvalue is further from their mean than that, and then no angle has wrapped.
        rough = (np.abs(mean - 1) + scatter > 0.3) | (size * np.abs(mean - 1) > 2)
        eigenvalues = np.linalg.eigvals(ratio[rough])
        angles[rough] = np.angle(eigenvalues).sum(axis=1)
        rough[rough] = np.abs(eigenvalues - 1).max(axis=1, initial=0.0) > 0.3
        turn += angles[~rough].sum()
        if not rough.any():
            return np.unique(np.concatenate(visited)), turn
        if rough.sum() > 8 * len(grid):
            break
        middle = (left[rough] + right[rough]) / 2
        at_middle = return_difference(middle)
        visited.append(middle)
        left, right = np.append(left[rough], middle), np.append(middle, right[rough])
        at_left = np.concatenate([at_left[rough], at_middle])
        at_right = np.concatenate([at_middle, at_right[rough]])
    raise DesignError(
        "the loop cannot be verified: its frequency response is lost in rounding. "
        "Check the size of the gains, and give each signal a fitting `scale`."
    )


def stable_loop(
    open_loop: OpenLoop,
    controller: Controller,
    close: Callable[[OpenLoop, Controller], ClosedLoop] = ClosedLoop,
) -> ClosedLoop | None:
    """For a search: the closed loop, or None if it is unstable or cannot be shown to be stable."""
    try:
        closed = close(open_loop, controller)
    except (DesignError, np.linalg.LinAlgError):
        return None
    return None if closed.unstable_if_delayed else closed


def is_stable(
    open_loop: OpenLoop,
    controller: Controller,
    close: Callable[[OpenLoop, Controller], ClosedLoop] = ClosedLoop,
) -> bool:
    """For a verdict: whether it can be shown to be stable, as it is really sampled."""
    try:
        return not close(open_loop, controller).unstable_poles
    except (DesignError, np.linalg.LinAlgError):
        return False


def _high_maxima(values: Array) -> Indices:
    """By how high they may be between the points, or rounding on a plateau would crowd them out."""
    tops, sides = local_maxima(values), np.concatenate([values[:1], values, values[-1:]])
    tops = tops[np.argsort(sides[tops] + sides[tops + 2] - 6 * values[tops])[:12]]
    return np.asarray(tops[values[tops] >= 0.7 * values.max()])


def local_maxima(values: Array) -> Indices:
    """The indices at which a sequence peaks, its ends included."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
