"""Output-error least squares for one output, by variable projection.

Gains, leads, offsets, drift and the initial state enter linearly, and are solved for at every step.
The search is only over each element's delay, lag and damping.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

from mimoloop.arrays import Array
from mimoloop.tuner.identification.experiment import Experiment
from mimoloop.tuner.identification.noise import Noise, estimate_noise
from mimoloop.tuner.identification.responses import Dynamics, Form, HeldInput, free_responses

DAMPINGS = (0.1, 10.0)
_RIDGE = 1e-11  # on columns of unit length: initial states often coincide
_NUDGE = 1e-5


class InitialState(Enum):
    """What an element was doing when the record began."""

    AT_REST = 0
    FROM_ZERO = 1  # at rest with its input off, as a cold rig is
    MOVING = 2


class Term(NamedTuple):
    """One input's part. A `tie` holds an element that the data cannot determine to a time scale."""

    dynamics: Dynamics
    start: InitialState = InitialState.AT_REST
    tie: float | None = None

    def with_dynamics(self, **changes: float | Form) -> "Term":
        """The same term in another form or shape."""
        return self._replace(dynamics=self.dynamics._replace(**changes))  # type: ignore[arg-type]


ABSENT = Term(Dynamics(Form.NONE))


@dataclass(frozen=True)
class Structure:
    """A term for each input. The output may also drift at a steady rate."""

    terms: tuple[Term, ...]
    drift: bool = False

    def starting(self, start: InitialState) -> Self:
        """With every element in this state."""
        return replace(self, terms=tuple(term._replace(start=start) for term in self.terms))

    def with_term(self, index: int, term: Term) -> Self:
        """With one term replaced."""
        return replace(self, terms=(*self.terms[:index], term, *self.terms[index + 1 :]))

    @property
    def integrates(self) -> bool:
        """Whether any element does. The balance of the inputs is then unknown, like a drift."""
        return any(term.dynamics.form.integrates for term in self.terms)


class Fit:
    """The best linear coefficients for a structure. `blocks` are the columns of each term.

    The `columns`, the `slopes` and the `residuals` have the experiment's weighting, if it has one.
    """

    def __init__(self, data: Experiment, structure: Structure) -> None:
        self.data, self.structure = data, structure
        self.blocks = [_columns(data, n, term) for n, term in enumerate(structure.terms)]
        self.columns = data.weighted(np.vstack([*self.blocks, background(data, structure)]))
        self._lengths = np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns)) + 1e-150
        self._unit = self.columns / self._lengths[:, None]
        gram = self._unit @ self._unit.T + _RIDGE * np.eye(len(self._unit))
        self._factor = cho_factor(gram, check_finite=False)
        level = data.readings.mean()  # so that the ridge does not pull on a large offset
        readings = data.weighted(data.readings - level)
        self.coefficients = self._solve(readings) / self._lengths
        self.residuals = readings - self.coefficients @ self.columns
        self.level, self.error = level, float(self.residuals @ self.residuals)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.columns) + sum(len(t.dynamics.form.shape) for t in self.structure.terms)

    @property
    def gains(self) -> list[float]:
        """Of each term."""
        each = enumerate(self.blocks)
        return [self.coefficients[self.first_column(n)] if len(block) else 0.0 for n, block in each]

    @property
    def strengths(self) -> list[float]:
        """How much each input moves the output in this record."""
        each = zip(self.gains, self.blocks, strict=True)
        return [abs(gain) * block[0].std() if gain else 0.0 for gain, block in each]

    @property
    def response_time(self) -> float:
        """The lag and the delay of the element that moves the output most."""
        form, delay, lag, _ = self.structure.terms[int(np.argmax(self.strengths))].dynamics
        return max(delay + lag * ("lag" in form.shape), self.data.interval)

    @cached_property
    def noise(self) -> Noise:
        """What is left over."""
        rows = np.vstack([self.columns, self.slopes])
        return estimate_noise(self.data.time, self.residuals, rows, self.data.span)

    def first_column(self, index: int) -> int:
        """Where a term's gain is among the coefficients. Its lead times that gain comes next."""
        return sum(map(len, self.blocks[:index]))

    def predict(self, data: Experiment) -> Array:
        """The output at other times."""
        blocks = [_columns(data, n, term) for n, term in enumerate(self.structure.terms)]
        columns = np.vstack([*blocks, background(data, self.structure)])
        return np.asarray(self.level + self.coefficients @ columns)

    def effect(self, data: Experiment) -> Array:
        """What these inputs do at these times, from rest."""
        total = np.zeros(len(data.time))
        for index, term in enumerate(self.structure.terms):
            if term.dynamics.form is not Form.NONE:
                each = input_of(data, index, term).responses(term.dynamics, data.time)
                total += self.coefficients[self.first_column(index) :][: len(each)] @ each
        return total

    def beyond(self, rows: Array) -> Array:
        """What the columns cannot explain of each row."""
        return np.asarray(rows - self._solve(rows.T).T @ self._unit)

    @cached_property
    def slopes(self) -> Array:
        """The output's derivative by each term's delay in samples, log lag and log damping."""
        rows, interval = [], self.data.interval
        for index, (term, block) in enumerate(zip(self.structure.terms, self.blocks, strict=True)):
            own = self.coefficients[self.first_column(index) :][: len(block)]
            for nudge in _NUDGE * np.eye(len(place := _coordinates(term, interval))):
                moved = _columns(self.data, index, _placed(term, place + nudge, interval))
                rows.append(own @ (moved - block) / _NUDGE)
        return self.data.weighted(np.array(rows).reshape(-1, len(self.residuals)))

    def _solve(self, right: Array) -> Array:
        return np.asarray(cho_solve(self._factor, self._unit @ right, check_finite=False))


def fitted(data: Experiment, start: Structure, tolerance: float = 1e-4) -> Fit:
    """The nearest least-squares fit with these forms."""
    places = [_coordinates(term, data.interval) for term in start.terms]
    if not sum(map(len, places)):
        return Fit(data, start)
    lowest, highest = np.hstack([bounds(data, term) for term in start.terms])
    cuts, size = np.cumsum(list(map(len, places)))[:-1], float(data.readings.std()) or 1.0
    last: dict[bytes, Fit] = {}

    def at(point: Array) -> Fit:
        if (key := point.tobytes()) not in last:
            pairs = zip(start.terms, np.split(point, cuts), strict=True)
            terms = tuple(_placed(term, place, data.interval) for term, place in pairs)
            last.clear()
            last[key] = Fit(data, replace(start, terms=terms))
        return last[key]

    def residuals(point: Array) -> Array:
        return np.asarray(at(point).residuals / size)

    def jacobian(point: Array) -> Array:
        return -at(point).beyond(at(point).slopes).T / size

    margin = 1e-4 * np.minimum(highest - lowest, 100)
    found = least_squares(
        residuals,
        np.clip(np.concatenate(places), lowest + margin, highest - margin),
        jacobian,
        bounds=(lowest, highest),
        x_scale="jac",
        ftol=tolerance,
        max_nfev=60,
    )
    return at(found.x)


def bounds(data: Experiment, term: Term) -> Array:
    """The lowest and the highest coordinates. No lag is longer than the record."""
    delay, lags = data.span / 3, [data.interval / 10, data.span]
    if term.tie is not None:
        delay, lags = min(delay, term.tie), [term.tie / 3, min(3 * term.tie, 0.8 * data.span)]
        lags[0] = min(lags[0], lags[1] / 3)
    ends = [(0.0, delay / data.interval), np.log(lags), np.log(DAMPINGS)]
    return np.array(ends[: len(term.dynamics.form.shape)]).reshape(-1, 2).T


def background(data: Experiment, structure: Structure) -> Array:
    """An offset for each sitting, and a drift. An integrator's level is lost in every gap."""
    starts = data.restarts if structure.integrates else data.session_starts
    offsets = [1.0 * (data.time >= start) for start in starts]
    drifts = [np.maximum(data.time - start, 0.0) for start in data.session_starts]
    return np.array(offsets + drifts * (structure.drift or structure.integrates))


def input_of(data: Experiment, index: int, term: Term) -> HeldInput:
    """The input as this term takes it to have been."""
    return (
        data.inputs[index].from_zero if term.start is InitialState.FROM_ZERO else data.inputs[index]
    )


def _coordinates(term: Term, interval: float) -> Array:
    """The delay in samples, and the logarithms of the lag and the damping."""
    form, delay, lag, damping = term.dynamics
    return np.array([delay / interval, math.log(lag), math.log(damping)][: len(form.shape)])


def _placed(term: Term, place: Sequence[float] | Array, interval: float) -> Term:
    values = [x * interval if n == 0 else math.exp(x) for n, x in enumerate(place)]
    return term.with_dynamics(**dict(zip(term.dynamics.form.shape, values, strict=True)))


def _columns(data: Experiment, index: int, term: Term) -> Array:
    """The element's responses, then what its unknown past can add after each restart."""
    dynamics = term.dynamics
    if dynamics.form is Form.NONE:
        return np.zeros((0, len(data.time)))
    columns = input_of(data, index, term).responses(dynamics, data.time)
    for number, restart in enumerate(data.restarts):
        if number or term.start is InitialState.MOVING:
            age = data.time - restart
            delayed = free_responses(dynamics, age - dynamics.delay)[:1]  # a step just before
            columns += [(age >= 0) * each for each in (*free_responses(dynamics, age), *delayed)]
    return np.array(columns)
