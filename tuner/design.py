"""Tuning: run a method, then verify what it proposes."""

from dataclasses import dataclass, replace

from mimoloop.controller import Controller
from mimoloop.errors import DesignError, InputError
from mimoloop.loop import Loop
from mimoloop.tuner import lmi
from mimoloop.tuner.closed_loop import ClosedLoop, OpenLoop
from mimoloop.tuner.method import Method, Progress
from mimoloop.tuner.verification import Verification, verify

METHODS: dict[str, Method] = {"lmi": lmi.propose}
LIMIT_TOLERANCE = 0.005


@dataclass(frozen=True)
class Design:
    """A controller that has passed verification.

    `peaks` are those of S, T and Q in the problem that the method solved, which is the sampled
    nominal loop unless `continuous` is set. `limits` are the bounds that they were held to.
    """

    controller: Controller
    verification: Verification
    limits: dict[str, float]
    peaks: dict[str, float]
    iterations: int


def tune(loop: Loop, method: str | None = None, progress: Progress | None = None) -> Design:
    """Design a controller by `method`, or by the loop's own, and verify it.

    Raises `InputError` if the method does not apply, and `DesignError` if its result fails.
    """
    name = method or loop.tune.method
    if name not in METHODS:
        source, key = ("--method", "") if method else (loop.source, "tune.method")
        problem = f"this version has no method {name!r}"
        raise InputError(source, key, problem, f"Use --method {' or '.join(METHODS)}.")
    proposal = METHODS[name](loop, progress or (lambda _: None))

    verification = verify(loop, proposal.controller)
    if not verification.passed:
        remedy = "Tighten the limits (s_max, q_max) for a more cautious design"
        if loop.tune.continuous:
            remedy += ", or drop `continuous = true` to design for the sampled loop"
        raise DesignError(
            "\n  ".join(["the design is refused:", *verification.failures, f"{remedy}."])
        )

    problem_solved = OpenLoop(loop, loop.require_plant(), loop.tune.continuous)
    found = ClosedLoop(problem_solved, proposal.controller).peaks
    peaks = {key: found[key][0].value for key in proposal.limits}
    for key, limit in proposal.limits.items():
        if peaks[key] > limit * (1 + LIMIT_TOLERANCE):
            raise DesignError(
                f"the design is refused: {key} peaks at {peaks[key]:.4g}, over its limit of "
                f"{limit:.4g}. Try other limits, or another filter_time."
            )

    controller = replace(
        proposal.controller,
        method=name,
        model_fingerprint=loop.model_fingerprint,
        verification=verification.as_dict() | {"limits": dict(proposal.limits)},
    )
    return Design(controller, verification, dict(proposal.limits), peaks, proposal.iterations)
