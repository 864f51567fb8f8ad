"""Tuning: run a method, then verify what it proposes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from mimoloop.config.loop import Loop, has_a_local_plant
from mimoloop.config.loop_part import controlled_part, gains_while_held, loop_at, verified_set
from mimoloop.control.controller import Controller, scaled_by
from mimoloop.errors import DesignError, InputError, suggestion
from mimoloop.parallel import spread
from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.sim.plants.models.loading import model_of
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import open_loops
from mimoloop.tuner.analysis.checks import verify_gains
from mimoloop.tuner.analysis.steady_gain import Conditioning, conditioning
from mimoloop.tuner.analysis.verification import HeldActuator, Verification
from mimoloop.tuner.feedforward.design import (
    design_paths,
    left_out,
    set_with_feedforward,
    wants_feedforward,
)
from mimoloop.tuner.feedforward.study import Study
from mimoloop.tuner.limits.checks import verify_limits
from mimoloop.tuner.limits.design import require_means, warnings_on, with_limits
from mimoloop.tuner.limits.rest import Rest, rest_of
from mimoloop.tuner.linear_plants import model_warnings, with_plants
from mimoloop.tuner.losses import verify_losses, with_sets_for_losses
from mimoloop.tuner.method import Method, Proposal
from mimoloop.tuner.methods import iae, lmi, lq_pid, lqr_pi, ltr_pi, pi_p, spec
from mimoloop.tuner.methods.lmi.problem import pose
from mimoloop.tuner.progress import Progress, counted, is_large, silent
from mimoloop.tuner.result import Design, amended
from mimoloop.tuner.schedule import design_schedule, first_that_passes, with_scheduled_feedforward

METHODS = {m.METHOD.name: m.METHOD for m in (lmi, lq_pid, lqr_pi, ltr_pi, pi_p, iae)}
LIMIT_TOLERANCE = 0.005
STARTS_FOR_SPEC = ("lq-pid", "lqr-pi", "ltr-pi", "lmi", "pi-p")  # the slow ones last

_LIVELY_STARTS = ("lmi", "lq-pid")
_SHARES = (1.0, 0.5, 0.2)  # of a method's gains, until the loop is stable at its limits too


def check(loop: Loop) -> Conditioning | None:
    """Refuse a singular plant, and `lmi` settings that no gains can meet. None without a model.

    A model from a file is loaded, and must fit the loop.
    """
    if (model := model_of(loop) if loop.model_file else None) is not None:
        model.usual_rest()
    if (loop := with_plants(loop)).plant is None:
        return None
    if loop.schedule is not None and loop.schedule.models:
        loop = loop_at(loop)
    require_means(loop)
    steady = conditioning(loop := controlled_part(loop))
    if loop.tune.lmi.model_fields_set:
        pose(loop)
    return steady


def rest(loop: Loop) -> Rest:
    """Where the nominal plant would come to rest, and which limits would hold it there.

    Along a schedule it is the plant at the main point.
    """
    loop = loop_at(with_plants(loop))
    return rest_of(loop, loop.cases()[0])


def verify(loop: Loop, controller: Controller, progress: Progress | None = None) -> Verification:
    """Check the sampled loop, with its exact dead times, on every plant and in each corner.

    A stable loop is also checked with each actuator in turn held, or at a limit. That gives a
    warning and no failure, since a loop may never go there. The gains for the loss of each signal
    with `critical = false` are checked in the same way; and all of it along a schedule. So is the
    loop that each limit on a measurement makes.
    """
    loop, progress = with_plants(loop), progress or silent
    matched, part = controller.matched_to(loop), controlled_part(loop)
    with threadpool_limits(1):
        main = verify_gains(part, controller, progress)
        losses = tuple(verify_losses(part, controller.matched_to(part), progress))
        return _as_run(loop, matched, replace(main, losses=losses), progress)


def _as_run(
    loop: Loop, controller: Controller, verification: Verification, progress: Progress
) -> Verification:
    """That of the feedback: with the loops at the limits, and with what a run will refuse."""

    def as_run(held: HeldActuator) -> HeldActuator:
        gains = (find(loop, controller, held.actuator) for find in (verified_set, gains_while_held))
        if held.unstable_in or any(gains):
            return held
        reason = controller.unverified_for(loop) or "`tune` did not find that to be stable"
        return replace(held, refused=reason)

    limits = verify_limits(loop, controller, progress) if verification.passed else ()
    return replace(verification, held=tuple(map(as_run, verification.held)), limits=limits)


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
    loop, progress, rehearse = with_plants(loop), progress or silent, rehearse or evaluate.rehearse
    for_set_points = partial(_for_set_points, controlled_part(loop), method, progress, rehearse)
    with threadpool_limits(1):  # the matrices are small, and threads double the time
        if not loop.goals:
            return for_set_points(1.0)
        tries: list[Design | DesignError] = []
        for share in _SHARES if (method or loop.tune.method) != spec.NAME else _SHARES[:1]:
            try:
                tries.append(design := with_goals(loop, for_set_points(share), rehearse, progress))
                if not any(each.visited for each in design.verification.limits):
                    return design
            except DesignError as error:
                tries.append(error)
    if isinstance(best := min(tries, key=lambda each: isinstance(each, DesignError)), DesignError):
        raise best
    return best


def _for_set_points(
    loop: Loop, method: str | None, progress: Progress, rehearse: EvaluateFunction, share: float
) -> Design:
    """For a loop without goals, with this share of the method's gains."""
    feedback = partial(_feedback, loop, method, progress, rehearse, share=share)
    if loop.schedule is not None and (method or loop.tune.method) == spec.NAME:
        tries = map(feedback, (STARTS_FOR_SPEC, _LIVELY_STARTS))
        design = first_that_passes(loop, tries, spec.on_the_main_gains(loop), rehearse)
    else:
        design = feedback()
    if warnings := model_warnings(loop):
        design = amended(design, warnings)
    design = with_sets_for_losses(loop, design, partial(_feedback, share=share), progress)
    return with_feedforward(loop, design, rehearse, progress)


def with_goals(
    loop: Loop, design: Design, rehearse: EvaluateFunction, progress: Progress
) -> Design:
    """A design for the controlled part, with the gains for the loop's limits and targets."""
    if not loop.goals:
        return design
    controller = with_limits(loop, design.controller, progress)
    verification = _as_run(loop, controller, design.verification, progress)
    failures = verification.failures
    if controller.method == spec.NAME and not failures:  # which promises every scenario
        failures = [*evaluate.misses(loop, controller, spec.on_the_main_gains(loop), rehearse)]
    if failures:
        raise DesignError("\n  ".join(["the design is refused, at its limits:", *failures[:8]]))
    design = replace(design, controller=controller, verification=verification)
    return amended(design, warnings_on(loop, controller))


def _feedback(
    loop: Loop,
    method: str | None,
    progress: Progress = silent,
    rehearse: EvaluateFunction = evaluate.rehearse,
    starts: Sequence[str] = STARTS_FOR_SPEC,
    share: float = 1.0,
) -> Design:
    if loop.schedule is not None:
        at_a_point = partial(
            _feedback,
            method=method,
            progress=progress,
            rehearse=rehearse,
            starts=starts,
            share=share,
        )
        return design_schedule(loop, loop.schedule, at_a_point, progress)
    own = spec.method(rehearse, partial(_starts_for_spec, loop, starts))
    return design_by(_applicable(loop, method, METHODS | {spec.NAME: own}), loop, progress, share)


def with_feedforward(
    loop: Loop, design: Design, rehearse: EvaluateFunction, progress: Progress
) -> Design:
    """The design with the feedforward that its loop asks for. `spec` has brought its own."""
    if loop.disturbance_fingerprint is not None:
        design = amended(design, (), disturbance_fingerprint=loop.disturbance_fingerprint)
    if not wants_feedforward(loop):
        return design
    if loop.schedule is not None:
        at_a_point = partial(with_feedforward, rehearse=rehearse, progress=progress)
        return with_scheduled_feedforward(loop, loop.schedule, design, at_a_point, rehearse)
    main, study = design.controller, Study(loop, design.controller, rehearse)
    for_a_loss, large = partial(set_with_feedforward, study.loop), is_large(loop)
    with spread(for_a_loss, main.sets, large) as done:
        if main.method == spec.NAME:
            paths, warnings = main.feedforward, list(left_out(study, main.feedforward))
        else:
            paths, warnings = design_paths(study, progress)
        sets = tuple(counted(progress, "feedforward for a lost signal", done, len(main.sets)))
    units = {**main.units, **{signal.name: signal.unit for signal in loop.disturbances}}
    main = replace(main, feedforward=paths, sets=sets, units=units)
    design = replace(design, controller=main)
    if not paths:
        return amended(design, warnings)
    found = study.assess(paths)
    return amended(replace(design, feedforward=found), warnings, feedforward=found.record())


def _starts_for_spec(
    loop: Loop, names: Sequence[str], progress: Progress
) -> Iterator[tuple[str, Controller]]:
    for name in names:
        if METHODS[name].obstacle(loop) is None:
            with suppress(DesignError, InputError):  # the latter, of that method's own settings
                yield name, METHODS[name].propose(loop, progress).controller


def design_by(chosen: Method, loop: Loop, progress: Progress, share: float = 1.0) -> Design:
    """The verified design of a method that applies, with a `share` of its gains."""
    proposal = chosen.propose(loop, progress)
    if share < 1:
        warning = f"the gains are {share:.0%} of {chosen.name}'s, to be stable at the limits too"
        proposal = Proposal(scaled_by(proposal.controller, share), {}, {}, (warning,))
    continuous = loop.tune.continuous and not chosen.always_sampled

    steady = loop.require_plant().steady_gain if has_a_local_plant(loop) else None
    controller = replace(proposal.controller, method=chosen.name, steady_gain=steady)
    verification = verify_gains(loop, controller, progress)
    if not verification.passed:
        remedy = chosen.caution
        if continuous:
            remedy += ", or drop `continuous = true` to design for the sampled loop"
        lines = [*verification.failures, *proposal.warnings, f"{remedy}."]
        raise DesignError("\n  ".join(["the design is refused:", *lines]))

    record = _record(verification, proposal) | {"cases_fingerprint": loop.cases_fingerprint}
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


def _applicable(loop: Loop, method: str | None, methods: dict[str, Method]) -> Method:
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
