"""A loop of the PLC's own, whose remote set point is an actuator. It is as quick as its valve."""

import math

from mimoloop.config.tables.cascade import FLAGS, Cascade
from mimoloop.device import Reading
from mimoloop.roles import Suffix


class SimulatedSlave:
    """It is out of cascade while it has a `local` set point. Its flow stays within each `reach`.

    Of several local set points, the last counts.
    """

    def __init__(self, name: str, cascade: Cascade) -> None:
        self._name, self._cascade = name, cascade
        self.local: list[float] = []
        self.reach: list[tuple[float, float]] = []

    def working(self, remote: float) -> float:
        """The set point that it follows."""
        return self.local[-1] if self.local else remote

    def flow(self, remote: float) -> float:
        """What comes of that."""
        value = self.working(remote)
        for lowest, highest in self.reach:
            value = min(max(value, lowest), highest)
        return value

    def operate(self, tag: str, value: float, remote: float) -> None:
        """Take a write to its mode, or in local to its working set point."""
        if tag == self._name + Suffix.IN_CASCADE:
            self.local = [] if self._cascade.is_set("in_cascade", value) else [self.working(remote)]
        elif self.local:
            self.local = [value]

    def readings(self, remote: float) -> dict[str, Reading]:
        """Of its tags."""
        cascade, working = self._cascade, self.working(remote)
        short = working - self.flow(remote)
        truths = dict(zip(FLAGS, (not self.local, short > 0, short < 0), strict=True))
        tags = {flag: tag for flag in FLAGS if (tag := getattr(cascade, flag))}
        values = {"working_setpoint": working} if cascade.working_setpoint else {}
        for flag, tag in tags.items():
            values[flag] = self._code({key: truths[key] for key in tags if tags[key] == tag})
        return {f"{self._name}.{key}": Reading(value) for key, value in values.items()}

    def _code(self, truths: dict[str, bool]) -> float:
        """The value that tells best of these flags, which share a tag. The first counts most."""
        listed = [code for flag in truths for code in self._cascade.codes(flag)]
        codes = [*listed, 0.0, 1.0, math.floor(max(listed, default=0.0)) + 1.0]
        is_set = self._cascade.is_set
        return max(codes, key=lambda code: [is_set(flag, code) == x for flag, x in truths.items()])
