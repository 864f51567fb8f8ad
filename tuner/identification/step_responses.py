"""A plant from a simulated model's step responses, which have no noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.errors import DesignError, InputError
from mimoloop.model.plant import Element, Plant
from mimoloop.tuner.identification.model import identify
from mimoloop.tuner.identification.record import Record

_AT_REST = 10  # samples before the step
_SILENT = 1e-5  # of a response
_NEGLIGIBLE = 1e-4  # of the largest response of the same measurement, between the scaled signals


def fit_step_responses(
    loop: Loop, inputs: Sequence[str], responses: list[Array]
) -> tuple[Plant, float]:
    """One element at a time; and the worst fit among them. A response begins one sample late."""
    scales = {signal.name: signal.scale for signal in loop.all_signals}
    rows, fits = [], [100.0]
    for row, signal in enumerate(loop.measurements):
        curves = dict(zip(inputs, (each[:, row] for each in responses), strict=True))
        sizes = {name: scales.get(name, 1.0) * np.abs(each).max() for name, each in curves.items()}
        least = _NEGLIGIBLE * max(sizes[each.name] for each in loop.actuators)
        found = [
            _element(loop, name, signal.name, each) if sizes[name] > least else None
            for name, each in curves.items()
        ]
        rows.append([each[0] if each else Element([0.0], [1.0]) for each in found])
        fits += [each[1] for each in found if each]
    return Plant.from_elements(rows), min(fits)


def _element(loop: Loop, cause: str, output: str, response: Array) -> tuple[Element, float]:
    """A dead time is taken off first, since the fit expects one that is short beside the record."""
    silent = max(int(np.argmax(np.abs(response) > _SILENT * np.abs(response).max())) - 2, 0)
    values = np.append(np.zeros(_AT_REST + 1), response[silent:])
    samples = np.arange(len(values)) - _AT_REST
    record = Record(
        time=loop.sample_time * samples,
        inputs={cause: 1.0 * (samples >= 0)},
        outputs={output: values},
        time_unit=loop.time_unit,
        source=loop.source,
    )
    try:
        fitted = identify(record).outputs[output]
    except (DesignError, InputError):
        problem = f"no linear model fits the response of {output} to a small step in {cause}"
        raise InputError(
            loop.source, "simulation.model", problem, "Give the plant yourself."
        ) from None
    element = fitted.elements[cause].transfer_function
    return replace(element, delay=element.delay + silent * loop.sample_time), fitted.fit
