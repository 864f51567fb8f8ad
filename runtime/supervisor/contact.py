"""Whether the plant is this run's: the first contact, the permit, and a second master."""

from collections.abc import Mapping
from enum import Enum, StrEnum, auto

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT, PERMIT, PLC_HEARTBEAT
from mimoloop.device import Reading
from mimoloop.runtime.supervisor.alarms import RUN, Alarms
from mimoloop.runtime.supervisor.events import Fault
from mimoloop.runtime.supervisor.heartbeats import Heartbeats
from mimoloop.runtime.supervisor.permit import Permit, PermitMonitor
from mimoloop.runtime.supervisor.second_master import SecondMaster
from mimoloop.time_units import SECONDS

_CONNECT_SECONDS = 5.0  # at the least, for which the links may still be coming up after a restart
_EXPIRED = "it has not been read for the handover's timeout, so no actuator is written"


class Stage(StrEnum):
    """Rule 6. Until a whole cycle has been good, a fault is waited out and trips nothing."""

    AWAITED = "awaited"  # nothing is written
    FIRST_WRITE = "first write"  # this cycle's readings are good; if a write fails, it is awaited
    MADE = "made"


class Restart(Enum):
    """What a warm restart has left to this run, until its first contact."""

    NONE = auto()
    TRACKING = auto()  # the PLC has the actuators
    REWIRED = auto()  # they were ours, but at other tags
    ACTUATORS = auto()  # they are still ours: bad cycles trip the loop, and a stop writes `safe`


class Contact:
    """It is `held_back` by a second master, or while it watches for one."""

    def __init__(self, loop: Loop, shadow: bool, alarms: Alarms) -> None:
        self._alarms, self._patience = alarms, loop.max_bad_cycles
        self._connected_at = max(loop.watchdog_time, _CONNECT_SECONDS / SECONDS[loop.time_unit])
        self.stage, self.restart, self.held_back = Stage.AWAITED, Restart.NONE, False
        self.permit, self.heartbeats = PermitMonitor(loop, shadow), Heartbeats(loop, shadow)
        self.second_master = SecondMaster(loop) if self.permit.is_read else None

    @property
    def is_ours(self) -> bool:
        """Whether the PLC has left the actuators to this run. A permit that has expired counts."""
        withheld = self.permit.state in (Permit.UNKNOWN, Permit.WITHDRAWN)
        return not withheld and self.stage is not Stage.AWAITED

    def note(self, readings: Mapping[str, Reading], asked_at: float, answered_at: float) -> None:
        """Take the permit and the heartbeat, whatever becomes of the rest of their sample."""
        self.permit.note(readings.get(PERMIT), asked_at)
        if self.second_master is not None:
            self.second_master.note(readings.get(HEARTBEAT), answered_at)

    def check(
        self, readings: Mapping[str, Reading], due: float, received: float, fault: Fault | None
    ) -> Fault | None:
        """What makes this a bad cycle, given what its readings' quality does."""
        self.note(readings, due, received)
        if PLC_HEARTBEAT in readings and (cause := self.heartbeats.plc_fault(readings, due)):
            fault = fault or Fault(cause, cause)
        if (other := self.second_master) is None:
            return fault
        expired = not self.permit.allows(received) and self.permit.state is Permit.EXPIRED
        self._alarms.set(RUN, "permit", _EXPIRED * expired)
        if expired:
            fault = fault or Fault("the permit that was read is too old", "permit")
        if HEARTBEAT in readings or self.held_back or other.holds_back(due):
            cause = other.obstacle(readings.get(HEARTBEAT), due)
            self.held_back = bool(cause)
            self._alarms.set(RUN, "another run", cause * other.present)
            if cause and (other.present or fault is None):
                return Fault(cause, cause)
        return fault

    def signals(self, status: str, healthy: bool, time: float) -> dict[str, float]:
        """The heartbeat and the status."""
        signals = self.heartbeats.signals(status, healthy)
        if healthy and self.second_master is not None:
            self.second_master.note_own(self.heartbeats.count, time)
        return signals

    def gives_up(self, link_failed: bool, time: float) -> bool:
        """Count a bad cycle after a warm restart, and tell whether that is one too many."""
        self._patience -= not link_failed or time > self._connected_at
        return self.restart is Restart.ACTUATORS and self._patience <= 0

    def obstacle(self, time: float) -> str:
        """Why a second master forbids a write, by what has been read so far; empty if none does."""
        other = self.second_master
        return other.cause if other is not None and other.holds_back(time) else ""

    def is_watching(self, time: float) -> bool:
        """Whether it is only making sure that there is no second master."""
        other = self.second_master
        return other is not None and other.holds_back(time) and not other.present
