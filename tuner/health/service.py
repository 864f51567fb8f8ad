"""Time out of auto, trips, bad cycles and lost signals, each by its cause."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from mimoloop.arrays import Mask, filled
from mimoloop.device import Quality
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.tuner.health.findings import (
    LOOP,
    Finding,
    Results,
    Undecided,
    duration_text,
    errors_text,
    share_text,
)
from mimoloop.tuner.health.frozen import CHECK_TRANSMITTER
from mimoloop.tuner.health.saturation import LIVES, standing_errors
from mimoloop.tuner.health.stretches import durations, longest_interval, spells
from mimoloop.tuner.health.tally import STOPPED, Tally
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.record import LOCAL

_OUT = 0.05  # of the time
_BAD, _LEAST_BAD = 0.001, 3  # of the cycles, and in number
_MOST_CAUSES = 5
_STEPS = {
    Mode.MANUAL: "Ask the operators why they take it out of auto.",
    Mode.TRACKING: "Find why the PLC withholds its permit.",
    Mode.TRIPPED: "Mend the cause of the trip, and consider `resume_after`.",
    Mode.WAITING: "`mimoloop check --connect` shows what it waits for.",
    LOCAL: "Ask the operators why they take a slave out of cascade.",
    STOPPED: "Find why it was not running, or leave that time out with --from.",
}


def service(
    record: Record, tally: Tally, frozen: Iterable[Finding | Undecided], at_a_limit: Mask
) -> Results:
    """A historian's export shows less of this, and without a mode hardly any."""
    if len(record.modes):
        yield from _out_of_auto(record, tally.times)
        yield from _trips(tally)
    else:
        yield from _as_in_manual(record, at_a_limit)
    yield from frozen
    if tally.cycles:
        yield from _bad_cycles(tally)
        yield from _lost_signals(tally)
        yield from _alone_in_manual(tally)
    else:
        yield from _without_values(record)


def _out_of_auto(record: Record, times: Mapping[str, float]) -> Results:
    total = sum(times.values())
    out = {mode: time for mode, time in times.items() if mode != Mode.AUTO and time > 1e-9 * total}
    if (share := sum(out.values()) / total) >= _OUT:
        causes = sorted(out, key=out.__getitem__, reverse=True)
        each = ", ".join(f"{mode} for {duration_text(record, out[mode])}" for mode in causes)
        summary = f"the loop is out of auto for {share_text(share)} of the time: {each}"
        evidence = {"share_out_of_auto": share, "time_by_cause": {str(m): out[m] for m in causes}}
        yield Finding("service", LOOP, summary, evidence, _STEPS[causes[0]])


def _trips(tally: Tally) -> Results:
    causes = tally.trip_causes.copy()
    if (unexplained := tally.trips - causes.total()) > 0:
        causes["its cause is not in these data"] = unexplained
    if count := causes.total():
        summary = f"the loop has tripped {_times(count)}: {_listed(causes)}"
        evidence = {"trips": count, "by_cause": dict(causes)}
        yield Finding("service", LOOP, summary, evidence, _STEPS[Mode.TRIPPED])


def _bad_cycles(tally: Tally) -> Results:
    cycles, count = tally.in_control, tally.bad
    if count < max(_LEAST_BAD, _BAD * cycles):
        return
    causes = Counter[str]()
    for (name, quality), rows in tally.bad_by_flaw.items():
        cause = "no link" if quality == Quality.NO_LINK else f"{name} is {quality}"
        causes[cause] = max(causes[cause], rows)
    causes["a write failed, or the cycle was late"] = tally.bad_without_flaw
    summary = f"{count} cycles were bad, or {share_text(count / cycles)}: {_listed(+causes)}"
    evidence = {"bad_cycles": count, "share": count / cycles, "by_cause": dict(+causes)}
    step = "Mend that sensor or link. `mimoloop export --events` has the details."
    yield Finding("service", LOOP, summary, evidence, step)


def _lost_signals(tally: Tally) -> Results:
    """Those without which the loop carried on, and actuators that did not do as they were told."""
    alarms, causes = tally.alarms, dict[str, Counter[str]]()
    for (name, quality), count in tally.written_with_flaw.items():
        if count >= max(_LEAST_BAD, _BAD * tally.written):
            causes.setdefault(name.removesuffix(Suffix.READBACK), Counter())[quality] += count
    for name in dict.fromkeys([*alarms, *causes]):
        raised, cycles = alarms.get(name, Counter()), causes.get(name, Counter())
        parts = [f"raised the alarm `{kind}` {_times(count)}" for kind, count in raised.items()]
        parts += [f"read as {quality} in {count} cycles" for quality, count in cycles.items()]
        evidence = {"alarms": dict(raised), "cycles_by_cause": dict(cycles)}
        step = "Have it looked at: the loop is not the one that you verified while it is out."
        yield Finding("service", name, f"{name} has {', and '.join(parts)}", evidence, step)


def _alone_in_manual(tally: Tally) -> Results:
    for name, count in tally.alone.items():
        if (share := count / tally.cycles) >= _OUT:
            summary = f"{name} is in manual by itself for {share_text(share)} of the time"
            yield Finding("service", name, summary, {"share_in_manual": share}, _STEPS[Mode.MANUAL])


def _as_in_manual(record: Record, at_a_limit: Mask) -> Results:
    """A controller in auto does not stand still, away from its limits, beside a lasting error."""
    lengths, found = durations(record.time), False
    for name, given in record.inputs.items():
        values = filled(given)
        still = np.append(False, np.diff(values) == 0) & ~at_a_limit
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


def _without_values(record: Record) -> Results:
    for name, values in record.outputs.items():
        own = record.time[np.isfinite(values)]
        steps = np.diff(np.concatenate([record.time[:1], own, record.time[-1:]]))
        rows = np.diff(np.searchsorted(record.time, [record.time[0], *own, record.time[-1]]))
        missing = float(steps[(steps > longest_interval(own)) & (rows > 2)].sum())
        if (share := missing / float(np.ptp(record.time))) >= _OUT:
            summary = f"{name} has no usable value for {share_text(share)} of the time"
            evidence = {"share_without_value": share}
            yield Finding("service", name, summary, evidence, CHECK_TRANSMITTER)


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


def _listed(causes: Mapping[str, int]) -> str:
    most = Counter(causes).most_common(_MOST_CAUSES)
    text = "; ".join(cause + f" ({count})" * (len(causes) > 1) for cause, count in most)
    return text + "; and others" * (len(causes) > _MOST_CAUSES)
