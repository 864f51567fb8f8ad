"""A plant that no longer matches [plant]: which element, and whether it has left [uncertainty]."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation

from mimoloop.arrays import Array, filled
from mimoloop.config.loop import Loop, gain_spreads
from mimoloop.model.plant import Plant, growth_rate
from mimoloop.tuner.health.deviations import Data, Deviation, Response, deviations, effect
from mimoloop.tuner.health.findings import LOOP, Curves, Finding, Results, Undecided
from mimoloop.tuner.health.storage_marks import is_logged_seldom
from mimoloop.tuner.health.stretches import Stretch, in_auto, slaves_limited, stretches
from mimoloop.tuner.identification import Estimate, Record
from mimoloop.tuner.identification.confidence import SIGMAS
from mimoloop.tuner.identification.diagnostics import ARROW
from mimoloop.tuner.identification.instruments import setpoint_moves, without_feedback

_MOST_SAMPLES, _PER_RESPONSE = 8000, 25
_PER_SIGNAL = 60  # samples for an output, and for each input. A fit to fewer follows the noise
_CLEAR_MOVE = 5.0  # times the usual spread of its error
_MOST_NAMED = 4
_GAIN, _LAG = 0.15, 0.3  # the least changes that are worth a finding
_SURE = 3.5  # standard errors, by which a change must exceed half of that
_WEAK, _VAGUE = 0.25, 0.35
_MOVE = "move each set point, as `mimoloop steptest --closed-loop` does"

_Worth: TypeAlias = tuple[int, int, float]  # of a window: the signals moved, the moves, its start


class _Figure(NamedTuple):
    """Of an element: as it was found, as the model has it, and the range that was verified."""

    name: str
    found: Estimate
    model: float
    verified: tuple[float, float]

    @property
    def has_left(self) -> bool | None:
        """None if its interval reaches both into that range and out of it."""
        if self.found.low > self.verified[1] or self.found.high < self.verified[0]:
            return True
        return (
            False
            if self.verified[0] <= self.found.low <= self.found.high <= self.verified[1]
            else None
        )


class Mismatch:
    """It keeps the window that tests the plant best. Signals are in the loop's order."""

    def __init__(self, loop: Loop | None) -> None:
        self._loop, self._obstacle, self._unlogged = loop, _obstacle(loop), ""
        self._span, self._models = 0.0, list[list[list[Response]]]()  # [plant], then the others
        self._best: tuple[_Worth, Data] | None = None

    def add(self, part: Record) -> None:
        """The next."""
        loop = self._loop
        if self._obstacle or loop is None or not isinstance(loop.plant, Plant):
            return
        if reason := _logged_seldom(part):
            self._unlogged = reason
            return
        if not self._models:
            self._span = 1e3 * max(loop.plant.slowest_time, float(np.ptp(part.time)))
            plants = [p for p in (loop.plant, *loop.other_plants.values()) if isinstance(p, Plant)]
            self._models = [_responses(p, loop.sample_time / 50, self._span) for p in plants]
        found = _data(part, loop, self._models[0], self._span)
        if found and (self._best is None or found[0] > self._best[0]):
            self._best = found

    def add_means(self, means: Record, block: int) -> None:
        """Of all parts, if the plant is so slow that its data would be averaged as much anyway."""
        times = _times(self._models[0]) if self._models else []
        interval = float(np.median(np.diff(means.time)))
        if times and interval <= min(times) / _PER_RESPONSE and not self._unlogged:
            late = means.computing_delay - (interval - interval / block) / 2
            self.add(replace(means, computing_delay=late))

    def results(self, record: Record, sticky: Sequence[str]) -> Results:
        """`sticky` are the valves that were found to be so."""
        if self._obstacle or self._loop is None:
            yield Undecided("model", LOOP, self._obstacle)
        elif sticky:
            reason = f"{' and '.join(sticky)} sticks, which would pass for a change of the plant"
            yield Undecided("model", LOOP, reason)
        elif self._best is None:
            reason = self._unlogged or f"too little in these data tests the plant: {_MOVE}"
            yield Undecided("model", LOOP, reason)
        else:
            yield from _compared(record, self._loop, self._best[1], *self._models)


def _compared(
    record: Record, loop: Loop, data: Data, own: list[list[Response]], *others: list[list[Response]]
) -> Results:
    factors = np.array([[float(np.abs(each.values).max() > 0) for each in row] for row in own])
    shapes = [_with_stand_ins(row, data) for row in own]
    vague = []
    for row, (output, found) in enumerate(
        zip(record.outputs, deviations(data, shapes, factors), strict=True)
    ):
        main = max((each.effect * factors[row, n] for n, each in found.items()), default=0.0)
        for column, cause in enumerate(record.inputs):
            shape, factor = shapes[row][column], factors[row, column]
            if (deviation := found.get(column)) is None:
                vague += [f"{cause}{ARROW}{output}"] * bool(factor)
                continue
            models = [each[row][column] for each in (own, *others)]
            weakness = max((_WEAK if factor else 2.0) * main / (deviation.effect + 1e-300), factor)
            spread = float(gain_spreads(loop)[column])
            figures = list(
                _changed(loop, spread, deviation, shape, models, weakness, data.interval)
            )
            if figures:
                yield _finding(record, (cause, output), figures, shape, deviation.place, factor)
            elif factor and SIGMAS * np.sqrt(deviation.covariance[0, 0]) > _VAGUE:
                vague.append(f"{cause}{ARROW}{output}")
    if len(vague) > _MOST_NAMED:
        which = f"{len(vague)} of its {factors.sum():.0f} elements"
        yield Undecided("model", LOOP, f"these data say too little about {which}: {_MOVE}")
    elif vague:
        yield Undecided("model", ", ".join(vague), f"these data say too little about it: {_MOVE}")


def _obstacle(loop: Loop | None) -> str:
    if loop is None:
        return "there is no model to compare with; --loop names one"
    if not isinstance(loop.plant, Plant):
        return "the loop file has no [plant] with equations"
    if loop.schedule is not None:
        return "the plant changes along its schedule, and [plant] holds at one point"
    if growth_rate(loop.plant.poles) > 0:
        return "the plant is unstable, so its model cannot be run beside it"
    return ""


def _logged_seldom(record: Record) -> str:
    signals = [list(map(filled, each.values())) for each in (record.outputs, record.inputs)]
    for name, setpoint in setpoint_moves(record).items():
        if is_logged_seldom(setpoint, *signals):
            return f"the set point of {name} moves more often than it is logged"
    return ""


def _responses(plant: Plant, shortest: float, longest: float) -> list[list[Response]]:
    """What is only rounding is made zero."""
    rows, columns = map(range, plant.shape)
    found = [[Response.of(plant, i, j, shortest, longest) for j in columns] for i in rows]
    sizes = np.array([[np.abs(each.values[:300]).max() for each in row] for row in found])
    real = sizes > 1e-9 * np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0))
    return [
        [
            each if real[i, j] else replace(each, values=0 * each.values, integrates=False)
            for j, each in enumerate(row)
        ]
        for i, row in enumerate(found)
    ]


def _with_stand_ins(row: list[Response], data: Data) -> list[Response]:
    """An input that has no effect in the model is tried with the shape of the strongest."""
    sizes = [
        effect(each, (1, 0, 0), u, data.time).std()
        for each, u in zip(row, data.inputs, strict=True)
    ]
    main = row[int(np.argmax(sizes))]
    return [
        each if each.values.any() else replace(main, delay=each.delay or main.delay) for each in row
    ]


def _times(model: list[list[Response]]) -> list[float]:
    return [each.lag + each.delay for row in model for each in row if each.values.any()]


def _data(
    record: Record, loop: Loop, model: list[list[Response]], span: float
) -> tuple[_Worth, Data] | None:
    """The part of the record in which most set points move; of equal ones, the latest."""
    manual, moves = without_feedback(record), setpoint_moves(record)
    commands = map(filled, record.inputs.values())
    operated = [np.cumsum(np.diff(u, prepend=u[0]) * manual) for u in commands]
    groups = [record.inputs.values(), moves.values(), operated, record.disturbances.values()]
    held = [signal for group in groups for signal in group] + [1.0 * manual]
    rows = (in_auto(record) | manual) & ~slaves_limited(record)
    parts = stretches(record.time, rows, list(record.outputs.values()), held)
    if not (parts and (times := _times(model))):
        return None
    interval, ends = parts[0].interval, np.cumsum([len(record.outputs), *map(len, groups)])
    block = max(int(min(times) / _PER_RESPONSE / interval), 1)

    def worth(part: Stretch) -> _Worth:
        moved = np.count_nonzero(
            np.diff(part.values[ends[1] : ends[3], : -len(part) // 20]), axis=1
        )
        return int(np.count_nonzero(moved)), int(np.minimum(moved, 6).sum()), part.start

    least = max(2 * max(times) / interval, _PER_SIGNAL * (1 + len(record.inputs)))
    scaled = [part.averaged(block) for part in parts if len(part) > least]
    windows = (
        part.part(max(last - _MOST_SAMPLES, 0), _MOST_SAMPLES)
        for part in scaled
        for last in range(
            len(part), min(_MOST_SAMPLES * 7 // 8, len(part) - 1), -_MOST_SAMPLES // 8
        )
    )
    if (best := max(windows, key=worth, default=None)) is None:
        return None
    outputs, inputs, setpoints, by_hand, measured, (by_operator,) = np.split(best.values, ends)
    readings = dict(zip(record.outputs, outputs, strict=True))
    stepped = {
        name: setpoint
        for name, setpoint in zip(moves, setpoints, strict=True)
        if _size(setpoint) > _CLEAR_MOVE * _spread(setpoint - readings[name], setpoints)
    }
    handled = [each for each in by_hand if _size(each)]
    if not (stepped or handled):
        return None
    known: list[list[Array]] = [[] for _ in outputs]
    if isinstance(paths := loop.disturbance_model, Plant) and growth_rate(paths.poles) <= 0:
        names, time = [signal.name for signal in loop.disturbances], best.time - best.start
        for effects, row in zip(known, _responses(paths, interval / 50, span), strict=True):
            each = zip(record.disturbances, measured, strict=True)
            effects += [
                effect(row[names.index(n)], (1, 0, 0), d, time) for n, d in each if n in names
            ]
    return worth(best), Data(
        interval=best.interval,
        late=record.computing_delay - (block - 1) * interval / 2,
        inputs=inputs,
        outputs=outputs,
        causes=[each for each in setpoints if np.ptp(each)],
        moves=[*stepped.values(), *handled],
        held=[not (handled or name in stepped) for name in readings],
        disturbances=list(measured),
        known=known,
        open_loop=by_operator > 0.5,
    )


def _spread(error: Array, setpoints: Array) -> float:
    """Of what is not the wake of a move, which in a slow loop may fill the whole record."""
    poles = np.exp(-1 / np.geomspace(2, len(error) / 4, 5))
    wakes = [lfilter([1, -1], [1, -pole], setpoints - setpoints[:, :1]) for pole in poles]
    terms = np.vstack([np.ones(len(error)), *wakes]).T
    left = error - terms @ np.linalg.lstsq(terms, error)[0]
    return float(median_abs_deviation(left, scale="normal"))


def _size(moves: Array) -> float:
    """That of one step which would tell as much. The last have had no time to show."""
    moves = moves[: -len(moves) // 20]
    return float(np.sqrt(np.ptp(moves) * np.abs(np.diff(moves)).sum()))


def _changed(
    loop: Loop,
    spread: float,
    deviation: Deviation,
    shape: Response,
    models: Sequence[Response],
    weakness: float,
    interval: float,
) -> Iterator[_Figure]:
    """Each figure that has changed, surely and by enough. A weak element must change by more."""
    factor, stretch, late = deviation.place
    gain_sd, stretch_sd, late_sd = np.sqrt(np.diag(deviation.covariance))
    model, ends = models[0], np.array([1 - spread, 1 + spread])

    # Short steps show gain over lag much better than either. While that holds, a change of both
    # shows only in slow moves, as a load does that happens to come with a step.
    slope = np.array([1, -factor, 0]) / np.exp(stretch)
    slow = model.lag >= max(3 * interval, model.delay)
    ratio, ratio_sd = factor / np.exp(stretch) - 1, np.sqrt(slope @ deviation.covariance @ slope)

    def differs(change: float, sd: float, least: float, in_ratio: float = np.inf) -> bool:
        sure = _SURE if not slow or in_ratio > max(2 * ratio_sd, _GAIN / 2) else 2 * _SURE
        return bool(
            abs(change) > weakness * least and abs(change) - sure * sd > weakness * least / 2
        )

    def figure(name: str, value: float, sd: float, own: Sequence[float], ends: Array) -> _Figure:
        found = Estimate(*(value + SIGMAS * abs(sd) * np.array([0, -1, 1])).tolist())
        return _Figure(name, found, own[0], (float(np.min(ends)), float(np.max(ends))))

    least, gains = min(_GAIN, max(spread, 0.1)) if spread else _GAIN, [each.gain for each in models]
    name = "slope" if shape.integrates else "gain"
    if in_gain := differs(factor - model.values.any(), gain_sd, least, ratio * np.sign(factor - 1)):
        yield figure(name, factor * shape.gain, gain_sd * shape.gain, gains, np.outer(gains, ends))
    if not model.values.any():
        return
    slack = max(1.5 * interval, model.delay / 4, model.lag / 20)
    lags = [each.lag for each in models]
    if (
        in_lag := differs(stretch, stretch_sd, _LAG, -ratio * np.sign(stretch))
        and model.lag * abs(np.expm1(stretch)) > slack
    ):
        lag = model.lag * np.exp(stretch)
        yield figure("lag", lag, lag * stretch_sd, lags, np.array(lags))
    if differs(max(late, -model.delay), late_sd, slack):
        delays = [each.delay for each in models]
        verified = np.array([min(delays), max(delays) + loop.uncertainty.extra_delay])
        yield figure("delay", max(model.delay + late, 0.0), late_sd, delays, verified)
    if slow and not (in_gain or in_lag) and differs(ratio, ratio_sd, _LAG):
        slopes = [each.gain / (each.lag or interval) for each in models]
        found, sd = (1 + ratio) * slopes[0], ratio_sd * slopes[0]
        yield figure("gain over lag", found, sd, slopes, np.outer(slopes, ends))


def _finding(
    record: Record,
    element: tuple[str, str],
    figures: list[_Figure],
    shape: Response,
    place: Array,
    factor: float,
) -> Finding:
    signal, outside = ARROW.join(element), [each.has_left for each in figures]
    left = True if any(outside) else None if None in outside else False
    each = []
    for name, found, model, _ in figures:
        unit, (value, interval) = f" {record.time_unit}" * (name in ("lag", "delay")), found.texts
        each.append(f"its {name} is {value}{unit} ({interval}) and not {model:.3g}{unit}")
    verdict = {True: "has left", None: "may have left", False: "is still within"}[left]
    summary = (
        f"{signal} no longer matches [plant]: {', and '.join(each)}. It {verdict} [uncertainty]"
    )
    evidence: dict[str, object] = {
        "input": element[0],
        "output": element[1],
        "left_uncertainty": left,
    }
    evidence |= {f.name.replace(" ", "_"): {"model": f.model, **f.found._asdict()} for f in figures}
    step = "Renew the model with `mimoloop steptest --closed-loop` and `identify`, and tune again."
    step = (
        f"The gains still hold. When it suits: {step[0].lower()}{step[1:]}"
        if left is False
        else step
    )
    end = (
        shape.delay
        + max(place[2], 0)
        + 4 * max(np.exp(place[1]), 1) * (shape.lag or shape.delay or 1)
    )
    time = np.linspace(0, end + shape.delay, 400)
    lines = {
        "step response, as found": shape.at(time, place),
        "[plant]": shape.at(time, (factor, 0, 0)),
    }
    return Finding("model", signal, summary, evidence, step, Curves(time, [lines]))
