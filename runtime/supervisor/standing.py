"""How a supervisor stands towards the plant, and how its successor in a restart takes that up."""

import hashlib
import json

from pydantic import BaseModel, ConfigDict, Field

from mimoloop.config.loop import Loop
from mimoloop.config.points import HEARTBEAT, PERMIT
from mimoloop.runtime.supervisor.actuator import Left
from mimoloop.time_units import SECONDS

_CONNECT_SECONDS = 5.0  # at the least, for which a successor's links may still be coming up


class Standing(BaseModel):
    """Beside the operators' choices. Unknown keys are passed over, so that one can also go back."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)

    wiring: dict[str, str] = Field(default_factory=dict)  # to which all the rest refers
    heartbeat: int  # the last that was written
    plc_runs: bool = False
    in_control: bool = False  # whether the actuators were ours, be it for `safe`
    actuators: dict[str, Left] = Field(default_factory=dict)
    ramps: dict[str, float] = Field(default_factory=dict)  # the working set points
    lost: str | None = None
    lost_by: str = ""
    frozen: dict[str, float] = Field(default_factory=dict)
    scheduled_at: dict[str, float] = Field(default_factory=dict)  # by what the gains follow

    def rewired_in(self, loop: Loop) -> set[str]:
        """The tags that are new, gone, somewhere else, or in other units."""
        return {name for name, _ in self.wiring.items() ^ wiring_of(loop).items()}


def wiring_of(loop: Loop) -> dict[str, str]:
    """For each tag, a digest of where it is and what its number means."""
    wiring = {}
    for name, point in loop.points.items():
        settings = loop.devices.get(point.device)
        device = settings and settings.model_dump(include={"url", "unit"})
        tag = point.tag.model_dump(exclude={"device", "bad_values"}, exclude_defaults=True)
        text = json.dumps([device, tag, point.signal and point.signal.unit], sort_keys=True)
        wiring[name] = hashlib.sha256(text.encode()).hexdigest()[:12]
    return wiring


class Succession:
    """From a restart until the first good cycle.

    Rule 6 is for a plant that the PLC has. One that `has_actuators` still is not left to itself:
    bad cycles trip it, and a stop writes `safe`.
    """

    def __init__(self, loop: Loop, in_control: bool, rewired: set[str]) -> None:
        written = {HEARTBEAT, PERMIT, *(signal.name for signal in loop.actuators)}
        self.was_tracking = not in_control
        self.has_actuators = in_control and written.isdisjoint(rewired)
        self._patience = loop.max_bad_cycles
        self._connected_at = max(loop.watchdog_time, _CONNECT_SECONDS / SECONDS[loop.time_unit])

    def gives_up(self, link_failed: bool, time: float) -> bool:
        """Count a bad cycle, and tell whether that is one too many."""
        self._patience -= not link_failed or time > self._connected_at
        return self.has_actuators and self._patience <= 0
