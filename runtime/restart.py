"""What a run hands on in a warm restart, to what may be a later or an earlier release."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pydantic import BaseModel

from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop, digest
from mimoloop.control.controller import Controller, every_set
from mimoloop.errors import InputError
from mimoloop.runtime.storage.state_file import as_stored
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.contact import Stage
from mimoloop.runtime.supervisor.snapshot import STOP_AND_START, Snapshot, take_up

_PLAIN_KEYS = ("name", "time_unit", "sample_time", "max_bad_cycles", "resume_after")
_DIGESTS = ("the gains", "the model")


class Handoff(NamedTuple):
    """`settings` are those of `settings_of`, unless the release that ran did not tell them."""

    standing: Snapshot
    settings: Mapping[str, str] | None = None
    seconds_left: float | None = None  # of `--duration`

    @property
    def choices(self) -> object:
        """What `check_handoff` judges, of all that can change from one cycle to the next."""
        return as_stored(self.standing), self.standing.lost, self.standing.also_lost.keys()

    def as_json(self) -> str:
        """An earlier release reads `state`, and `standing` if there was contact."""
        whole, warm = self.standing.model_dump(), self.standing.heartbeat is not None
        keys = {"state": as_stored(self.standing), "standing" if warm else "snapshot": whole}
        return json.dumps(keys | {"settings": self.settings, "seconds_left": self.seconds_left})


def parse_handoff(text: str) -> Handoff:
    """From the JSON of `Handoff.as_json`, in any release."""
    try:
        keys = json.loads(text)
        snapshot = keys["state"] | (keys.get("standing") or keys.get("snapshot") or {})
        return Handoff(Snapshot(**snapshot), keys.get("settings"), keys.get("seconds_left"))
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


def settings_of(loop: Loop, controller: Controller | None) -> dict[str, str]:
    """All in the two files that a run goes by, key by key. No key holds a secret."""
    tables: dict[str, BaseModel | None] = {"handover": loop.handover, "recording": loop.recording}
    tables |= {f"devices.{name}": device for name, device in loop.devices.items()}
    for group in ("measurements", "actuators", "disturbances"):
        tables |= {f"{group}[{signal.name}]": signal for signal in getattr(loop, group)}
    values = {key: getattr(loop, key) for key in _PLAIN_KEYS}
    for place, table in tables.items():
        given = (
            table.model_dump(mode="json", exclude_defaults=True, warnings=False) if table else {}
        )
        values |= {f"{place}.{key}": value for key, value in given.items()}
    if loop.schedule is not None:
        values |= {"schedule.on": loop.schedule.on, "schedule.at": loop.schedule.at}
    gains = controller and digest(" ".join(map(gains_fingerprint, every_set(controller))))
    values |= dict(zip(_DIGESTS, (gains, loop.model_fingerprint), strict=True))
    return {key: json.dumps(x, ensure_ascii=False) for key, x in values.items() if x is not None}


def changes(before: Mapping[str, str] | None, after: Mapping[str, str]) -> Iterator[str]:
    """Rule 16. What a restart has changed, in words."""
    if before is None:
        yield "the release that ran before does not tell which settings it had"
        return
    if before == after:
        yield "no setting has changed, and neither have the gains"
    for key in dict.fromkeys([*after, *before]):
        old, new = (each.get(key, "not given") for each in (before, after))
        if old != new:
            yield f"changed: {key}" + f", from {old} to {new}" * (key not in _DIGESTS)
