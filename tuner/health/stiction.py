"""A sticky valve: from its read-back, or else from how a measurement answers its command.

Without a read-back, loads can look like stiction, so one of three things must hold. The thresholds
were set on simulated loops and on 20 records from a refinery.

1. A valve that sticks predicts better than a free one, time and again, and in both directions.
2. Integral action winds the command through most of its range, up and down, while the measurement
   stands still beside its set point; and a valve that sticks for as long is not ruled out.
3. It ramps like that in one direction, and such a valve explains the set point's moves better.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mimoloop.arrays import Array, Mask
from mimoloop.config.tables.actuators import Actuator
from mimoloop.tuner.health.findings import Curves, Finding, Results, Undecided, amount_text
from mimoloop.tuner.health.stick_slip import Sticking, sticking
from mimoloop.tuner.health.storage_marks import freshened, resolution
from mimoloop.tuner.health.stretches import (
    Stretch,
    in_auto,
    setpoint_of,
    spells,
    stretches,
    too_short,
)
from mimoloop.tuner.identification import Record

_WINDOW, _LEAST_WINDOW, _FINER, _MOST_SCALES = 1500, 100, 6, 4
_SURE, _LIKELY = 40.0, 10.0  # evidence
_ANY_BETTER = 0.99  # of a free valve's error
_MUCH_BETTER = 0.87
# 1: the evidence, repeated, and that error. A plant's ringing can be nearly all of both errors.
_CLEAR = (_SURE, 1.0), (20.0, _ANY_BETTER), (_LIKELY, _MUCH_BETTER)
_BOTH_RAMPS, _NOT_RULED_OUT = 0.56, -60.0  # 2: of the range; and evidence
_ONE_RAMP = 0.75  # 3
_OF_RAMPS = 0.7  # the narrowest band that explains a ramp
_WOUND = 0.5  # of a ramp, which integral action must account for
_LAWFUL = 0.5  # of the command's moves, which the logged error must explain
_NEGLIGIBLE = 1e-3  # of the valve's range
_RESOLVED = 3.0  # times a stored signal's resolution
_LASTING = 0.15  # the correlation of an error with itself, a few samples on


class _Trial(NamedTuple):
    """A window to judge, with what the longest stretch of its part shows."""

    window: Stretch
    source: str  # the measurement in it; empty for the read-back
    steps: tuple[float, float]  # the stored resolutions of that, and of the command
    coarse: bool
    runs_into_limits: bool
    at_a_limit: bool  # a measurement's, which then moves the valve


class Stiction:
    """Of one valve. At each time scale it keeps the window in which the command moves most."""

    def __init__(self, name: str, signal: Actuator | None) -> None:
        self._name, self._span = name, signal and signal.span
        self._trials = dict[tuple[str, int], _Trial]()  # by source, and by scale
        self._interval, self._enough, self._drifts = 0.0, False, False

    def add(self, part: Record, sources: Iterable[str], drifting: Mask, at_a_limit: Mask) -> None:
        """The next. `sources` are the measurements on which the valve may turn out to act.

        In rows that are `drifting`, even a free valve moves without a response.
        """
        if found := self._stretches(part, "", drifting):
            self._add(found, "", np.zeros(0))
        else:
            self._drifts |= bool(drifting.any())
            for source in sources:
                self._add(self._stretches(part, source, drifting), source, part.time[at_a_limit])

    def add_means(self, means: Record, source: str, drifting: Mask) -> None:
        """Of all parts, at the scales that none was long enough for."""
        for slowest in self._best(source)[:1]:
            for window in _windows(self._stretches(means, slowest.source, drifting)):
                if window.interval > _FINER * slowest.window.interval:
                    self._keep(slowest._replace(window=window))

    def results(self, record: Record, source: str) -> Results:
        """By the read-back if there is one, and else by that measurement."""
        name = self._name
        if not (trials := self._best(source)):
            still = self._enough and not self._trials
            reason = (
                "it does not move in the rows that can be judged"
                if still
                else too_short(_LEAST_WINDOW)
            )
            if self._drifts and not self._enough:
                reason = "targets move the actuators too, so it takes a read-back to tell"
            yield Undecided("stiction", name, reason)
            return
        valves, doubt = (_by_response if trials[0].source else _by_readback)(trials)
        least = _NEGLIGIBLE * (self._span or 100.0 * (record.units.get(name) == "%"))
        found = [(v, t) for v, t in valves if v and v.band > max(least, _RESOLVED * t.steps[1])]
        if found:
            # Averaging blurs the slips, so a coarse window shows too narrow a band.
            yield _finding(record, name, *max(found, key=lambda each: each[0].band))
        elif doubt:
            yield Undecided("stiction", name, doubt)

    def _stretches(self, record: Record, source: str, drifting: Mask) -> list[Stretch]:
        command, readback = record.inputs[self._name], record.readbacks.get(self._name)
        if not source:
            rows = np.ones(len(record.time), bool)
            return [] if readback is None else stretches(record.time, rows, [readback], [command])
        others = [u for name, u in record.inputs.items() if name != self._name]
        held = [command, setpoint_of(record, source), *others]
        found = stretches(record.time, in_auto(record) & ~drifting, [record.outputs[source]], held)
        return list(map(freshened, found))

    def _add(self, found: list[Stretch], source: str, times_at_a_limit: Array) -> None:
        self._enough |= any(len(each) >= _LEAST_WINDOW for each in found)
        if windows := list(_windows(found)):
            whole = max(found, key=len)
            steps = resolution(whole.values[0]), resolution(whole.values[1])
            coarse = np.any(_RESOLVED * np.array(steps) > whole.values[:2].std(axis=1) / 2)
            limited = bool(source) and _runs_into_limits(whole)
            self._interval = self._interval or whole.interval
            for window in windows:
                first, last = np.searchsorted(times_at_a_limit, window.time[[0, -1]]).tolist()
                self._keep(_Trial(window, source, steps, bool(coarse), limited, first < last))

    def _keep(self, trial: _Trial) -> None:
        if np.ptp(trial.window.values[1]):
            block = max(round(trial.window.interval / self._interval), 1)
            key = trial.source, math.ceil(math.log(block, _FINER))
            rivals = trial, self._trials.get(key, trial)
            self._trials[key] = max(rivals, key=lambda each: _travel(each.window))

    def _best(self, source: str) -> list[_Trial]:
        """The slowest first."""
        trials = [self._trials[key] for key in sorted(self._trials, reverse=True)]
        return [t for t in trials if not t.source] or [t for t in trials if t.source == source]


def _by_readback(trials: list[_Trial]) -> tuple[list[tuple[Sticking | None, _Trial]], str]:
    """The valves that surely stick, and any reason to doubt that all is well."""
    still = not any(np.ptp(each.window.values[0]) for each in trials)
    valves = [(_from_readback(each.window), each) for each in trials]
    return valves, "its read-back never moves, though its command does" * still


def _by_response(trials: list[_Trial]) -> tuple[list[tuple[Sticking | None, _Trial]], str]:
    """The same, from the windows in which a response can show it."""
    source, free = trials[0].source, [each for each in trials if not each.runs_into_limits]
    telling = [each for each in free if _error_lasts(each.window)]
    judged = [(*_from_response(each.window, each.steps), each) for each in telling]
    doubt = ""
    if len(free) < len(trials):
        doubt = "the loop swings from limit to limit"
    elif not telling:
        doubt = f"{source} is never off its set point for long enough to show it"
    elif any(each.coarse for each in telling):
        doubt = "the data are rounded or compressed too coarsely"
    elif any(valve and valve.repeated > _LIKELY for valve, _, _ in judged):
        doubt = f"{source} shows signs of it; small steps in manual will tell"
    # The loads that a limit answers can make a free valve look a little like a sticky one.
    found = [(valve, each) for valve, sure, each in judged if valve and sure]
    return [(v, each) for v, each in found if v.error < _MUCH_BETTER or not each.at_a_limit], doubt


def _finding(record: Record, name: str, valve: Sticking, trial: _Trial) -> Finding:
    window, source, direct = trial.window, trial.source or "the read-back", not trial.source
    summary = (
        f"{name} sticks: its command must travel about {amount_text(record, name, valve.band)} "
        f"before the valve turns round, to judge by {source}"
    )
    evidence = {"band": valve.band, "from": "readback" if direct else source}
    step = "Have the valve and its positioner serviced; no tuning mends this."
    step += " Small steps in manual will confirm it." * (not direct)
    response, command, *rest = window.values
    panels = [{name: command, "read-back": response}]
    if not direct:
        lines = {source: response} | ({"set point": rest[0]} if source in record.setpoints else {})
        panels = [lines, {name: command, "the valve, as estimated": valve.position}]
    return Finding("stiction", name, summary, evidence, step, Curves(window.time, panels))


def _windows(parts: list[Stretch]) -> Iterator[Stretch]:
    """The longest stretch as a whole; then at ever finer scales the part in which most moves."""
    longest = max(map(len, parts), default=0)
    block = -(-longest // _WINDOW)
    finer = max(_FINER, block ** (1 / (_MOST_SCALES - 1)))
    while longest >= _LEAST_WINDOW:
        scaled = [part.averaged(block) for part in parts if len(part) >= block * _LEAST_WINDOW]
        each = (
            part.part(min(first, max(len(part) - _WINDOW, 0)), _WINDOW)
            for part in scaled
            for first in range(0, len(part), _WINDOW)
        )
        yield max(each, key=_travel)
        if block == 1:
            return
        block = max(round(block / finer), 1)


def _travel(window: Stretch) -> float:
    """Of the command, without its noise."""
    return float(np.abs(np.diff(window.averaged(8).values[1])).sum())


def _from_readback(window: Stretch) -> Sticking | None:
    """It may show a command within the same row. The steps of a coarse one are no stiction."""
    readback, command = window.values
    valve = sticking(command, np.append(readback[0], readback[:-1]), [], 1.0)
    if valve is None or not (valve.repeated > _SURE and valve.error < _ANY_BETTER):
        return None
    gaps = np.diff(np.unique(readback))
    steps = gaps / gaps.min()
    coarse = len(gaps) > 2 and np.allclose(steps, steps.round(), atol=0.02)
    return None if coarse and valve.band < 1.3 * gaps.min() and valve.error > 0.5 else valve


def _from_response(window: Stretch, steps: tuple[float, float]) -> tuple[Sticking | None, bool]:
    """The best sticky valve, and whether it is surely so. `steps` are the stored resolutions."""
    response, command, setpoint, *others = window.values
    blur = max(steps[0] / (response.std() or 1), steps[1] / command.std())
    moving = [each for each in others if np.ptp(each)]
    direction, wound = _law(command, setpoint - response)
    sign = 0.0 if moving else direction
    signals = command, response, moving, sign, blur
    if (valve := sticking(*signals)) is None:
        return None, False
    both_ways = min(np.max(u - np.minimum.accumulate(u)) for u in (command, -command))
    clear = any(valve.repeated > least and valve.error < most for least, most in _CLEAR)
    if clear and both_ways > _OF_RAMPS * valve.band:
        return valve, True
    shorter, longer = sorted(_ramps(command, response, setpoint, wound))
    if shorter > _BOTH_RAMPS and (wide := sticking(*signals, least=_OF_RAMPS * shorter)):
        possible = wide.evidence > _NOT_RULED_OUT and wide.error < _ANY_BETTER
        if possible or wide.evidence > _LIKELY:
            return wide, True
    elif longer > _ONE_RAMP and np.ptp(setpoint):
        wide = sticking(*signals, least=_OF_RAMPS * longer)
        if wide and wide.evidence > 0:
            return wide, True
    return valve, False


def _error_lasts(window: Stretch) -> bool:
    """In a loop that settles within a sample or two, each load looks just like a sticky valve."""
    error = window.values[2] - window.values[0]
    error -= np.median(error)
    return any(abs(error[n:] @ error[:-n]) > _LASTING * (error @ error) for n in (2, 3, 4))


def _runs_into_limits(window: Stretch) -> bool:
    """A swing from limit to limit is one of too much gain, and hides all else."""
    commands = np.delete(window.values, [0, 2], axis=0)
    rests = [[spells(u == end) for end in (u.min(), u.max())] for u in commands]
    return any(
        all(len(end) >= 5 and sum(s.stop - s.start for s in end) > len(window) / 20 for end in ends)
        for ends in rests
    )


def _law(command: Array, error: Array) -> tuple[float, Array]:
    """The sign of the controller's gain, which is the plant's; and the command's integral part.

    A historian may log the command a row before or after the error that it answers. A set
    point that is logged seldom gives an error that the controller never saw, and so no sign.
    """
    changes = np.diff(error, prepend=[error[0]] * 2, append=error[-1])
    terms = np.column_stack([changes[:-2], changes[1:-1], changes[2:], error - error.mean()])
    moves = np.diff(command, prepend=command[0])
    *proportional, integral = gains = np.linalg.lstsq(terms, moves - moves.mean())[0]
    wound = np.cumsum(integral * terms[:, -1] + moves.mean())
    explains = np.var(terms @ gains) > _LAWFUL * np.var(moves)
    return float(np.sign(sum(proportional) + 3 * integral) * explains), wound


def _ramps(command: Array, response: Array, setpoint: Array, wound: Array) -> tuple[float, float]:
    """The longest up and the longest down, over its range, that are straight and have no effect.

    Only integral action shows that the loop waits for its valve. A command that follows a master,
    or one beside an offset that the law has given up, ramps beside an error too.
    """
    sums = np.cumsum(np.pad([command, response, setpoint, wound], ((0, 0), (1, 0))), axis=1)
    count, travels = len(command), [np.zeros(1)]
    for size in np.unique(np.geomspace(3, count // 5, 24).astype(int)).tolist():
        means = (sums[:, size:] - sums[:, :-size]) / size
        quarters = [means[:, n * size : count + 1 - (4 - n) * size] for n in range(4)]
        u, y, r, i = np.stack(quarters, axis=1)
        way, moves = np.sign(u[3] - u[0]), np.diff(u, axis=0)
        straight = (way * moves).min(axis=0) > 0.6 * (way * moves).max(axis=0)
        still = np.ptp(y, axis=0) < 0.35 * np.abs((r - y).mean(axis=0))
        winds = way * (i[3] - i[0]) > _WOUND * way * (u[3] - u[0])
        travels.append((u[3] - u[0])[straight & still & winds] * 4 / 3)
    found = np.concatenate(travels) / np.ptp(np.quantile(command, [0.005, 0.995]))
    return float(found.max()), float(-found.min())
