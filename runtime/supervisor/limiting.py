"""Which limits on measurements are in control, what that costs, and which cannot be held."""

import math
from collections.abc import Mapping

from mimoloop.config.goals import AT_LIMIT
from mimoloop.config.loop import Loop
from mimoloop.control import law
from mimoloop.roles import Suffix
from mimoloop.runtime.supervisor.alarms import Alarms
from mimoloop.runtime.supervisor.coverage import Coverage
from mimoloop.runtime.supervisor.signals import Signals
from mimoloop.runtime.supervisor.slides import a_while

_SIDES = {-1: "low", 1: "high"}


class LimitWatch:
    """`flags` are for the recording: −1 or +1 while a low or a high limit is in control, else 0."""

    def __init__(self, loop: Loop, alarms: Alarms) -> None:
        self._signals, self._alarms, self._while = loop.measurements, alarms, a_while(loop)
        self._limited = [signal for signal in loop.measurements if signal.has_limits]
        self._state: law.State | None = None
        self._unmet_since: dict[str, float] = {}
        self._pressed: dict[str, tuple[str, float]] = {}  # on which side, and when last
        self.in_control: dict[str, str] = {}  # within the last while, since noise makes it flicker
        self.flags: dict[str, float] = {}

    def observe(
        self, state: law.State | None, coverage: Coverage, goals: Mapping[str, float], read: Signals
    ) -> None:
        """After each cycle's step, if the law is running."""
        self._state, rows = state, dict[str, tuple[int, float]]()
        if state and state.limiting and coverage.gains:
            each = zip(
                coverage.gains.limits, state.limiting.sides, state.limiting.unmet, strict=True
            )
            rows = {own.measurement: (side, unmet / own.gain) for own, side, unmet in each}
        self._pressed |= {
            name: (_SIDES[side], read.time) for name, (side, _) in rows.items() if side
        }
        self.in_control = {
            name: side
            for name, (side, time) in self._pressed.items()
            if name in rows and read.time < time + self._while
        }
        for signal in self._limited:
            name, slack = signal.name, AT_LIMIT * signal.scale
            side, unmet = rows.get(name, (0, 0.0))
            self.flags[name + Suffix.LIMITING] = side
            limit = goals.get(f"{name}.{_SIDES.get(side)}", math.nan)
            if not (unmet > slack and side * (read.value(name) - limit) > slack):
                self._unmet_since.pop(name, None)
                if not unmet > slack / 2:
                    self._alarms.switch_off(name, "limit not held")
            elif read.time > self._unmet_since.setdefault(name, read.time) + self._while:
                text = f"it is beyond {limit:g}, and the actuators or other limits allow no more"
                self._alarms.switch_on(name, "limit not held", text, "high")

    @property
    def costs(self) -> dict[str, float]:
        """By how much the limits in control keep each measurement below its set point."""
        if self._state is None or not self.in_control:
            return {}
        each = zip(self._signals, law.shortfalls(self._state).tolist(), strict=True)
        shares = [(signal, weighted / signal.priority) for signal, weighted in each]
        return {s.name: share * s.scale for s, share in shares if abs(share) > AT_LIMIT}
