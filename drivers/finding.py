"""What `check --connect` learns about one tag, and whether a value looks right."""

import math
from dataclasses import dataclass

from mimoloop.device import Reading
from mimoloop.loop_tables import Actuator, Measurement
from mimoloop.points import Point
from mimoloop.tag_tables import Tag


@dataclass(frozen=True)
class Finding:
    """A tag's value as the device has it and in engineering units, with the likely mistakes.

    `defect` says why the loop could not use the tag although it may read well.
    """

    name: str
    device: str
    tag: str
    raw: float
    reading: Reading
    hints: tuple[str, ...] = ()
    defect: str = ""


def plausible(point: Point[Tag], value: float) -> bool:
    """Whether the loop file makes this value believable. Wrong bytes are mostly tiny or huge."""
    if not math.isfinite(value) or 0 < abs(value) < 1e-20:
        return False
    signal = point.signal
    if isinstance(signal, Measurement) and signal.valid is not None:
        lowest, highest = signal.valid
        size = highest - lowest
    elif isinstance(signal, Actuator) and math.isfinite(
        size := signal.limits[1] - signal.limits[0]
    ):
        lowest, highest = signal.limits[0] - size / 4, signal.limits[1] + size / 4
    elif signal is not None and signal.nominal:
        size = max(abs(signal.nominal), signal.scale)
        lowest, highest = signal.nominal - 20 * size, signal.nominal + 20 * size
    else:
        size = 1.0 if signal is None else signal.scale
        lowest, highest = -1e6 * size, 1e6 * size
    return lowest <= value <= highest and not 0 < abs(value) < 1e-6 * size
