"""Tuning: run a method, then verify what it proposes."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError, InputError, suggestion
from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.limit import Limit
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.steady_gain import Conditioning, conditioning
from mimoloop.tuner.analysis.verification import Verification, verify_gains, with_losses
from mimoloop.tuner.feedforward.design import (
    design_paths,
    left_out,
    set_with_feedforward,
    wants_feedforward,
)
from mimoloop.tuner.feedforward.study import Assessment, Study
from mimoloop.tuner.losses import priorities_not_kept, sets_for_losses
from mimoloop.tuner.method import Figure, Method, Progress, Proposal
from mimoloop.tuner.methods import iae, lmi, lq_pid, lqr_pi, ltr_pi, pi_p, spec
from mimoloop.tuner.methods.lmi.problem import pose

METHODS = {m.METHOD.name: m.METHOD for m in (lmi, lq_pid, lqr_pi, ltr_pi, pi_p, iae)}
LIMIT_TOLERANCE = 0.005
STARTS_FOR_SPEC = ("lq-pid", "lqr-pi", "ltr-pi", "lmi", "pi-p")  # the slow ones last


@dataclass(frozen=True)
class Design:
    """A controller that has passed verification, and what its method has to say.

    `limits` are those that the method kept on S, T, Q or R. `reached` is the largest share of each
    that any case uses, in the problem that was solved: the sampled one, unless `continuous`.
    `feedforward` tells what that gains, if the controller has any.
    """

    controller: Controller
    verification: Verification
    limits: Mapping[str, Limit]
    reached: Mapping[str, float]
    figures: Mapping[str, Figure]
    warnings: tuple[str, ...]  # the method's own; `verification` has more
    continuous: bool = False
    feedforward: Assessment | None = None


def check(loop: Loop) -> Conditioning | None:
    """Refuse a singular plant, and `lmi` settings that no gains can meet. None without a model."""
    if loop.plant is None:
        return None
    steady = conditioning(loop)
    if loop.tune.lmi.model_fields_set:
        pose(loop)
    return steady


def tune(
    loop: Loop,
    method: str | None = None,
    progress: Progress | None = None,
    *,
    rehearse: EvaluateFunction | None = None,
) -> Design:
    """Design a controller by `method`, or by the loop's own, and verify it.

    Raises `InputError` if the method does not apply, and `DesignError` if its result fails.
    `spec` and the feedforward play scenarios with `rehearse`, by default `mimoloop.sim.rehearse`.
    """
    methods = METHODS | {spec.NAME: spec.method(rehearse, partial(_starts_for_spec, loop))}
    design = design_by(_applicable(loop, method, methods), loop, progress)

    def tune_part(part: Loop, name: str) -> Controller:
        return design_by(_applicable(part, name, methods), part, progress).controller

    tell = progress or (lambda _: None)
    if sets := sets_for_losses(loop, design.controller, design.verification, tune_part, tell):
        controller = replace(design.controller, sets=sets)
        verification = with_losses(design.verification, loop, controller)
        design = replace(design, controller=controller, verification=verification)
        design = _amended(design, priorities_not_kept(loop, sets))
    return with_feedforward(loop, design, rehearse or evaluate.rehearse, tell)


def with_feedforward(
    loop: Loop, design: Design, rehearse: EvaluateFunction, progress: Progress
) -> Design:
    """The design with the feedforward that its loop asks for. `spec` has brought its own."""
    if loop.disturbance_fingerprint is not None:
        design = _amended(design, (), disturbance_fingerprint=loop.disturbance_fingerprint)
    if not wants_feedforward(loop):
        return design
    main, study = design.controller, Study(loop, design.controller, rehearse)
    if main.method == spec.NAME:
        paths, warnings = main.feedforward, list(left_out(study, main.feedforward))
    else:
        paths, warnings = design_paths(study, progress)
    sets = (set_with_feedforward(study.loop, each, progress) for each in main.sets)
    units = {**main.units, **{signal.name: signal.unit for signal in loop.disturbances}}
    main = replace(main, feedforward=paths, sets=tuple(sets), units=units)
    design = replace(design, controller=main)
    if not paths:
        return _amended(design, warnings)
    found = study.assess(paths)
    return _amended(replace(design, feedforward=found), warnings, feedforward=found.record())


def _amended(design: Design, warnings: Iterable[str], **entries: object) -> Design:
    """With more warnings, and more in the controller file's record."""
    own = (*design.warnings, *warnings)
    entries["warnings"] = [*own, *design.verification.warnings]
    record = {**(design.controller.verification or {}), **entries}
    return replace(design, warnings=own, controller=replace(design.controller, verification=record))


def _starts_for_spec(loop: Loop, progress: Progress) -> Iterator[tuple[str, Controller]]:
    for name in STARTS_FOR_SPEC:
        if METHODS[name].obstacle(loop) is None:
            with suppress(DesignError, InputError):  # the latter, of that method's own settings
                yield name, METHODS[name].propose(loop, progress).controller


def design_by(chosen: Method, loop: Loop, progress: Progress | None) -> Design:
    """The verified design of a method that applies."""
    with threadpool_limits(1):  # the matrices are small, and threads double the time
        proposal = chosen.propose(loop, progress or (lambda _: None))
    continuous = loop.tune.continuous and not chosen.always_sampled

    controller = replace(proposal.controller, method=chosen.name)
    verification = verify_gains(loop, controller)
    if not verification.passed:
        remedy = chosen.caution
        if continuous:
            remedy += ", or drop `continuous = true` to design for the sampled loop"
        lines = [*verification.failures, *proposal.warnings, f"{remedy}."]
        raise DesignError("\n  ".join(["the design is refused:", *lines]))

    record = _record(verification, proposal)
    controller = replace(controller, model_fingerprint=loop.model_fingerprint, verification=record)
    return Design(
        controller,
        verification,
        proposal.limits,
        _reached(loop, proposal, continuous),
        proposal.figures,
        proposal.warnings,
        continuous,
    )


def _applicable(loop: Loop, method: str | None, methods: Mapping[str, Method]) -> Method:
    name = method or loop.tune.method
    if name not in methods:
        remedy = suggestion(name, methods)
        raise InputError("tune", "method", f"{name!r:.40} is not known", remedy)
    conditioning(loop)  # no method can help a singular plant
    if (obstacle := methods[name].obstacle(loop)) is not None:
        others = [other for other in methods if methods[other].obstacle(loop) is None]
        remedy = (
            f"Use --method {' or '.join(others)}." if others else "Split it into smaller loops."
        )
        raise InputError(
            loop.source,
            "scenarios" if methods[name].lacks_scenarios(loop) else "plant",
            f"{name} {obstacle}",
            remedy,
        )
    return methods[name]


def _reached(loop: Loop, proposal: Proposal, continuous: bool) -> dict[str, float]:
    """A method is not believed about its limits."""
    reached = dict.fromkeys(proposal.limits, 0.0)
    for case in (proposal.cases or open_loops(loop, continuous)) if reached else ():
        closed = ClosedLoop(case, proposal.controller)
        for name, limit in proposal.limits.items():
            share = closed.peaks(name, limit)[0].value
            if share > 1 + LIMIT_TOLERANCE:
                raise DesignError(
                    f"the design is refused: in the case '{case.name}', {name} peaks at "
                    f"{share:.3g} times its limit of {limit}. Raise that limit."
                )
            reached[name] = max(reached[name], share)
    return reached


def _record(verification: Verification, proposal: Proposal) -> dict[str, object]:
    return verification.record() | {
        "limits": {name: limit.setting for name, limit in proposal.limits.items()},
        "figures": {key: np.array(each.value).tolist() for key, each in proposal.figures.items()},
        "warnings": [*proposal.warnings, *verification.warnings],
    }
