"""How far each element of a plant is from its model: in gain, in time scale and in dead time.

The model's own step response s(t) gives the shape, and a s((t − δ) / κ) is fitted to the data.
As in ../identification/closed_loop.py, the set points are the instruments, so feedback does not
bias it. A weak prior at the model keeps finite what the data do not show.

One set point moves all inputs together, so it takes as many independent moves as inputs to tell the
elements apart. With fewer, only an element that does nearly all of its output's moving is fitted,
and only if that output was made to move: one that is held shows no more than its loads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import fftconvolve, lfilter
from scipy.special import stdtrit

from mimoloop.arrays import Array, Mask
from mimoloop.model.plant import Plant
from mimoloop.tuner.identification.confidence import SIGMAS
from mimoloop.tuner.identification.instruments import caused_parts
from mimoloop.tuner.identification.noise import estimate_noise

_ROUNDS, _NEW_INSTRUMENTS, _SEARCHES = 9, (0, 2, 4, 6), (0, 2)
_FLOOR = 0.01  # of the output's spread: less noise than that is never believed
_APART = 0.3  # the least singular value of moves that are independent, each of length one
_MOSTLY = 0.5  # the others' effects over an element's own, for it to be fitted alone
_UNFITTED = 0.3  # the standard error of an element that is not fitted, as a share of itself


@dataclass(frozen=True, eq=False)
class Response:
    """An element's to a unit step, from the end of its dead time."""

    times: Array
    values: Array
    delay: float
    integrates: bool

    @classmethod
    def of(cls, plant: Plant, row: int, column: int, shortest: float, longest: float) -> "Response":
        """It is exact at times between these two."""
        part = plant.part([row], [column])
        times = np.append(0, np.geomspace(shortest, longest, 400))
        values = np.zeros(len(times))
        for block in part.blocks:
            both = np.block([[block.a, block.b], [np.zeros((1, len(block.a) + 1))]])
            values += expm(both * times[:, None, None])[:, :-1, -1] @ block.c[0] + block.d[0, 0]
        integrates = abs(values[-1]) > 1.5 * abs(np.interp(longest / 2, times, values))
        return cls(times, values, float(part.delays[0, 0]), bool(integrates))

    @property
    def gain(self) -> float:
        """Where it ends; or an integrator's slope."""
        slope = (self.values[-1] - self.values[-2]) / (self.times[-1] - self.times[-2])
        return float(slope if self.integrates else self.values[-1])

    @property
    def lag(self) -> float:
        """The time to 63 % of its gain; zero for an integrator."""
        reached = np.abs(self.values) >= 0.632 * abs(self.gain)
        return 0.0 if self.integrates else float(self.times[np.argmax(reached)])

    def at(self, times: Array, place: Sequence[float] | Array) -> Array:
        """With the factor a, the logarithm of κ, and δ."""
        factor, stretch, late = place
        own = (times - self.delay - late) / np.exp(stretch)
        return np.asarray(factor * np.interp(own, self.times, self.values, left=0.0))


class Deviation(NamedTuple):
    """`place` has a, log κ and δ. `effect` is how much the element moves its output, for a = 1."""

    place: Array
    covariance: Array
    effect: float


class Data(NamedTuple):
    """Evenly sampled, with a row for each signal. An input is felt `late`, beyond its dead time.

    `causes` are the set points that move, and `moves` has every clear move, by hand as well.
    `held` are the outputs that none of those is meant to move. `known` has for each output the
    effects of the measured disturbances.
    """

    interval: float
    late: float
    inputs: Array
    outputs: Array
    causes: Sequence[Array]
    moves: Sequence[Array]
    held: Sequence[bool]
    disturbances: Sequence[Array]
    known: Sequence[Sequence[Array]]
    open_loop: Mask

    @property
    def time(self) -> Array:
        """From zero."""
        return self.interval * np.arange(self.inputs.shape[1])


def effect(response: Response, place: Sequence[float] | Array, signal: Array, time: Array) -> Array:
    """Of an input that is held between these even times."""
    steps = np.diff(signal, prepend=signal[0])
    return np.asarray(fftconvolve(steps, response.at(time, place))[: len(signal)])


def deviations(
    data: Data, responses: Sequence[Sequence[Response]], factors: Array
) -> list[dict[int, Deviation]]:
    """For each output, by input, those that were fitted. `factors` are the model's: 1 or 0."""
    moving = int(np.count_nonzero(np.ptp(data.inputs, axis=1)))
    quickest = min(each.lag + each.delay for row in responses for each in row if each.values.any())
    apart = _independent(data.moves, data.interval / (quickest + data.interval)) >= moving
    each = zip(data.outputs, data.held, data.known, responses, factors, strict=True)
    rows = [_Row(data, *one, apart) for one in each]
    if not any(row.columns for row in rows):
        return [{} for _ in rows]
    named, instruments = {str(n): each for n, each in enumerate(data.inputs)}, data.inputs
    for number in range(_ROUNDS):
        upsets = [row.upset(data.inputs) for row in rows]
        if fresh := number in _NEW_INSTRUMENTS:
            parts = caused_parts(
                data.time, named, data.causes, [*upsets, *data.disturbances], data.open_loop
            )
            instruments = np.array(list(parts.values()))
        for row, upset in zip(rows, upsets, strict=True):
            if row.columns:
                row.improve(instruments[row.columns], upset, fresh, search=number in _SEARCHES)
    return [row.result(instruments[row.columns]) if row.columns else {} for row in rows]


def _independent(moves: Sequence[Array], rate: float) -> int:
    """How many, to a plant that follows at this rate a sample. Those that come together are one."""
    felt = lfilter([1], [1, rate - 1], np.diff(moves))
    felt /= np.linalg.norm(felt, axis=1, keepdims=True)
    return int(np.sum(np.linalg.svd(felt, compute_uv=False) > _APART))


class _Row:
    """The fit of one output to the inputs in `columns`, by steps of Gauss and Newton."""

    def __init__(
        self,
        data: Data,
        output: Array,
        held: bool,
        known: Sequence[Array],
        responses: Sequence[Response],
        factors: Array,
        apart: bool,
    ) -> None:
        self._time, self._felt, self._interval = data.time, data.time - data.late, data.interval
        self.columns, self._rivals = list(range(len(factors))), 0.0
        if not apart:
            each = zip(responses, factors, data.inputs, strict=True)
            effects = np.array([effect(r, (a, 0, 0), u, self._felt) for r, a, u in each])
            main = int((sizes := effects.std(axis=1)).argmax())
            self._rivals = float(sizes.sum() - sizes[main])
            self.columns = [] if held or self._rivals >= _MOSTLY * sizes[main] else [main]
            output = output - np.delete(effects, self.columns, axis=0).sum(axis=0)
        responses, factors = [responses[n] for n in self.columns], factors[self.columns]
        self._output, self._responses = output, responses
        self._model = np.column_stack([factors, np.zeros((len(factors), 2))])
        self._places = self._model.copy()
        self._scales = [r.lag + r.delay + data.interval for r in responses]
        shaped = [
            1e-3 if r.integrates or not a else 0.7 for r, a in zip(responses, factors, strict=True)
        ]
        self._widths = np.column_stack([np.where(factors, 1.5, 1e6), shaped, self._scales])
        # What the plant was doing at the start is not known.
        start = [np.ones(len(output)), *(r.at(self._felt, (1, 0, 0)) for r in responses)]
        start += [np.exp(-self._time / scale) for scale in self._scales]
        self._background = np.array([*start, *known])

    def upset(self, inputs: Array) -> Array:
        """What all of the inputs leave unexplained."""
        each = zip(self._responses, self._places, inputs[self.columns], strict=True)
        return self._output - sum(effect(*one, self._felt) for one in each)

    def improve(self, instruments: Array, upset: Array, weigh: bool, search: bool) -> None:
        """One step. A search for the dead times first gets it near enough for that."""
        if weigh:
            self._weigh(upset, self._slopes(instruments))
        left = self._weighted(upset)
        for index, signal in enumerate(instruments) if search else ():
            left = self._search(index, signal, left)
        self._rows = self._weighted(self._slopes(instruments))
        step = np.linalg.lstsq(self._rows.T, left)[0]
        self._left = left - step @ self._rows
        self._variance = self._left.var() + self._floor
        prior = self._variance / self._widths.ravel() ** 2
        self._inverse = np.linalg.pinv(self._rows @ self._rows.T + np.diag(prior), 1e-14, True)
        step = self._inverse @ (self._rows @ left - prior * (self._places - self._model).ravel())
        step = step.reshape(-1, 3)
        self._places += step / max(1, 3 * np.abs(step[:, 1:] / self._widths[:, 1:]).max())
        self._places[:, 2] = np.maximum(
            self._places[:, 2], [-r.delay - self._interval for r in self._responses]
        )

    def result(self, instruments: Array) -> dict[int, Deviation]:
        """The covariance allows for what the weighting has left of a slow disturbance."""
        noise = estimate_noise(self._time, self._left, self._rows, self._time[-1])
        spread = noise.covariance(self._time, self._inverse @ self._rows)
        prior = self._variance**2 / self._widths.ravel() ** 2
        covariance = spread + self._inverse * prior @ self._inverse + self._floor * self._inverse
        samples = self._time[-1] / max(
            self._memory, noise.time_constant * bool(noise.slow), self._interval
        )
        covariance *= (stdtrit(max(samples - 1, 4), 0.975) / SIGMAS) ** 2
        found = {}
        for n, column in enumerate(self.columns):
            size = float(effect(self._responses[n], (1, 0, 0), instruments[n], self._felt).std())
            if self._rivals > _MOSTLY * size:  # it was a load that moved it so much
                continue
            share = self._rivals and self._rivals / size
            unfitted = _UNFITTED * share * np.array([1, 1, self._scales[n]])
            own = covariance[3 * n : 3 * n + 3, 3 * n : 3 * n + 3] + np.diag(unfitted**2)
            found[column] = Deviation(self._places[n], own, size)
        return found

    def _weigh(self, upset: Array, slopes: Array) -> None:
        rows = np.vstack([self._background, slopes])
        unit = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-150)
        left = upset - np.linalg.lstsq(unit.T, upset, 1e-8)[0] @ unit
        noise = estimate_noise(self._time, left, rows, self._time[-1])
        weighting = noise.as_weighting(self._interval, min(self._scales))
        self._whiten = weighting.whitening(self._time) if weighting else np.asarray
        self._memory = weighting.time_constant if weighting else 0.0
        self._floor = (
            float(self._whiten(_FLOOR * (self._output - self._output.mean())).var()) + 1e-300
        )
        known = self._whiten(self._background)
        basis, sizes, _ = np.linalg.svd(
            (known / (np.linalg.norm(known, axis=1, keepdims=True) + 1e-150)).T, False
        )
        self._basis = basis[:, sizes > 1e-7]

    def _weighted(self, rows: Array) -> Array:
        rows = self._whiten(rows)
        return np.asarray(rows - rows @ self._basis @ self._basis.T)

    def _slopes(self, instruments: Array) -> Array:
        rows = []
        for response, (factor, stretch, late), signal in zip(
            self._responses, self._places, instruments, strict=True
        ):
            rows.append(effect(response, (1, stretch, late), signal, self._felt))
            for nudge in (np.array([0, 0.02, 0]), np.array([0, 0, self._interval / 2])):
                ends = (
                    effect(response, (factor, stretch, late) + way * nudge, signal, self._felt)
                    for way in (1, -1)
                )
                rows.append(np.subtract(*ends) / (2 * nudge.sum()))
        return np.array(rows)

    def _search(self, index: int, signal: Array, left: Array) -> Array:
        """Take another dead time if it is clearly better, and give what is then left."""
        response, place = self._responses[index], self._places[index]
        lates = [place[2], *np.linspace(-response.delay, 2 * response.delay + response.lag / 2, 25)]
        tries = self._weighted(
            np.array([effect(response, (1, place[1], late), signal, self._felt) for late in lates])
        )
        left = left + place[0] * tries[0]
        factors = tries @ left / (np.sum(tries**2, axis=1) + 1e-300)
        errors = np.sum((left - factors[:, None] * tries) ** 2, axis=1)
        if errors[best := errors.argmin()] < errors[0] * (1 - max(30 / len(left), 0.03)):
            place[0], place[2] = factors[best], lates[best]
            return np.asarray(left - factors[best] * tries[best])
        return np.asarray(left - place[0] * tries[0])
