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
    "signals": "a signal's min, max, rate, scale or priority has",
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
    verified = "these gains are verified"
    if "cases_fingerprint" not in record:
        verified += " by a record that does not say for which [uncertainty]"
    if not isinstance(tried := record.get("acceptance"), Mapping):
        return Approval("verified", f"{verified}, and no acceptance is on record")
    subject, runs = subject_of_acceptance(loop, controller), f"{tried.get('runs')} runs"
    changed = [key for key in subject if tried.get(key) != subject[key]]
    if tried.get("passed") is not True and "gains" not in changed:  # until they pass one
        failed = f"in {tried.get('failed')} of {runs}"
        return Approval("failed", f"these gains failed acceptance, {failed}")
    if changed:
        since = f"{_SUBJECTS[changed[0]]} changed since their acceptance was run"
        return Approval("verified", f"{verified}, but {since}")
    return Approval("accepted", f"{verified}, and accepted in {runs}")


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
        "signals": of(
            {each.name: (each.min, each.max, each.rate, each.scale) for each in loop.actuators},
            {each.name: (each.scale, each.priority) for each in loop.measurements},
        ),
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
    record = controller.verification or {}
    if "cases_fingerprint" in record:
        same = record["cases_fingerprint"] == loop.cases_fingerprint
    else:  # an earlier release has only counted them
        same = loop.schedule is not None or record.get("cases") in (None, len(loop.cases()))
    if loop.model_fingerprint is not None and not same:
        keys = "[uncertainty], computing_delay" + ", a scale or a priority" * bool(loop.goals)
        return f"in {loop.source}, one of these has changed since the gains were verified: {keys}"
    for name in non_critical_signals(loop):
        if (gains := controller.set_without(name)) and (reason := gains.unverified_for(loop)):
            return f"without {name}, {reason}"
    return ""
