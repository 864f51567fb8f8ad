"""What `tune` gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from mimoloop.control.controller import Controller
from mimoloop.stability.limit import Limit
from mimoloop.tuner.analysis.verification import Verification
from mimoloop.tuner.feedforward.study import Assessment
from mimoloop.tuner.method import Figure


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


def amended(design: Design, warnings: Iterable[str], **entries: object) -> Design:
    """With more warnings, and more in the controller file's record."""
    own = (*design.warnings, *warnings)
    entries["warnings"] = [*own, *design.verification.warnings]
    entries["least_detune"] = design.verification.least_detune
    record = {**(design.controller.verification or {}), **entries}
    return replace(design, warnings=own, controller=replace(design.controller, verification=record))
