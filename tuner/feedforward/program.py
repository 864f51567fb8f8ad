"""The convex program for one source. Its unknowns are the feedforward's moves between knots.

    minimise   nominal IAE + worst IAE + travel · nominal travel + a price on each bound's excess

IAE and travel are shares of what the feedback alone has on the nominal plant. The gain at high
frequency is a firm limit. The bounds are not, since no feedforward may be able to keep them.

Few cases and samples decide the result. So it is solved for some, and again with those that then
do worse.
"""

from collections.abc import Sequence

import numpy as np

from mimoloop.arrays import Array, Indices, significant
from mimoloop.control.feedforward import MAX_SAMPLES, MAX_TAPS, Feedforward
from mimoloop.tuner.feedforward.convex import Costs, minimum
from mimoloop.tuner.feedforward.responses import LoopResponses, time_to_rest
from mimoloop.tuner.feedforward.sources import Source

_KNOTS, _POINTS = 13, 40  # spread evenly over the dead times, and as many again over the rest
_EXCESS_PRICE = 10.0  # for an excess as large as that signal's move under feedback alone
_FIRM = 100.0  # the price of too much gain at high frequency, as a share of its limit
_GIVEN = np.zeros(0)  # no unknowns
_ROUNDS, _NEW_CASES, _SETTLED = 6, 3, 0.02


class Program:
    """`cases` starts with the nominal one. All signals are scaled."""

    def __init__(self, source: Source, cases: Sequence[LoopResponses]) -> None:
        self._source, self._cases, self._count = source, cases, len(source.target)
        alone = cases[0].to_step(source.number)
        self._settings, self._bounds = source.loop.tune.feedforward, source.bounds(alone[-1])
        self._knots, self._points = _knots_and_points(source, alone, cases[0].dead_samples)
        self._each = np.arange(len(alone))

        errors, commands = np.abs(alone[:, : self._count] - source.target), alone[:, self._count :]
        self._iae = errors.sum()
        self._travel = np.abs(np.diff(commands, axis=0, prepend=0)).sum() + 1e-12
        self._move = np.abs(commands).max() + 1e-12
        self._sizes = np.repeat([errors.max(), self._move], [self._count, commands.shape[1]])

    def solve(self) -> Feedforward | None:
        """None if there is nothing to gain."""
        path, held, points = None, [0], self._points
        costs = self._costs(None)[0]
        foreseen = np.zeros(costs.shape[1])
        for _ in range(_ROUNDS):
            surprise = costs.max(axis=0) - foreseen
            worse = np.argsort(-surprise)[: np.sum(surprise > _SETTLED)]
            if not len(worse):
                break
            news = [n for n in dict.fromkeys(costs.argmax(axis=0)[worse].tolist()) if n not in held]
            held += news[:_NEW_CASES]
            path, excesses = self._solve_for(held, points)
            costs, peaks = self._costs(path)
            foreseen, points = np.append(costs[held, 0].max(), excesses), np.union1d(points, peaks)
        return path

    def mends(self, path: Feedforward) -> bool:
        """Whether it comes clearly nearer to the bounds than the feedback alone does."""
        without, with_it = (self._costs(each)[0][:, 1:].max(axis=0).sum() for each in (None, path))
        return bool(with_it < without - _SETTLED)

    def _costs(self, path: Feedforward | None) -> tuple[Array, Indices]:
        """A row for each case: its IAE, and each excess at its price. And where those peak."""
        taps = self._source.scaled_taps(path)
        costs, peaks = [], []
        for case in self._cases:
            signals = case.to_step(self._source.number, taps)
            iae = np.abs(signals[:, : self._count] - self._source.target).sum() / self._iae
            excesses = [c.at(_GIVEN) for c in self._excesses(case, signals[..., None], self._each)]
            costs.append([iae, *(_EXCESS_PRICE * np.max(each, initial=0) for each in excesses)])
            peaks.append([len(signals) - np.size(each) + np.argmax(each) for each in excesses])
        worst = np.array(costs)[:, 1:].argmax(axis=0).tolist()
        return np.array(costs), np.array([peaks[case][n] for n, case in enumerate(worst)], int)

    def _excesses(self, case: LoopResponses, signals: Array, at: Indices) -> list[Costs]:
        """Of signals at these samples, which are affine in any unknowns."""
        source, at_rest, found = self._source, case.to_step(self._source.number)[-1], []
        for column, side, limit, since in self._bounds:
            rows = side * signals[min(int(at.searchsorted(since)), len(at) - 1) :, column]
            rows[:, 0] -= max(limit, side * at_rest[column])  # where the integral goes in any case
            found.append(Costs.affine(rows / self._sizes[column]))
        limits = zip(source.fastest_moves, source.longest_travels, strict=True)
        for column, (fastest, longest) in enumerate(limits, self._count):
            if min(fastest, longest) < np.inf:
                moves = np.diff(signals[:, column, None], axis=0, prepend=0) / self._move
            if fastest < np.inf:
                rates = moves / np.diff(at, prepend=-1)[:, None, None]
                found.append(Costs.lengths(rates[:, None], less=fastest / self._move))
            if longest < np.inf:
                travel = self._travel
                found.append(Costs.lengths(moves[None], self._move / travel, longest / travel))
        return found

    def _solve_for(self, held: list[int], at: Indices) -> tuple[Feedforward, Array]:
        """The path, and the price of each excess that it has in these cases at these samples."""
        source, count, knots, size = self._source, self._count, self._knots, self._sizes[0]
        cases = [self._cases[number] for number in held]
        signals = [self._affine(case, at) for case in cases]
        width, actuators = signals[0].shape[2], len(self._sizes) - count

        errors = np.array([each[:, :count] for each in signals]) / size
        errors[..., 0] -= source.target / size
        weights = np.convolve(np.diff(at), [0.5, 0.5]) * size / self._iae  # of trapezoids
        iaes = Costs.lengths(errors.reshape(len(held), -1, 1, width), np.repeat(weights, count))
        moves = np.diff(signals[0][:, count:], axis=0, prepend=0) / self._move
        taps = np.eye(width)[1:].reshape(actuators, len(knots), width)
        taps /= np.sqrt(np.diff(knots, prepend=knots[0] - 1))[:, None]  # their length is the noise
        most, price = self._settings.noise_gain, self._settings.travel * self._move / self._travel
        by_case = (self._excesses(*each, at) for each in zip(cases, signals, strict=True))
        excesses = [Costs.joined(each, with_zero=True) for each in zip(*by_case, strict=True)]
        x = minimum(
            [
                (1.0, Costs(*(each[:1] for each in iaes))),
                (1.0, iaes),
                (price, Costs.lengths(moves.reshape(1, -1, 1, width))),
                (price * source.noise * (knots[-1] - knots[0]), Costs.lengths(taps[None])),
                (_FIRM, Costs.joined([Costs.lengths(taps[:, None] / most, less=1.0)], True)),
                *((_EXCESS_PRICE, each) for each in excesses),
            ]
        )
        over = np.maximum(Costs.lengths(taps[:, None] / most).at(x), 1.0)
        prices = _EXCESS_PRICE * np.array([each.at(x).max() for each in excesses])
        return self._path(x.reshape(actuators, -1) / over[:, None]), prices

    def _affine(self, case: LoopResponses, at: Indices) -> Array:
        """The signals at these samples. The unknowns are in units of `_move`."""
        alone = case.to_step(self._source.number)[at]
        effect = self._move * case.to_moves(self._knots, at).reshape(*alone.shape, -1)
        return np.concatenate([alone[..., None], effect], axis=2)

    def _path(self, moves: Array) -> Feedforward:
        """In engineering units, with no more digits than mean something."""
        before = np.unique([0, self._knots[0] - 1]) if self._knots[0] else np.zeros(0, int)
        totals = np.pad(np.cumsum(moves, axis=1), ((0, 0), (len(before), 0)))
        totals = np.round(totals, 4) * self._move * self._source.gain_scales[:, None]
        rounded = np.vectorize(significant)(totals, 6) + 0.0
        return Feedforward(self._source.name, np.append(before, self._knots), rounded)


def _knots_and_points(source: Source, alone: Array, dead: int) -> tuple[Indices, Indices]:
    """Both lie closer while the dead times pass. No move comes long before the upset is felt."""
    loop, last = source.loop, len(alone) - 1
    felt = np.abs(alone).max(axis=1) > 1e-4 * np.abs(alone).max()
    most = min(MAX_SAMPLES, MAX_TAPS // (len(loop.sensors) * len(loop.actuators)) - 1, last // 2)
    first = int(np.clip(felt.argmax() - 2 * dead - 2, 0, most))
    dead = max(dead, source.dead_samples - first)
    end = min(max(time_to_rest(alone), first + 2 * dead + 4), most)

    def spread(count: int, even: float, end: int) -> Indices:
        evenly = np.linspace(0, min(even, end - first), count)
        ever_wider = np.geomspace(1, max(end - first, 1), count)
        return np.unique(np.minimum(first + np.append(evenly, ever_wider).round(), end)).astype(int)

    knots = spread(_KNOTS, 1.5 * dead, end)
    later = np.linspace(first, end, _POINTS // 2).astype(int)
    return knots, np.unique([0, *knots, *later, *spread(_POINTS, 4 * dead, last)])
