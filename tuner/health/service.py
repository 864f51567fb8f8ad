"""Time out of auto, trips, bad cycles and lost signals, each by its cause."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mimoloop.arrays import Indices, Mask, filled
from mimoloop.device import Quality
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.reading import Cycles, RecordedEvent
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.time_units import SECONDS
from mimoloop.tuner.health.findings import (
    LOOP,
    Finding,
    Results,
    Undecided,
    duration_text,
    share_text,
)
from mimoloop.tuner.health.saturation import LIVES, errors_text, standing_errors
from mimoloop.tuner.health.stretches import durations, longest_interval, spells
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.instruments import in_modes

_OUT = 0.05  # of the time
_BAD, _LEAST_BAD = 0.001, 3  # of the cycles, and in number
_START_SECONDS = 10.0  # which a start or a restart may take
_MOST_CAUSES = 5
_TRIP = re.compile(r"tripped after (?:.*; the last: )?(.*)\. Until a reset.*")
_ALARM = re.compile(r"alarm on (.+?) (lost|not following|overwritten|bad read-back|read-back): .*")
_ALONE = re.compile(r"(.+) switched to manual\b.*")
_CHECK = "Check its transmitter, and the way of its value from there."
_STEPS = {
    Mode.MANUAL: "Ask the operators why they take it out of auto.",
    Mode.TRACKING: "Find why the PLC withholds its permit.",
    Mode.TRIPPED: "Mend the cause of the trip, and consider `resume_after`.",
    Mode.WAITING: "`mimoloop check --connect` shows what it waits for.",
    "stopped": "Find why it was not running, or leave that time out with --from.",
}

_Flaws: TypeAlias = dict[tuple[str, str], Mask]  # by signal and quality


class Log(NamedTuple):
    """What mimoloop's own recording knows beyond a record."""

    cycles: Cycles
    events: Sequence[RecordedEvent]


def service(record: Record, frozen: Mapping[str, Indices], log: Log | None) -> Results:
    """A historian's export shows less of this, and without a mode hardly any."""
    if len(record.modes):
        yield from _out_of_auto(record, log)
        yield from _trips(record, log.events if log else ())
    else:
        yield from _as_in_manual(record)
    yield from _frozen(record, frozen)
    if log is None:
        yield from _without_values(record)
    else:
        flaws = _flaws(log.cycles)
        yield from _bad_cycles(record, log, flaws)
        yield from _lost_signals(log, flaws)
        yield from _alone_in_manual(record, log)


def _out_of_auto(record: Record, log: Log | None) -> Results:
    lengths, grace = durations(record.time), _START_SECONDS / SECONDS[record.time_unit]
    times: dict[str, float] = {m: float(lengths[in_modes(record, m)].sum()) for m in Mode}
    if log is not None:
        begins = np.diff(log.cycles.values["run"], prepend=np.nan) != 0
        pauses = np.diff(record.time)[begins[1:]]
        times["stopped"] = float(pauses[pauses > grace].sum())
        for spell in spells(in_modes(record, Mode.WAITING, Mode.TRACKING)):
            ends_well = spell.stop < len(begins) and not begins[spell.stop]
            if begins[spell.start] and ends_well and lengths[spell].sum() <= grace:
                for row in range(spell.start, spell.stop):
                    times[record.modes[row]] -= lengths[row]
    total = sum(times.values())
    out = {mode: time for mode, time in times.items() if mode != Mode.AUTO and time > 1e-9 * total}
    if (share := sum(out.values()) / total) >= _OUT:
        causes = sorted(out, key=out.__getitem__, reverse=True)
        each = ", ".join(f"{mode} for {duration_text(record, out[mode])}" for mode in causes)
        summary = f"the loop is out of auto for {share_text(share)} of the time: {each}"
        evidence = {"share_out_of_auto": share, "time_by_cause": {str(m): out[m] for m in causes}}
        yield Finding("service", LOOP, summary, evidence, _STEPS[causes[0]])


def _trips(record: Record, events: Sequence[RecordedEvent]) -> Results:
    causes = Counter(_cause(found[1]) for e in events if (found := _TRIP.fullmatch(e.message)))
    if (unexplained := len(spells(in_modes(record, Mode.TRIPPED))) - causes.total()) > 0:
        causes["its cause is not in these data"] = unexplained
    if count := causes.total():
        summary = f"the loop has tripped {_times(count)}: {_listed(causes)}"
        evidence = {"trips": count, "by_cause": dict(causes)}
        yield Finding("service", LOOP, summary, evidence, _STEPS[Mode.TRIPPED])


def _bad_cycles(record: Record, log: Log, flaws: _Flaws) -> Results:
    """In manual, nothing may have been due to be written."""
    unwritten = log.cycles.values["cycle.wrote"] == 0
    flawed = np.any([np.zeros(len(unwritten), bool), *flaws.values()], axis=0)
    bad = unwritten & (in_modes(record, Mode.AUTO) | (in_modes(record, Mode.MANUAL) & flawed))
    cycles, count = int(in_modes(record, Mode.AUTO, Mode.MANUAL).sum()), int(bad.sum())
    if count < max(_LEAST_BAD, _BAD * cycles):
        return
    causes = Counter[str]()
    for (name, quality), rows in flaws.items():
        if quality == Quality.NO_LINK:
            causes["no link"] = max(causes["no link"], int(np.sum(rows & bad)))
        else:
            causes[f"{name} is {quality}"] = int(np.sum(rows & bad))
    causes["a write failed, or the cycle was late"] = int(np.sum(bad & ~flawed))
    summary = f"{count} cycles were bad, or {share_text(count / cycles)}: {_listed(+causes)}"
    evidence = {"bad_cycles": count, "share": count / cycles, "by_cause": dict(+causes)}
    step = "Mend that sensor or link. `mimoloop export --events` has the details."
    yield Finding("service", LOOP, summary, evidence, step)


def _lost_signals(log: Log, flaws: _Flaws) -> Results:
    """Those without which the loop carried on, and actuators that did not do as they were told."""
    wrote, causes = log.cycles.values["cycle.wrote"] == 1, dict[str, Counter[str]]()
    carried_on = wrote & (log.cycles.texts["mode"] == Mode.AUTO.value)
    for (name, quality), rows in flaws.items():
        if (count := int(np.sum(rows & carried_on))) >= max(_LEAST_BAD, _BAD * wrote.sum()):
            causes.setdefault(name.removesuffix(Suffix.READBACK), Counter())[quality] += count
    alarms = dict[str, Counter[str]]()
    for found in filter(None, (_ALARM.fullmatch(event.message) for event in log.events)):
        alarms.setdefault(found[1], Counter())[found[2]] += 1
    for name in dict.fromkeys([*alarms, *causes]):
        raised, cycles = alarms.get(name, Counter()), causes.get(name, Counter())
        parts = [f"raised the alarm `{kind}` {_times(count)}" for kind, count in raised.items()]
        parts += [f"read as {quality} in {count} cycles" for quality, count in cycles.items()]
        evidence = {"alarms": dict(raised), "cycles_by_cause": dict(cycles)}
        step = "Have it looked at: the loop is not the one that you verified while it is out."
        yield Finding("service", name, f"{name} has {', and '.join(parts)}", evidence, step)


def _alone_in_manual(record: Record, log: Log) -> Results:
    utc, times, since = log.cycles.utc, Counter[str](), dict[str, float]()
    for event in (*log.events, RecordedEvent(float(utc[-1]), "stopped; ")):
        if found := _ALONE.fullmatch(event.message):
            since.setdefault(found[1], event.utc)
        elif event.message.startswith(
            ("command: auto", "command: manual", "command: reset", "stopped; ")
        ):
            while since:
                name, start = since.popitem()
                times[name] += int(np.sum((start <= utc) & (utc <= event.utc)))
    for name, count in times.items():
        if (share := count / len(utc)) >= _OUT:
            summary = f"{name} is in manual by itself for {share_text(share)} of the time"
            yield Finding("service", name, summary, {"share_in_manual": share}, _STEPS[Mode.MANUAL])


def _as_in_manual(record: Record) -> Results:
    """A controller in auto does not stand still, away from its limits, beside a lasting error."""
    lengths, found = durations(record.time), False
    for name, given in record.inputs.items():
        values = filled(given)
        still = np.append(False, np.diff(values) == 0)
        longest = max(
            spells(still), key=lambda spell: spell.stop - spell.start, default=slice(0, 0)
        )
        if (share := float(lengths[longest].sum() / lengths.sum())) < LIVES:
            continue
        (rows := np.zeros(len(values), bool))[longest] = True
        level = values[longest.start]
        is_limit = level in (values.min(), values.max()) and (np.ptp(values) or not 0 < level < 100)
        if not is_limit and (errors := standing_errors(record, rows)):
            summary = f"{name} stands still for {share_text(share)} of the time, as in manual"
            evidence = {"share_standing_still": share, "errors": errors}
            found = True
            yield Finding(
                "service",
                name,
                summary + errors_text(record, errors),
                evidence,
                _STEPS[Mode.MANUAL],
            )
    if not found:
        yield Undecided("service", LOOP, "the data do not have its mode; --mode names that column")


def _frozen(record: Record, frozen: Mapping[str, Indices]) -> Results:
    for name, values in record.outputs.items():
        if len(rows := frozen[name]):
            time, value = float(np.ptp(record.time[rows])), float(values[rows[0]])
            summary = f"{name} is frozen at {value:g} for {duration_text(record, time)}"
            yield Finding("service", name, summary, {"frozen_for": time, "at": value}, _CHECK)


def _without_values(record: Record) -> Results:
    for name, values in record.outputs.items():
        own = record.time[np.isfinite(values)]
        steps = np.diff(np.concatenate([record.time[:1], own, record.time[-1:]]))
        rows = np.diff(np.searchsorted(record.time, [record.time[0], *own, record.time[-1]]))
        missing = float(steps[(steps > longest_interval(own)) & (rows > 2)].sum())
        if (share := missing / float(np.ptp(record.time))) >= _OUT:
            summary = f"{name} has no usable value for {share_text(share)} of the time"
            yield Finding("service", name, summary, {"share_without_value": share}, _CHECK)


def _flaws(cycles: Cycles) -> _Flaws:
    """The rows in which a signal has a quality that is not good."""
    return {
        (column.removesuffix(Suffix.QUALITY), quality): words == quality
        for column, words in cycles.texts.items()
        if column.endswith(Suffix.QUALITY)
        for quality in sorted(set(words.tolist()) - {Quality.GOOD.value, ""})
    }


def _cause(text: str) -> str:
    """The same for every reading."""
    return re.sub(r"reads [-+.\w]+, outside", "is outside", text)


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


def _listed(causes: Mapping[str, int]) -> str:
    most = Counter(causes).most_common(_MOST_CAUSES)
    text = "; ".join(cause + f" ({count})" * (len(causes) > 1) for cause, count in most)
    return text + "; and others" * (len(causes) > _MOST_CAUSES)
