"""What a PLC does for the loop beside its I/O: its own tags, and the watchdog. It has no clock."""

import logging
from collections.abc import Mapping

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT, PERMIT, STATUS
from mimoloop.device import Reading
from mimoloop.roles import Suffix
from mimoloop.sim.plants.device import SimulatedPlant
from mimoloop.sim.plants.watchdog import Watchdog

_log = logging.getLogger(__name__)


class Logic:
    """Times are in any one unit, which is that of `timeout`."""

    def __init__(self, loop: Loop, plant: SimulatedPlant, timeout: float) -> None:
        self.plant, self.watchdog = plant, Watchdog(timeout)
        self._actuators = {signal.name: signal for signal in loop.actuators}
        self._of_slaves = {
            n + end for n in plant.slaves for end in (Suffix.IN_CASCADE, Suffix.WORKING)
        }
        self._memory = {m.name + Suffix.SETPOINT: m.initial_setpoint for m in loop.measurements}
        self._memory |= {name: goal.value for name, goal in loop.goals.items()} | {STATUS: 0.0}
        self.has_taken_over = False  # ever

    def tags(self) -> dict[str, Reading]:
        """Those that are not the plant's."""
        own = {HEARTBEAT: self.watchdog.heartbeat, PERMIT: self.watchdog.permit}
        return {name: Reading(float(value)) for name, value in (self._memory | own).items()}

    def write(self, values: Mapping[str, float], now: float) -> None:
        """Once the watchdog has taken the actuators, it overrides what is written to them."""
        for name, value in values.items():
            if name == HEARTBEAT:
                self.watchdog.heartbeat = value
            elif name == PERMIT:
                self.watchdog.permit = bool(value)
                _log.info("the permit is %s", "set" if value else "cleared")
            elif name in self._of_slaves:
                self.plant.operate(name, value)
            elif name not in self._actuators:
                self._memory[name] = value
        self.scan(now)
        if not self.watchdog.timed_out:
            self.plant.command({n: value for n, value in values.items() if n in self._actuators})

    def scan(self, now: float) -> bool:
        """One cycle of the watchdog. Tells whether it has just taken the actuators."""
        timed_out = self.watchdog.timed_out
        self.watchdog.scan(now)
        if takes_over := self.watchdog.timed_out and not timed_out:
            actuators, self.has_taken_over = self._actuators.values(), True
            self.plant.command({a.name: a.safe for a in actuators if isinstance(a.safe, float)})
        return takes_over
