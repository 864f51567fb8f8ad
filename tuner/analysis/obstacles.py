"""What in a plant itself keeps every controller from being robust."""

import numpy as np

from mimoloop.config.loop import AnyPlant, Loop
from mimoloop.model.plant import growth_rate


def why_hard(loop: Loop) -> str:
    """A clause that names the cause; empty for a plant on which a slow controller is robust."""
    plant, unit = loop.scaled(loop.require_plant()), loop.time_unit
    if not plant.unstable_poles:
        return ""
    if (growth := growth_rate(plant.poles)) <= 0:
        return "the plant does not settle by itself, so a slower controller is not a safer one"
    blocks = loop.require_equations(plant).blocks
    late = min(block.delay.min() for block in blocks if np.any(block.poles.real == growth))
    late += loop.computing_delay + loop.sample_time / 2
    text = (
        f"the plant is unstable, and doubles an error in {np.log(2) / growth:.3g} {unit}, while a "
        f"move takes at least {late:.3g} {unit} to act (dead time and sampling)"
    )
    if (zero := _zero_near(plant, growth)) is not None:
        text += f" and a zero at +{zero:.2g}/{unit} first sends it the wrong way"
    return text


def _zero_near(plant: AnyPlant, pole: float) -> float | None:
    """A real zero within a factor of twenty of this unstable pole: where det P changes its sign."""
    if plant.shape[0] != plant.shape[1]:
        return None
    s = pole * np.geomspace(1 / 20, 20, 400)
    signs = np.sign(np.linalg.det(plant.response(s + 0j).real))
    past_a_pole = np.diff((s[:, None] > plant.poles.real).sum(axis=1)) > 0
    zeros = s[1:][(signs[1:] * signs[:-1] < 0) & ~past_a_pole]
    return float(zeros[0]) if len(zeros) else None
