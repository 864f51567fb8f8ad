"""What is on record for a controller's gains, and whether a loop's `require` lets them run.

A record stands in the controller file, with a fingerprint of each thing that it is about. So it
guards against mistakes. It is no signature: whoever can write the file can forge it.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop, digest
from mimoloop.config.loop_part import non_critical_signals
from mimoloop.config.schema import Table
from mimoloop.control.controller import Controller, every_set
from mimoloop.errors import InputError

_SUBJECTS = {
    "gains": "the gains have",
    "model": "the model, [uncertainty] or [simulation] has",
    "actuators": "an actuator's min, max or rate has",
    "scenarios": "the scenarios have",
}


class Approval(NamedTuple):
    """What is known of some gains, on one loop. `reason` says it in full.

    "accepted" gains are verified too. "edited" ones are not those of the record, or it was made
    for another model, or there is none.
    """

    state: Literal["accepted", "verified", "failed", "edited"]
    reason: str


def approval_of(loop: Loop, controller: Controller) -> Approval:
    """From the record in the controller file. Nothing is verified or simulated here."""
    record = controller.verification or {}
    if reason := _unverified(loop, controller):
        return Approval("failed" if record.get("passed") is False else "edited", reason)
    if not isinstance(tried := record.get("acceptance"), Mapping):
        return Approval("verified", "these gains are verified, and no acceptance is on record")
    verdict = "passed" if tried.get("passed") is True else "failed"
    for key, now in subject_of_acceptance(loop, controller).items():
        if tried.get(key) != now:
            since = f"{_SUBJECTS[key]} changed since acceptance {verdict}"
            return Approval("verified", f"these gains are verified, but {since}")
    runs = f"{tried.get('runs')} runs"
    if verdict == "failed":
        return Approval(
            "failed", f"these gains failed acceptance, in {tried.get('failed')} of {runs}"
        )
    return Approval("accepted", f"these gains are verified, and accepted in {runs}")


def require_approval(loop: Loop, controller: Controller) -> None:
    """Refuse gains that are less than the loop file's `require` asks for."""
    if loop.require is not None:
        state, reason = approval_of(loop, controller)
        if state not in ("accepted", loop.require):
            has_runs = "acceptance" in reason or loop.require == "accepted"
            command = f"mimoloop {'accept' if has_runs else 'analyze'} --approve"
            problem = f'{reason}, and {loop.source} has require = "{loop.require}"'
            raise InputError(controller.source, "", problem, f"Tune again, or pass `{command}`.")


def least_detune(loop: Loop, controller: Controller) -> float:
    """The least factor on the feedback's gains for which every set is verified; 1 without any."""
    if _unverified(loop, controller) or "least_detune" not in (controller.verification or {}):
        return 1.0
    factors = ((each.verification or {}).get("least_detune") for each in every_set(controller))
    known = [factor for factor in factors if isinstance(factor, float) and 0 < factor <= 1]
    return max(known, default=1.0)


def subject_of_acceptance(loop: Loop, controller: Controller) -> dict[str, object]:
    """Fingerprints of what a whole acceptance is about. Tags and alarms are no part of that."""

    def of(*parts: object) -> str:
        def keys(table: Table) -> object:
            return table.model_dump(mode="json", exclude_defaults=True, warnings=False)

        return digest(json.dumps(parts, sort_keys=True, default=keys))

    sets = every_set(controller.matched_to(loop))
    plants = loop.model_fingerprint, loop.cases_fingerprint, loop.disturbance_fingerprint
    return {
        "gains": of([(gains_fingerprint(each), each.derivative_on) for each in sets]),
        "model": of(plants, loop.simulation),
        "actuators": of({each.name: (each.min, each.max, each.rate) for each in loop.actuators}),
        "scenarios": {scenario.name: of(scenario) for scenario in loop.scenarios},
    }


def with_acceptance(controller: Controller, record: Mapping[str, object]) -> Controller:
    """Gains that have a record of verification, with that of an acceptance in it."""
    assert controller.verification is not None
    return replace(controller, verification={**controller.verification, "acceptance": record})


def _unverified(loop: Loop, controller: Controller) -> str:
    """More than `unverified_for`, which decides what an old file does when a signal is lost."""
    if reason := controller.unverified_for(loop):
        return reason
    cases = (controller.verification or {}).get("cases_fingerprint")  # which old files lack
    if loop.model_fingerprint is not None and cases not in (None, loop.cases_fingerprint):
        changed = f"[uncertainty] or computing_delay in {loop.source} has changed"
        return f"{changed} since these gains were verified"
    for name in non_critical_signals(loop):
        if (gains := controller.set_without(name)) and (reason := gains.unverified_for(loop)):
            return f"without {name}, {reason}"
    return ""
