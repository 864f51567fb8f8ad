"""A loop from Python: numpy arrays, or a python-control system."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimoloop.config.loop import Loop
from mimoloop.config.loop_file import parse_loop
from mimoloop.config.schema import FORMAT
from mimoloop.errors import InputError

_SOURCE = "build_loop"


def build_loop(
    plant: object,
    *,
    sample_time: float | str,
    time_unit: str = "s",
    delay: ArrayLike | None = None,
    measurements: Sequence[str | Mapping[str, object]] | None = None,
    actuators: Sequence[str | Mapping[str, object]] | None = None,
    **keys: object,
) -> Loop:
    """A validated loop around a plant.

    `plant` is a dictionary with the keys of [plant], or a continuous-time `TransferFunction`,
    `StateSpace` or `FrequencyResponseData` of python-control. Those hold no dead time, so `delay`
    gives it: one number, one per actuator or, except in state space, one per element.
    Signals are names or dictionaries, by default y1, y2, … and u1, u2, …. Further keywords are
    keys of a loop file, such as `uncertainty` and `tune`.
    """
    if isinstance(plant, Mapping):
        if delay is not None:
            remedy = "Put it into the plant's dictionary, as delay or input_delay."
            raise InputError(_SOURCE, "delay", "is for python-control systems", remedy)
        table = dict(plant)
    else:
        table = _from_control(plant, 0.0 if delay is None else delay)
    rows, columns = _shape(table)
    data = {
        "format": FORMAT,
        "time_unit": time_unit,
        "sample_time": sample_time,
        "measurements": _signals(measurements, "y", rows),
        "actuators": _signals(actuators, "u", columns),
        "plant": table,
    }
    loop = parse_loop(data | {"name": "loop"} | keys, _SOURCE)
    for signals, key in ((loop.measurements, "output_labels"), (loop.actuators, "input_labels")):
        names, labels = [signal.name for signal in signals], getattr(plant, key, [])
        if any(name in labels and labels.index(name) != n for n, name in enumerate(names)):
            problem = f"lists its signals as {labels}, and the loop as {names}"
            raise InputError(_SOURCE, "plant", problem, "Give the names in the system's order.")
    return loop


def _signals(given: Sequence[object] | None, letter: str, count: int) -> list[object]:
    if isinstance(given, str):
        given = [given]
    names = [f"{letter}{n + 1}" for n in range(count)] if given is None else given
    return [{"name": signal} if isinstance(signal, str) else signal for signal in names]


def _shape(table: Mapping[str, Any]) -> tuple[int, int]:
    """The plant's size. Where the table is malformed any will do, as `parse_loop` says why."""
    try:
        if "b" in table:
            return len(table["c"]), len(table["b"][0])
        if "frequency_response" in table:
            matrix = table["frequency_response"][1][0]
        else:
            matrix = table.get("gain", table.get("elements"))
        return len(matrix), len(matrix[0])
    except (LookupError, TypeError, ValueError):
        return 1, 1


def _from_control(system: Any, delay: ArrayLike) -> dict[str, object]:
    control = sys.modules.get("control")  # whoever holds such a system has imported it
    if control is None or not isinstance(system, control.LTI):
        remedy = "Give a dictionary with the keys of [plant], or a python-control system."
        raise InputError(_SOURCE, "plant", f"cannot be a {type(system).__name__}", remedy)
    if system.isdtime(strict=True):
        remedy = "Give the continuous-time plant; mimoloop samples it."
        raise InputError(_SOURCE, "plant", "is a discrete-time system", remedy)
    shape, in_state_space = (
        (system.noutputs, system.ninputs),
        isinstance(system, control.StateSpace),
    )
    try:
        delays = np.broadcast_to(np.asarray(delay, float), shape[1:] if in_state_space else shape)
    except (TypeError, ValueError):
        remedy = "Give one number, one per actuator or, except in state space, one per element."
        raise InputError(_SOURCE, "delay", "does not fit the plant", remedy) from None

    if in_state_space:
        return {"a": system.A, "b": system.B, "c": system.C, "d": system.D, "input_delay": delays}
    if isinstance(system, control.FrequencyResponseData):
        response = np.moveaxis(system.frdata, 2, 0)
        late = np.exp(-1j * system.omega[:, None, None] * delays)
        return {"frequency_response": (system.omega, response * late)}
    elements = [
        [{"num": num, "den": den, "delay": time} for num, den, time in zip(*row, strict=True)]
        for row in zip(system.num, system.den, delays, strict=True)
    ]
    return {"elements": elements}
