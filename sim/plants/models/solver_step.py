"""The fixed step of an FMU's solver, of which every communication step must be a multiple.

Its description cannot settle this. FMI 2 has only a preferred step, which is the solver's in some
tools and a plot's interval in others, and a fixed step that FMI 3 states may be untrue.
"""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.sim.plants.models.fmu_file import FmuFile
from mimoloop.sim.plants.models.fmu_instance import Instance
from mimoloop.sim.plants.models.model import BreakdownError

_PART = 0.3719  # of a step: no multiple of any step that a solver is likely to have
_USUAL_STEPS = 10  # in one sample


class _Part(Enum):
    """What an FMU does with part of a step."""

    TAKEN = auto()
    REFUSED = auto()
    ROUNDED = auto()  # to no step, or to a whole one
    UNKNOWN = auto()


def solver_step(loop: Loop, file: FmuFile, inputs: Array) -> float | None:
    """In seconds, or None if any step will do. These inputs should set the FMU in motion."""
    period, given = loop.seconds(loop.sample_time), loop.seconds(loop.simulation.max_step or 0)
    fixed = float(file.description.coSimulation.fixedInternalStepSize or 0)
    preferred = float(getattr(file.description.defaultExperiment, "stepSize", 0) or 0)
    if not file.description.coSimulation.canHandleVariableCommunicationStepSize:
        return fixed or min(filter(None, [given, preferred]), default=period / _USUAL_STEPS)
    for step, signs in (
        (fixed, {_Part.REFUSED, _Part.ROUNDED, _Part.UNKNOWN}),
        (preferred, {_Part.REFUSED, _Part.ROUNDED}),
        (given, {_Part.REFUSED}),
    ):
        if step > 0 and _tried(file, inputs, step) in signs:
            return step
    if _tried(file, inputs, period) is _Part.REFUSED:
        problem = f"takes a step of {period:g} s, but refuses one of {_PART * period:g} s"
        remedy = "If its solver has a fixed step, give that as `max_step` in [simulation]."
        raise InputError(file.source, "", problem, remedy)
    return None


def step_warnings(loop: Loop, step: float | None) -> Iterator[str]:
    """Of what the loop file asks, and such a step does not allow."""
    if step is None:
        return
    period, given = loop.seconds(loop.sample_time), loop.seconds(loop.simulation.max_step or 0)
    if abs(period / step - round(period / step)) > 1e-6 * period / step:
        yield (
            f"the sample time is no multiple of the FMU's fixed step of {step:g} s, so a simulated "
            f"sample is up to {step / 2:g} s early or late"
        )
    if 0 < given < step * (1 - 1e-6):
        yield f"`max_step` cannot be kept, since the FMU has a fixed step of {step:g} s"


def _tried(file: FmuFile, inputs: Array, step: float) -> _Part:
    def after(*shares: float) -> Array | None:
        try:
            instance = Instance(file, file.usual, None)
            for share in shares:
                instance.hold(inputs, share * step, step)
            return instance.read([*file.outputs, *file.states])
        except BreakdownError:
            return None

    # The first step is whole, since an output may follow an input at once in it.
    before, whole = after(1), after(1, 1)
    if before is None or whole is None:
        return _Part.UNKNOWN
    if (part := after(1, _PART)) is None:
        return _Part.REFUSED
    if np.array_equal(before, whole):
        return _Part.UNKNOWN
    rounded = np.array_equal(part, before) or np.array_equal(part, whole)
    return _Part.ROUNDED if rounded else _Part.TAKEN
