"""What an operator sees of a running loop, as plain values for JSON."""

import logging
import math
import secrets
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from typing import Any

from mimoloop.config.approval import approval_of
from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Signal
from mimoloop.control.controller import sources_fed
from mimoloop.device import Quality, Reading, Sample
from mimoloop.roles import Suffix
from mimoloop.runtime.annunciator import Annunciator
from mimoloop.runtime.cycle import Cycle
from mimoloop.runtime.page.commands import goal_range, setpoint_range
from mimoloop.runtime.storage.history import Row
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.alarms import Alarm
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.modes import Mode

BUCKET_SECONDS = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1.0, 5.0)

_UNREAD = Reading(math.nan, Quality.NO_LINK, "not read yet")
_ROW_SECONDS = 0.019  # a trend has no use for rows that are closer
_LEAST_PATIENCE_SECONDS = 2.0
_LATELY_SECONDS = 60.0


class _Durations:
    """A histogram since the start, and the worst of the last minute."""

    def __init__(self) -> None:
        self.counts, self.total, self.last = [0] * (len(BUCKET_SECONDS) + 1), 0.0, 0.0
        self._peaks: deque[tuple[float, float]] = deque()  # later and later, and lower and lower

    def add(self, seconds: float, now: float) -> None:
        self.last = seconds = max(seconds, 0.0)
        self.counts[bisect_left(BUCKET_SECONDS, seconds)] += 1
        self.total += seconds
        while self._peaks and self._peaks[-1][1] <= seconds:
            self._peaks.pop()
        self._peaks.append((now, seconds))
        while self._peaks[0][0] < now - _LATELY_SECONDS:
            self._peaks.popleft()

    @property
    def worst(self) -> float:
        return self._peaks[0][1] if self._peaks else 0.0


class StatusBuilder:
    """Takes each cycle, and gives frames. `events` are the latest, with their Unix times."""

    def __init__(
        self,
        loop: Loop,
        supervisor: Supervisor,
        period: float,
        shadow: bool,
        events: Iterable[tuple[float, Event]],
        restarted_at: float | None = None,
        annunciator: Annunciator | None = None,
    ) -> None:
        self.annunciator = annunciator or Annunciator()
        self.loop, self.supervisor, self._events = loop, supervisor, events
        self._regulator = supervisor.engine.regulator
        self._fixed = {"name": loop.name, "run_id": secrets.token_hex(4), "shadow": shadow}
        self._fixed["restarted_at"] = restarted_at
        shadows = [signal.name + Suffix.SHADOW for signal in loop.actuators] * shadow
        self._further = [*shadows, *loop.goals]  # a trend's last columns
        self._period, timeouts = period, [2 * loop.timeout_seconds(name) for name in loop.devices]
        self._stale_after = period + max([_LEAST_PATIENCE_SECONDS, *timeouts])
        self._cycle = Cycle(0.0, Mode.WAITING, supervisor.setpoints, Sample({}), {}, [])
        self._utc, self._ended, self._fault = time.time(), time.monotonic(), ""
        self._shares: dict[str, dict[str, float]] = {}
        self._stuck: list[str] = []
        self._known: tuple[object, dict[str, object]] = None, {}  # of the gains last shown
        self._late, self._busy = _Durations(), _Durations()
        self._skipped, self._last_skip, self._bad = 0, -math.inf, 0
        self._columns = [signal.name for signal in loop.all_signals]
        self._columns += [s.name + Suffix.SETPOINT for s in loop.measurements if s.has_setpoint]
        self._columns += self._further
        self._rows: list[Row] = []
        self._row_utc = -math.inf

    def post(self, cycle: Cycle, utc: float, skipped: int) -> None:
        """Take note of a cycle that has just ended."""
        self._cycle, self._utc, self._ended = cycle, utc, time.monotonic()
        if skipped > self._skipped:
            self._skipped, self._last_skip = skipped, self._ended
        self._shares, self._fault = self.supervisor.shares, self.supervisor.fault
        self._bad += bool(self._fault)
        self._stuck = self.supervisor.not_following
        self._late.add(cycle.late_seconds, self._ended)
        self._busy.add(cycle.busy_seconds, self._ended)
        if abs(utc - self._row_utc) >= _ROW_SECONDS:
            values = [self._value(signal.name) for signal in self.loop.all_signals]
            setpoints = [each for each in cycle.setpoints.tolist() if not math.isnan(each)]
            further = map(self._value, self._further)
            self._rows.append([round(utc, 3), *values, *setpoints, *further])
            self._row_utc = utc

    def frame(self) -> dict[str, Any]:
        """The status, and the trend's rows since the last frame. Times here are monotonic."""
        rows, self._rows = self._rows, []
        return {
            "sent": time.monotonic(),
            "cycle_ended": self._ended,
            "stale_after": self._stale_after,
            "late": [self._late.counts, self._late.total],
            "busy": [self._busy.counts, self._busy.total],
            "columns": self._columns,
            "rows": rows,
            "status": self._status(),
        }

    def _status(self) -> dict[str, Any]:
        supervisor, targets = self.supervisor, self.supervisor.manual_targets
        return self._fixed | {
            "unix_time": round(self._utc, 3),
            "mode": supervisor.mode,
            "trip_reason": supervisor.trip_reason,
            "auto_pending": supervisor.auto_pending and not self._fixed["shadow"],
            "fault": self._fault,
            "lost": supervisor.lost,
            "reduced": supervisor.engine.status == "reduced",
            "gains": self._gains(),
            "schedule": self._schedule(),
            "permitted": supervisor.permitted,
            "alarms": list(map(self._alarm, supervisor.alarms)),
            "unacknowledged": [
                vars(mark) for mark in self.annunciator.marks.values() if not mark.acknowledged
            ],
            "links": self._links(),
            "timing": {
                "period_seconds": self._period,
                "cycles": sum(self._late.counts),
                "skipped_cycles": self._skipped,
                "skipped_lately": self._ended < self._last_skip + _LATELY_SECONDS,
                "bad_cycles": self._bad,
                "late_seconds": self._late.last,
                "worst_late_seconds": self._late.worst,
                "busy_seconds": self._busy.last,
                "worst_busy_seconds": self._busy.worst,
            },
            "measurements": [
                self._measurement(*each) for each in enumerate(self.loop.measurements)
            ],
            "actuators": [self._actuator(signal, targets) for signal in self.loop.actuators],
            "disturbances": [
                self._signal(signal) | {"held": signal.name in supervisor.held_disturbances}
                for signal in self.loop.disturbances
            ],
            "events": [
                {
                    "unix_time": round(utc, 3),
                    "level": logging.getLevelName(event.level).lower(),
                    "kind": event.kind,
                    "message": event.message,
                }
                for utc, event in self._events
                if event.level >= logging.INFO
            ],
        }

    def _alarm(self, alarm: Alarm) -> dict[str, Any]:
        mark = self.annunciator.marks.get((alarm.signal, alarm.kind))
        return alarm._asdict() | {"last": mark and mark.last}

    def _gains(self) -> dict[str, Any] | None:
        gains, sets = self.supervisor.gains, self._regulator.sets
        if gains is None or sets.controller is None:
            return None
        if gains is not self._known[0]:
            approval = approval_of(self.loop, sets.controller)._asdict()
            self._known = gains, {"fingerprint": gains_fingerprint(gains), "approval": approval}
        return self._known[1] | {
            "without": gains.without,
            "controlled": gains.measurements,
            "feedforward": sources_fed(gains),
            "detune": sets.factor,
            "least_detune": sets.least_factor,
        }

    def _schedule(self) -> dict[str, Any] | None:
        scheduling, gains = self._regulator.scheduling, self.supervisor.gains
        if scheduling is None or gains is None or gains.scheduled_on is None:
            return None
        fixed = {key: getattr(scheduling.schedule, key) for key in ("on", "unit", "at")}
        return fixed | {"value": scheduling.value, "held": scheduling.held}

    def _links(self) -> list[dict[str, Any]]:
        """A device of the user's own has no tags, and goes by the name "device"."""
        points, readings = self.loop.points, self._regulator.signals.sample.readings
        causes: dict[str, str] = {}
        for name in readings or [signal.name for signal in self.loop.all_signals]:
            device = points[name].device if name in points else "device"
            reading = readings.get(name, _UNREAD)
            lost = reading.quality is Quality.NO_LINK and (reading.cause or "no answer")
            causes[device] = causes.get(device) or lost or ""
        return [{"device": name, "up": not cause, "cause": cause} for name, cause in causes.items()]

    def _signal(self, signal: Signal) -> dict[str, Any]:
        return {
            "name": signal.name,
            "unit": signal.unit,
            "scale": signal.scale,
            "value": self._value(signal.name),
            "quality": self._read(signal.name).quality,
            "status": self._regulator.signals.watches[signal.name].status,
            "age_seconds": self._seconds(self.supervisor.age(signal.name)),
            "alarm_low": signal.alarms and signal.alarms.low,
            "alarm_high": signal.alarms and signal.alarms.high,
        }

    def _measurement(self, index: int, signal: Measurement) -> dict[str, Any]:
        name, has_setpoint, coverage = signal.name, signal.has_setpoint, self._regulator.coverage
        limits = {side: self._goal(f"{name}.{side}") for side in ("low", "high")}
        signals = self._regulator.signals
        running = self.supervisor.mode is Mode.AUTO or self._fixed["shadow"]
        return self._signal(signal) | {
            "setpoint": float(self.supervisor.setpoints[index]) if has_setpoint else None,
            "working_setpoint": float(self._cycle.setpoints[index]) if has_setpoint else None,
            "controlled": name not in (coverage.given_up if has_setpoint else coverage.unprotected),
            "setpoint_range": setpoint_range(signal) if has_setpoint else None,
            "setpoint_limits": signal.setpoint_limits,
            "setpoint_from_plc": signal.setpoint_tag is not None,
            "setpoint_tracks": signal.setpoint_tracking and self.supervisor.engine.tracks_setpoints,
            "result_age_seconds": self._seconds(signals.quality.result_age(signal, signals.time)),
            "limits": {side: limit for side, limit in limits.items() if limit},
            "protected": name not in coverage.unprotected if signal.has_limits else None,
            "limit_in_control": self.supervisor.limits_in_control.get(name) if running else None,
            "shortfall": self._regulator.limiting.costs.get(name) if running else None,
        }

    def _goal(self, name: str) -> dict[str, Any] | None:
        if (goal := self.loop.goals.get(name)) is None:
            return None
        value = self.supervisor.goals[name]
        return {"value": value, "range": goal_range(goal), "from_plc": goal.tag is not None}

    def _actuator(self, signal: Actuator, targets: dict[str, float]) -> dict[str, Any]:
        mode, alone = self.supervisor.mode, self.supervisor.manual_actuator == signal.name
        target = targets.get(signal.name)
        shares = self._shares.get(signal.name) if mode is Mode.AUTO and not alone else None
        return self._signal(signal) | {
            "min": signal.min,
            "max": signal.max,
            "target": self._goal(signal.name + Suffix.TARGET),
            "owner": self.supervisor.owners[signal.name],
            "state": self._regulator.actuators[signal.name].state,
            "following": signal.name not in self._stuck,
            "write_only": signal.write_only,
            "readback": None if signal.shown_by == signal.name else self._value(signal.shown_by),
            "cascade": self._cascade(signal.name),
            "shadow": self._value(signal.name + Suffix.SHADOW),
            "in_manual": mode is Mode.MANUAL or (mode is Mode.AUTO and alone),
            "moving_to": None if target == self._cycle.written.get(signal.name) else target,
            "shares": shares,
        }

    def _cascade(self, name: str) -> dict[str, Any] | None:
        if (slave := self._regulator.actuators[name].slave) is None:
            return None
        working = self._value(name + Suffix.WORKING)
        return {
            "in_cascade": not slave.local,
            "limited": slave.limited,
            "working_setpoint": working,
        }

    def _read(self, name: str) -> Reading:
        return self._cycle.sample.readings.get(name, _UNREAD)

    def _value(self, name: str) -> float | None:
        """No number is shown that cannot be trusted, nor a command that is not being followed."""
        reading = self._read(name)
        overridden = reading.quality is Quality.FORCED and name in self._stuck
        if reading.quality is not Quality.GOOD and not overridden:
            return None
        value = float(reading.value if name in self._stuck else self._cycle.value(name))
        return value if math.isfinite(value) else None

    def _seconds(self, time: float) -> float | None:
        age = time / self.loop.sample_time * self._period
        return round(age, 3) if math.isfinite(age) else None
