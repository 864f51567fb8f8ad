"""The linear plants that a design works on, where the loop file has only a nonlinear model."""

from collections.abc import Sequence

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import controlled_part, loop_at
from mimoloop.control.controller import Controller
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.models.linearising import with_local_models


def with_plants(loop: Loop) -> Loop:
    """The loop with all that a design needs from its nonlinear model, if it has one."""
    return with_local_models(loop, fit=_fit)


def _fit(loop: Loop, inputs: Sequence[str], responses: list[Array]) -> tuple[Plant, float]:
    from mimoloop.tuner.identification.step_responses import fit_step_responses  # slow to import

    return fit_step_responses(loop, inputs, responses)


def model_warnings(loop: Loop) -> list[str]:
    """Of a loop `with_plants`."""
    models = [loop.local_model, *(loop.schedule.models.values() if loop.schedule else ())]
    return list(dict.fromkeys(text for each in models if each for text in each.warnings))


def at_the_main_point(loop: Loop, controller: Controller) -> tuple[Loop, Controller]:
    """The controlled part, as a linear loop with fixed gains in its order of signals."""
    loop = controlled_part(with_plants(loop))
    gains = controller.matched_to(loop).gains_at(loop.schedule.main if loop.schedule else 0.0)
    return loop_at(loop), gains
