"""Rule 18: what the PLC's own loop says of itself, where an actuator is that loop's set point."""

import math
from collections.abc import Mapping

from mimoloop.config.tables.cascade import FLAGS, Cascade
from mimoloop.device import NOT_READ, Quality, Reading
from mimoloop.roles import Suffix

OUT_OF_CASCADE = "its slave is out of cascade"


class Slave:
    """`flags` are those that have just been read, by their keys.

    It counts as `local` until its mode has been read, and then the last answer stands.
    """

    def __init__(self, name: str, cascade: Cascade) -> None:
        self._cascade = cascade
        self._tags = {flag: f"{name}.{flag}" for flag in FLAGS if getattr(cascade, flag)}
        self._working = name + Suffix.WORKING if cascade.working_setpoint else ""
        self.flags: dict[str, bool] = {}
        self.local = cascade.in_cascade is not None
        self.working = math.nan  # its set point, while that can be read
        self._in_a_row = 0  # samples that have said that it is out of cascade

    def read_flags(self, readings: Mapping[str, Reading]) -> None:
        """From a sample as its device gave it."""
        self.flags = {}
        for flag, name in self._tags.items():
            value, quality, _, _ = readings.get(name, NOT_READ)
            if quality is Quality.GOOD and math.isfinite(value):
                self.flags[flag] = self._cascade.is_set(flag, value)
        self.local = not self.flags.get("in_cascade", not self.local)
        self._in_a_row = (self._in_a_row + 1) * (self.flags.get("in_cascade") is False)

    def read_working(self, readings: Mapping[str, Reading]) -> None:
        """From a sample with every quality set."""
        value, quality, _, _ = readings[self._working] if self._working else NOT_READ
        self.working = value if quality is Quality.GOOD else math.nan

    @property
    def to_follow(self) -> float:
        """Its working set point, once it is sure to be ignoring ours; or else NaN.

        Were it in cascade after all, following would move the plant.
        """
        return self.working if self._in_a_row > 1 else math.nan

    @property
    def limited(self) -> list[str]:
        """The ways in which its set point would move to no effect: "high", "low", or both."""
        return [side for side in ("high", "low") if self.flags.get(f"limited_{side}")]
