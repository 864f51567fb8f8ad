"""The value that scheduled gains follow."""

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.device import Quality
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.coverage import Coverage
from mimoloop.runtime.supervisor.signals import Signals, Status


class Scheduling:
    """A sensor's trusted value, or the set point of a measurement while that is controlled."""

    def __init__(self, loop: Loop, schedule: Schedule, signals: Signals, alarms: Alarms) -> None:
        self.schedule, self._signals, self._alarms = schedule, signals, alarms
        self._name, names = schedule.signal, [signal.name for signal in loop.measurements]
        self._setpoint = None if schedule.on == self._name else names.index(self._name)
        self.held = False
        self.start_from(schedule.usual)

    def start_from(self, value: float) -> None:
        """Until there is a good one."""
        self.value = self._signals.watches[self._name].trusted = value

    def follow(self, setpoints: Array, coverage: Coverage) -> float:
        """The value, once the set points have moved along their ramps."""
        name, watch = self._name, self._signals.watches[self._name]
        if self._setpoint is None:
            self.held, cause = watch.status is not Status.IN_USE, watch.cause
            self.value = self._signals.value(name)
        else:
            self.held, cause = name in coverage.given_up, f"{name} is not controlled"
            self.value = self.value if self.held else float(setpoints[self._setpoint])
        silent = self._signals.sample.readings[name].quality is Quality.NO_LINK
        if not (self.held and coverage.gains and coverage.gains.scheduled_on):
            self._alarms.switch_off(name, "schedule")
        elif not (silent and watch.status is Status.SUSPECT):
            stay = f"The gains stay as they are for {self.schedule.where(self.value)}"
            self._alarms.switch_on(name, "schedule", f"{cause}. {stay}", "high")
        return self.value
