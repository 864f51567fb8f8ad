"""What a run hands on in a warm restart, to what may be a later or an earlier release."""

import json
from typing import NamedTuple

from mimoloop.errors import InputError
from mimoloop.runtime.storage.state_file import as_stored
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.contact import Stage
from mimoloop.runtime.supervisor.snapshot import STOP_AND_START, Snapshot, take_up


class Handoff(NamedTuple):
    """It goes from one program to the next as JSON."""

    standing: Snapshot
    seconds_left: float | None = None  # of `--duration`

    @property
    def choices(self) -> object:
        """What `check_handoff` judges, of all that can change from one cycle to the next."""
        return as_stored(self.standing), self.standing.lost, self.standing.also_lost.keys()

    def as_json(self) -> str:
        """An earlier release reads `state`, and `standing` if there was contact."""
        whole, warm = self.standing.model_dump(), self.standing.heartbeat is not None
        keys = {"state": as_stored(self.standing), "standing" if warm else "snapshot": whole}
        return json.dumps(keys | {"seconds_left": self.seconds_left})


def parse_handoff(text: str) -> Handoff:
    """From the JSON of `Handoff.as_json`, in any release."""
    try:
        keys = json.loads(text)
        snapshot = keys["state"] | (keys.get("standing") or keys.get("snapshot") or {})
        return Handoff(Snapshot(**snapshot), keys.get("seconds_left"))
    except (ValueError, KeyError, TypeError):
        problem = "this version cannot take over from the one that runs"
        raise InputError("restart", "", problem, STOP_AND_START) from None


def check_handoff(handoff: Handoff, supervisor: Supervisor) -> None:
    """Refuse files with which this new supervisor could not carry on as the old one does."""
    for error in take_up(supervisor.engine, handoff.standing, restarted=True).not_kept:
        raise error


def what_was_not_kept(handoff: Handoff, supervisor: Supervisor) -> str:
    """How a successor that has had time to take over stands worse than its predecessor did."""
    if supervisor.trip_reason and not handoff.standing.trip:
        return f"it has tripped after {supervisor.trip_reason}"
    if supervisor.engine.contact.stage is not Stage.MADE:
        return f"it is waiting: {supervisor.fault or 'the device has not answered'}"
    if handoff.standing.in_control and not supervisor.permitted:
        cause = "If its watchdog has cleared it, the handover's `timeout` is too short for this PC"
        return f"the PLC no longer gives its permit, and so has the actuators. {cause}"
    return ""
