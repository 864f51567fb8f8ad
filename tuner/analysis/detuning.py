"""The range of `detune` that one stable loop allows."""

from collections.abc import Callable

from mimoloop.control.controller import Controller, scaled_by
from mimoloop.stability.closed_loop import ClosedLoop, is_stable
from mimoloop.stability.detuning import least_factor
from mimoloop.stability.open_loop import OpenLoop

_ON_THE_WAY = 0.5


def least_detune_of(
    closed: ClosedLoop,
    case: OpenLoop,
    gains: Controller,
    close: Callable[[OpenLoop, Controller], ClosedLoop] = ClosedLoop,
) -> float:
    """The loci count an analyser's hold as dead time, so the exact test confirms two factors."""
    if closed.unstable_if_delayed:
        return 1.0
    least, reached = least_factor(closed), 1.0
    if case.holds.max() == 1:
        return least
    for factor in [_ON_THE_WAY] * (least < _ON_THE_WAY) + [least]:
        if not is_stable(case, scaled_by(gains, factor), close):
            break
        reached = factor
    return reached
