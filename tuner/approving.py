"""Putting the verdicts on any gains on record, so that a loop's `require` can go by them."""

from collections.abc import Mapping
from dataclasses import replace

from mimoloop.config.approval import subject_of_acceptance, with_acceptance
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.errors import InputError
from mimoloop.sim.acceptance.results import Acceptance
from mimoloop.tuner.design import verify
from mimoloop.tuner.progress import Progress

_LASTING = ("acceptance", "disturbance_fingerprint")  # which say themselves what they are about


def approve(
    loop: Loop,
    controller: Controller,
    acceptance: Acceptance | None = None,
    progress: Progress | None = None,
) -> Controller:
    """Verify the gains, and give them back with the verdict on record, whether good or bad.

    An `acceptance` is recorded too. It must be of these gains on this loop, with every scenario in
    every case, and have passed or failed. `approval_of` tells what the record amounts to.
    """
    tried = None if acceptance is None else acceptance.record
    if acceptance is not None:
        subject = subject_of_acceptance(loop, controller)
        if tried is None or any(tried[key] != subject[key] for key in subject):
            problem = "is no verdict on these gains, in every scenario and case of this loop"
            raise InputError("acceptance", "", problem, "Give the result of a whole `accept`.")
    verification = verify(loop, controller, progress)
    records: dict[str | None, Mapping[str, object]] = {}
    if verification.passed:  # the loops at the limits are checked with every set
        records = {each.without: {"passed": True} for each in verification.limits}
        records |= {each.signal: each.rest.record() for each in verification.losses if each.rest}

    def stamped(gains: Controller, record: Mapping[str, object]) -> Controller:
        old = gains.verification or {}
        kept = {key: old[key] for key in old if key in _LASTING or not gains.unverified_for(loop)}
        return replace(
            gains, model_fingerprint=loop.model_fingerprint, verification=kept | {**record}
        )

    sets = tuple(
        stamped(each, records[each.without]) if each.without and each.without in records else each
        for each in controller.sets
    )
    own = {"cases_fingerprint": loop.cases_fingerprint, "warnings": verification.warnings}
    approved = replace(stamped(controller, verification.record() | own), sets=sets)
    return approved if tried is None else with_acceptance(approved, tried)
