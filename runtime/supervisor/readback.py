"""Rule 5: what a read-back says about an actuator, and how far that is believed."""

import math

from mimoloop.config.loop import Loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.time_units import SECONDS

_STILL_SECONDS = 5.0  # off its command and coming no nearer, until an alarm


class ReadbackMonitor:
    """A read-back stops wind-up, but never drives a valve.

    So it is believed only as far as our own commands have gone since the two last agreed. Beyond
    that, a failed transmitter and an override after the tag look the same: both raise the alarm,
    and the valve counts as stuck at the nearest place that it was sent to.
    """

    def __init__(self, loop: Loop, signal: Actuator, alarms: Alarms) -> None:
        self._name, self._alarms, self._limits = signal.name, alarms, signal.limits
        self._tolerance = signal.allowed_shortfall
        self._alarm_delay = max(_STILL_SECONDS / SECONDS[loop.time_unit], 2.5 * loop.sample_time)
        self._believable = (math.inf, -math.inf)
        self._progress: tuple[float, float] | None = None  # where it last came nearer, and when
        self.value = math.nan  # unless the reading is good
        self.agreed_with = math.nan  # our last command, if it was at that when last compared
        self.suspect = False  # whether it was in alarm then
        self.gap = self.shortfall = 0.0  # from the command to the valve; and beyond the tolerance
        self.stuck = False  # whether it is in alarm, and has not gone where it was sent

    def observe(self, reading: Reading, command: float, time: float) -> None:
        """Take a reading. `command` is NaN while the actuator is not ours."""
        self.value = reading.value if reading.quality is Quality.GOOD else math.nan
        self.gap, self.shortfall, off = 0.0, 0.0, self.value - command
        if not math.isnan(command):
            self.agreed_with = command if abs(off) <= self._tolerance else math.nan
        if not abs(off) > self._tolerance:  # or there is nothing to compare
            ends = (command,) if math.isnan(off) else (command, self.value)
            self._believable = min(math.inf, *ends), max(-math.inf, *ends)
            self._progress, self.suspect = None, self.suspect and math.isnan(off)
            self.stuck = False
            self._alarms.switch_off(self._name, "read-back")
            return

        lowest, highest = self._believable
        lowest, highest = self._believable = min(lowest, command), max(highest, command)
        applied = _clip(_clip(self.value, lowest, highest), *self._limits)
        self.gap = gap = applied - _clip(command, *self._limits)
        # Without the tolerance, a position sensor's offset would leave a steady error.
        self.shortfall = math.copysign(max(abs(gap) - self._tolerance, 0.0), gap)

        was, since = self._progress = self._progress or (self.value, time)
        if math.copysign(1.0, off) * (was - self.value) > self._tolerance / 4:
            self._progress = self.value, time
        elif time - since >= self._alarm_delay:
            self.suspect, text = True, f"it stays at {self.value:g}, and is told {command:g}"
            text += ". Check the valve and its transmitter: the integral action is held back"
            self._alarms.switch_on(self._name, "read-back", text)
        self.stuck = self.suspect and abs(gap) > self._tolerance / (2 if self.stuck else 1)


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
