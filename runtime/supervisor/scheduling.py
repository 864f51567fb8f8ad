"""The value that scheduled gains follow. While its signal cannot be trusted, it stays as it was."""

from collections.abc import Collection, Mapping

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.schedule import Schedule
from mimoloop.control.controller import Controller
from mimoloop.device import Quality, Reading
from mimoloop.runtime.supervisor.alarms import Alarms


class Scheduling:
    """Until there is a good one, `value` is the operating point's."""

    def __init__(self, loop: Loop, schedule: Schedule, alarms: Alarms) -> None:
        self.schedule, self._alarms, self._name = schedule, alarms, schedule.signal
        names = [signal.name for signal in loop.measurements]
        self._setpoint = None if schedule.on == self._name else names.index(self._name)
        self.value, self.held = schedule.usual, False

    def update(
        self,
        readings: Mapping[str, Reading],
        distrusted: Collection[str | None],
        gains: Controller | None,
        bad_cycle: bool,
    ) -> None:
        """With each sample. A signal that was lost is `distrusted` until it is taken back."""
        value, quality, cause, _ = readings[self._name]
        if self._setpoint is not None:  # which tells nothing of a measurement that is given up
            self.held = gains is not None and self._name not in gains.measurements
            cause = f"{self._name} is not controlled"
        else:
            self.held = quality is not Quality.GOOD or self._name in distrusted
            self.value = self.value if self.held else value
        if not (self.held and gains and gains.scheduled_on):
            self._alarms.switch_off(self._name, "schedule")
        elif not (bad_cycle and quality is Quality.NO_LINK):  # which says nothing of this signal
            stay = f"The gains stay as they are for {self.schedule.where(self.value)}"
            self._alarms.switch_on(
                self._name, "schedule", f"{cause or 'it was lost'}. {stay}", "high"
            )

    def follow(self, setpoints: Array) -> float:
        """The value, once the set points have moved along their ramps."""
        if self._setpoint is not None and not self.held:
            self.value = float(setpoints[self._setpoint])
        return self.value

    def as_left(self) -> dict[str, float]:
        """For the successor in a restart."""
        return {self.schedule.on: self.value}

    def resume(self, left: Mapping[str, float], rewired: Collection[str]) -> None:
        """From the predecessor's value, if that still means the same."""
        if self._name not in rewired:
            self.value = left.get(self.schedule.on, self.value)
