"""Alarms tell the operator; they never move the plant."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.alarms import AlarmPriority
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.events import EventLog

RUN = "run"  # in place of a signal, for an alarm on the run as a whole; no signal has this name

_LEVELS = {"low": logging.WARNING, "high": logging.ERROR}


class Alarm(NamedTuple):
    """`kind` is one of those in the manual's page on running. `text` is why it came on."""

    signal: str
    kind: str
    text: str
    priority: AlarmPriority


class Alarms:
    """`active` holds each alarm that is on, by its signal and its kind."""

    def __init__(self, loop: Loop, event_log: EventLog) -> None:
        self._event_log = event_log
        self._limited = [
            (n, s.name, s.shown_by, s.alarms) for n, s in enumerate(loop.all_signals) if s.alarms
        ]
        self.active: dict[tuple[str, str], Alarm] = {}

    def check(self, readings: Mapping[str, Reading], setpoints: Array, in_auto: bool) -> None:
        """A reading that is not good leaves its alarms as they are. Deviation counts in auto."""
        for index, name, shown_by, limits in self._limited:
            if not in_auto:
                self.switch_off(name, "deviation")
            value, quality, *_ = readings[shown_by]
            if quality is not Quality.GOOD:
                continue
            deviation = limits.deviation if in_auto else None
            for kind, limit, sign, seen in (
                ("high", limits.high, +1, value),
                ("low", limits.low, -1, value),
                ("deviation", deviation, +1, abs(value - setpoints[index]) if deviation else 0.0),
            ):
                if limit is not None and sign * (seen - limit) > 0:
                    text = f"{seen:g} is {'above' if sign > 0 else 'below'} {limit:g}"
                    self.switch_on(name, kind, text, limits.priority)
                elif limit is not None and sign * (seen - limit) <= -limits.dead_band:
                    self.switch_off(name, kind)

    def set(self, name: str, kind: str, text: str) -> None:
        """Raise an alarm with this text, or clear it if there is none."""
        if text:
            self.switch_on(name, kind, text)
        else:
            self.switch_off(name, kind)

    def switch_on(self, name: str, kind: str, text: str, priority: AlarmPriority = "low") -> None:
        """Raise an alarm, unless it is on already."""
        if (name, kind) not in self.active:
            self.active[name, kind] = Alarm(name, kind, text, priority)
            self._event_log.add("alarm", f"alarm on {name} {kind}: {text}", _LEVELS[priority])

    def switch_off(self, name: str, kind: str) -> None:
        """Clear an alarm, if it is on."""
        if self.active.pop((name, kind), None) is not None:
            self._event_log.add("alarm", f"cleared: {name} {kind}")
