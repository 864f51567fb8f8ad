"""Whether a valve that sticks explains a response better than one that does not.

    command ▶ valve ▶ dead time and lag ▶ + other inputs' effects ▶ + disturbance ▶ response

Both are judged by how well they predict the next sample, each with the best autoregressive model of
the disturbance. A plain fit of the response would not do: a controller that answers a load moves
the valve while the measurement stands still, and that looks just like stiction.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from mimoloop.arrays import Array

_BANDS = np.geomspace(0.02, 1.05, 24)  # of the command's range
_SLIPS = (0.0, 0.3, 0.6, 1.0)  # of the band
_STARTS = (-0.95, 0.0, 0.95)  # where the valve is within the band at first
_LAGS = (0.3, 1, 2, 4, 8, 16, 32, 64, 150, 1e4)  # in samples. The last is an integrator
_DELAYS = (0, 1, 2, 3, 5, 8, 12, 16, 21, 28)
_FINE = 4  # the first that is not among them
_MEMORIES = (0.0, 0.5, 0.75, 0.88, 0.95, 0.985)  # the poles of the disturbance's model
_SCREENS = (1.0, 0.95, 0.7)  # fixed models of the disturbance, which choose what to try in full
_SHORT_LIST = 8
_FLOOR = 0.01  # of the response's spread: a smaller error is never believed
_NOISELESS = 1e-3  # likewise: the usual bend from one sample to the next


class Sticking(NamedTuple):
    """`band` is how far the command travels before the valve turns round.

    `evidence` is twice the logarithm of the likelihood ratio, without the one event that adds most,
    and `repeated` without the four that do: a load may come just when a valve would have slipped.
    `error` is what this valve leaves of the response, over what a free one leaves.
    """

    band: float
    evidence: float
    repeated: float
    error: float
    position: Array


class _Shape(NamedTuple):
    lag: float
    delay: int

    def of(self, signals: Array) -> Array:
        """Each answers one sample later at the earliest."""
        keep = np.exp(-1 / self.lag)
        lagged = lfilter([0, 1 - keep], [1, -keep], signals - signals[..., :1])
        return _delayed(lagged, self.delay)


def _grid(delays: list[int]) -> list[_Shape]:
    return [_Shape(*each) for each in product(_LAGS, delays)]


def _valve_positions(command: Array, band: Array, slip: Array, start: Array) -> Array:
    """A row for each valve. It moves once its command is (band + slip) / 2 away, by `slip`."""
    breakaway, rest = (band + slip) / 2, (band - slip) / 2
    position, positions = command[0] + start * breakaway, np.empty((len(command), len(band)))
    for row, value in enumerate(command.tolist()):
        gap = value - position
        position = np.where(np.abs(gap) > breakaway, value - np.copysign(rest, gap), position)
        positions[row] = position
    return positions.T


def sticking(
    command: Array,
    response: Array,
    others: Sequence[Array],
    sign: float,
    blur: float = 0.0,
    least: float = 0.0,
) -> Sticking | None:
    """Of evenly sampled signals. `sign` is that of the gain, or zero if it is not known.

    An error under `blur`, of the response's spread, may come from how the signals were stored.
    `least` is the narrowest band to try, as a share of the command's range.
    """
    extent = float(np.ptp(np.quantile(command, [0.005, 0.995])))
    if not (extent and np.ptp(response)):
        return None
    middle = command.mean()
    command, response = (command - middle) / extent, (response - response[0]) / response.std()
    response = _dithered(response)
    band, share, start = np.transpose(list(product(_BANDS[least <= _BANDS], _SLIPS, _STARTS)))
    positions = _valve_positions(command, band, share * band, start)
    seen = np.ptp(command - positions, axis=1) > 0.7 * band  # or no part of the data shows the band
    if not (kept := np.flatnonzero(seen & (np.ptp(positions, axis=1) > 0))).size:
        return None

    delays = sorted({*_DELAYS, *(n for each in (command, *others) for n in _echo(each, response))})
    grid, of_response = _grid(delays), _Predictor(response)
    known, rest = list[Array](), response  # the other inputs' effects, and what they leave
    if others:
        shapes = of_response.shapes_of([command, *others], sign, delays)
        known = [row for each in zip(others, shapes[1:], strict=True) for row in _around(*each)]
        gains = of_response.fit(_around(command, shapes[0]) + known)[1]
        rest = response - gains[-len(known) :] @ np.array(known)
    of_rest = _Predictor(rest)
    valves = np.vstack([command, positions[kept]])
    screens = [_screened(valves, rest, pole, sign, delays) for pole in _SCREENS]
    tries = {
        (int(kept[row]), grid[errors[:, 1 + row].argmin()])
        for errors in screens
        for row in np.argsort(errors[:, 1:].min(axis=0))[:_SHORT_LIST]
    }
    best, _ = min(
        sorted(tries),
        key=lambda each: of_rest.cost(each[1].of(positions[each[0]])[None], sign)[0],
    )

    errors = []
    for valve in (command, positions[best]):
        (shape,) = of_rest.shapes_of([valve], sign, delays)
        errors.append(of_response.fit([*_around(valve, shape), shape.of(valve**2), *known])[0])
    free, stuck = (each**2 + max(_FLOOR, blur) ** 2 for each in errors)
    return Sticking(
        band=float(extent * band[best]),
        evidence=_evidence(free, stuck, 1, 5),
        repeated=_evidence(free, stuck, 4, 15),
        error=float(np.sqrt(screens[0][:, 1:].min() / screens[0][:, 0].min())),
        position=middle + extent * positions[best],
    )


def _dithered(response: Array) -> Array:
    """Without any noise, as from a simulation, it would predict itself whatever the valve does."""
    if np.median(np.abs(np.diff(response, 2))) > _NOISELESS:
        return response
    return response + np.random.default_rng(0).normal(0, _FLOOR, len(response))


def _echo(signal: Array, response: Array) -> list[int]:
    """The dead time that suits a free valve, to a sample; and some less, as it may stick."""
    moves, answers = (lfilter([1, -1], [1, -_SCREENS[1]], x - x[0]) for x in (signal, response))
    effects = np.array([_Shape(lag, 0).of(moves) for lag in _LAGS])
    effects /= np.linalg.norm(effects, axis=1, keepdims=True) + 1e-150
    alike = np.abs(fftconvolve(answers[None], effects[:, ::-1], axes=1)).max(axis=0)
    best = _FINE + int(alike[len(moves) - 1 :][_FINE : len(moves) // 8].argmax())
    return [best, best - 1, round(0.85 * best), round(0.7 * best)] * (best > _FINE)


def _evidence(free: Array, stuck: Array, events: int, samples: int) -> float:
    """From the squared errors of both valves, without some events of this length."""
    usual = np.ones(len(free), bool)
    for _ in range(events):
        event = np.convolve((free - stuck) * usual, np.ones(samples), "same").argmax()
        usual[max(event - samples // 2, 0) : event + samples // 2 + 1] = False
    return float(usual.sum() * np.log(free[usual].sum() / stuck[usual].sum()))


class _Predictor:
    """Minimises ‖A(q) (response − gains · effects)‖, by turns over A and over the gains."""

    def __init__(self, response: Array) -> None:
        time = np.arange(len(response))
        beginnings = np.exp(-time / np.array([[np.inf], [2], [10], [60]]))
        self._beginnings = np.linalg.qr(beginnings.T)[0]
        self._response = self._past(response)

    def shapes_of(self, inputs: Sequence[Array], sign: float, delays: list[int]) -> list[_Shape]:
        """Each input's in turn, with the others' effects taken off. `sign` is the first one's."""
        grid = _grid(delays)
        shapes, own = [grid[0]] * len(inputs), self._response
        for index in [*range(len(inputs))] * min(len(inputs), 2):
            if others := [n for n in range(len(inputs)) if n != index]:
                effects = [shapes[n].of(inputs[n]) for n in (*others, index)]
                self._response = own - self._past(self.fit(effects)[1][:-1] @ effects[:-1])
            lagged = [_Shape(lag, 0).of(inputs[index]) for lag in _LAGS]
            effects = [_delayed(each, delay) for each in lagged for delay in delays]
            shapes[index] = grid[self.cost(np.array(effects), sign * (index == 0)).argmin()]
            self._response = own
        return shapes

    def cost(self, effects: Array, sign: float) -> Array:
        """The least squared error with each of these alone."""
        past, own = self._past(effects), self._response
        yy, yz, zz = own @ own.T, past @ own.T, past @ past.mT
        costs = []
        for gains in (np.zeros(len(effects)), yz[:, 0, 0] / (zz[:, 0, 0] + 1e-30)):
            for _ in range(7):
                gain = np.where(gains * sign < 0, 0.0, gains)[:, None, None]
                weights = _whitening(gram := yy - gain * (yz + yz.mT) + gain**2 * zz)
                gains = _form(weights, yz) / (_form(weights, zz) + 1e-30)
            costs.append(_form(weights, gram))
        return np.asarray(np.min(costs, axis=0))

    def fit(self, effects: Sequence[Array]) -> tuple[Array, Array]:
        """The errors, and the gains, with all of these together."""
        past, found = self._past(np.array(effects)), []
        for weights in (np.eye(past.shape[1])[0], _whitening(self._response @ self._response.T)):
            for _ in range(10):
                gains = np.linalg.lstsq((weights @ past).T, weights @ self._response, 1e-6)[0]
                left = self._response - np.tensordot(gains, past, 1)
                weights = _whitening(left @ left.T)
            found.append((weights @ left, gains))
        return min(found, key=lambda each: float(each[0] @ each[0]))

    def _past(self, signals: Array) -> Array:
        """Each now, one and two samples ago, and in ever longer means before that."""
        rows = [signals, _delayed(signals, 1), _delayed(signals, 2)]
        rows += [lfilter([0, 0, 0, 1 - pole], [1, -pole], signals) for pole in _MEMORIES]
        past = np.stack(rows, axis=-2)
        return np.asarray(past - past @ self._beginnings @ self._beginnings.T)


def _whitening(gram: Array) -> Array:
    """The weights of the present, which is 1, and of the past that leave the least error."""
    past = gram[..., 1:, 1:] + 1e-9 * np.eye(gram.shape[-1] - 1)
    weights = -np.linalg.solve(past, gram[..., 1:, :1])[..., 0]
    return np.insert(weights, 0, 1.0, axis=-1)


def _form(weights: Array, matrices: Array) -> Array:
    return np.asarray(np.einsum("ni,nij,nj->n", weights, matrices, weights))


def _screened(valves: Array, response: Array, pole: float, sign: float, delays: list[int]) -> Array:
    """The squared error for each shape and each valve, with slow changes discounted."""
    time, errors = np.arange(len(response)), []
    valves, response = (lfilter([1, -1], [1, -pole], x - x[..., :1]) for x in (valves, response))
    for lag in _LAGS:
        start = [np.ones(len(time)), lfilter([1, -1], [1, -pole], np.exp(-time / lag)), pole**time]
        known = np.linalg.qr(np.transpose(start[: 2 + (pole < 1)]))[0]
        left, effects = response - known @ (known.T @ response), _Shape(lag, 0).of(valves)
        squares, both = np.cumsum(effects**2, axis=1), np.column_stack([left, known])
        for delay in delays:
            products = effects[:, : len(time) - delay] @ both[delay:]
            lengths = squares[:, -1 - delay] - np.sum(products[:, 1:] ** 2, axis=1) + 1e-9
            errors.append(
                left @ left - (products[:, 0] * sign >= 0) * products[:, 0] ** 2 / lengths
            )
    return np.maximum(errors, len(time) * _FLOOR**2)


def _around(signal: Array, shape: _Shape) -> list[Array]:
    """Its effect, and what lets a fit go between the lags and the delays that were tried."""
    later = shape.delay + 1 + shape.delay // 6
    shapes = shape, shape._replace(lag=min(2 * shape.lag, 300)), shape._replace(delay=later)
    return [each.of(signal) for each in shapes]


def _delayed(signals: Array, samples: int) -> Array:
    late = np.zeros(signals.shape)
    late[..., samples:] = signals[..., : signals.shape[-1] - samples]
    return late
