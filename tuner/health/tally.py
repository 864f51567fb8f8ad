"""What a loop's service is judged by, counted one part of its record at a time."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from mimoloop.arrays import Array, Mask
from mimoloop.device import Quality
from mimoloop.roles import Suffix
from mimoloop.runtime.storage.reading import Cycles, RecordedEvent
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.time_units import SECONDS
from mimoloop.tuner.health.stretches import durations, spells
from mimoloop.tuner.identification import Record
from mimoloop.tuner.identification.instruments import in_modes
from mimoloop.tuner.identification.record import LOCAL

STOPPED = "stopped"

_START_SECONDS = 10.0  # which a start or a restart may take
_TRIP = re.compile(r"tripped after (?:.*; the last: )?(.*)\. Until a reset.*")
_ALARM = re.compile(
    r"alarm on (.+?) (lost|not following|overwritten|bad read-back|read-back"
    r"|unprotected|\w+ tag|crossed limits): .*"
)
_NOT_HELD = re.compile(r"alarm on (.+?) limit not held: .*")
_ALONE = re.compile(r"(.+) switched to manual\b.*")
_TOGETHER = ("command: auto", "command: manual", "command: reset", "stopped; ")

_Flaw: TypeAlias = tuple[str, str]  # a signal, and a quality that is not good


class Tally:
    """Only mimoloop's own recording has events and cycles. Any record may have modes."""

    def __init__(self, events: Iterable[RecordedEvent] = ()) -> None:
        self.times: dict[str, float] = dict.fromkeys([*Mode, LOCAL, STOPPED], 0.0)
        self.trips, self.trip_causes, self.alarms = 0, Counter[str](), dict[str, Counter[str]]()
        self.cycles = self.in_control = self.written = 0
        self.bad = self.bad_without_flaw = 0
        self.bad_by_flaw, self.written_with_flaw = Counter[_Flaw](), Counter[_Flaw]()
        self.alone = Counter[str]()  # the cycles in which an actuator is in manual by itself
        self.not_held = Counter[str]()  # that alarm on a measurement's limit
        self._alone_spells = list[tuple[str, float, float]]()
        self._was_tripped, self._last_run, self._last_time = False, math.nan, math.nan
        self._count_events(events)

    def add_modes(self, part: Record) -> None:
        """Of the next part."""
        lengths, tripped = durations(part.time), in_modes(part, Mode.TRIPPED)
        for mode in (*Mode, LOCAL):
            self.times[mode] += float(lengths[in_modes(part, mode)].sum())
        self.trips += len(spells(tripped)) - bool(self._was_tripped and tripped[0])
        self._was_tripped = bool(tripped[-1])

    def add_cycles(self, part: Record, cycles: Cycles) -> None:
        """Of the same part. In manual, nothing may have been due to be written."""
        self._count_starts(part, cycles.values["run"])
        auto, manual = in_modes(part, Mode.AUTO), in_modes(part, Mode.MANUAL)
        wrote, flaws = cycles.values["cycle.wrote"], _flaws(cycles)
        flawed = np.any([np.zeros(len(cycles), bool), *flaws.values()], axis=0)
        bad = (wrote == 0) & (auto | (manual & flawed))
        self.cycles += len(cycles)
        self.in_control += int(np.sum(auto | manual))
        self.written += int(np.sum(wrote == 1))
        self.bad += int(bad.sum())
        self.bad_without_flaw += int(np.sum(bad & ~flawed))
        for flaw, rows in flaws.items():
            self.bad_by_flaw[flaw] += int(np.sum(rows & bad))
            self.written_with_flaw[flaw] += int(np.sum(rows & auto & (wrote == 1)))
        for name, start, end in self._alone_spells:
            self.alone[name] += int(np.sum((start <= cycles.utc) & (cycles.utc <= end)))

    def _count_starts(self, part: Record, runs: Array) -> None:
        """The pause before a run is time out of auto, unless it is short; so is its first wait."""
        lengths, grace = durations(part.time), _START_SECONDS / SECONDS[part.time_unit]
        begins = np.diff(runs, prepend=self._last_run) != 0
        pauses = np.diff(part.time, prepend=self._last_time)[begins]
        self._last_run, self._last_time = runs[-1], part.time[-1]
        self.times[STOPPED] += float(pauses[pauses > grace].sum())
        for spell in spells(in_modes(part, Mode.WAITING, Mode.TRACKING)):
            ends_well = spell.stop < len(begins) and not begins[spell.stop]
            if begins[spell.start] and ends_well and lengths[spell].sum() <= grace:
                for row in range(spell.start, spell.stop):
                    self.times[part.modes[row]] -= lengths[row]

    def _count_events(self, events: Iterable[RecordedEvent]) -> None:
        since = dict[str, float]()
        for utc, message in events:
            if found := _TRIP.fullmatch(message):
                self.trip_causes[re.sub(r"reads [-+.\w]+, outside", "is outside", found[1])] += 1
            if found := _ALARM.fullmatch(message):
                self.alarms.setdefault(found[1], Counter())[found[2]] += 1
            if found := _NOT_HELD.fullmatch(message):
                self.not_held[found[1]] += 1
            if found := _ALONE.fullmatch(message):
                since.setdefault(found[1], utc)
            elif message.startswith(_TOGETHER):
                while since:
                    self._alone_spells.append((*since.popitem(), utc))
        self._alone_spells += ((*each, math.inf) for each in reversed(since.items()))


def _flaws(cycles: Cycles) -> dict[_Flaw, Mask]:
    """The rows in which a signal has a quality that is not good."""
    return {
        (column.removesuffix(Suffix.QUALITY), quality): words == quality
        for column, words in cycles.texts.items()
        if column.endswith(Suffix.QUALITY)
        for quality in sorted(set(words.tolist()) - {Quality.GOOD.value, ""})
    }
