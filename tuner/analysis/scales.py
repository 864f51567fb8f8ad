"""A scale for each signal that the loop file gives none, whatever its unit."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.signals import Signal, by_signal
from mimoloop.control.controller import Controller
from mimoloop.tuner.analysis.steady_gain import integrates

SignalT = TypeVar("SignalT", bound=Signal)

_SHARE_OF_RANGE = 0.1
_NOISE = 0.01  # of its scale, for the noisiest measurement, if nothing else gives a size
_PASSES = 50


def with_scales(loop: Loop) -> Loop:
    """The loop with a `scale` on every signal: its own, a tenth of its range, or the model's.

    From the model, a measurement's is what one scale of the actuators does to it, and an
    actuator's is what moves the measurements by one scale; both as a root sum of squares.
    """
    if all("scale" in signal.model_fields_set for signal in loop.signals):
        return loop
    count = len(loop.measurements)
    known = np.array([*map(_known, loop.measurements), *map(_known, loop.actuators)])
    scales = _balanced(_strengths(loop), known)
    if np.isnan(known).all():  # then only the ratios are set so far
        noise = np.max(by_signal(loop.simulation.noise, loop.measurements) / scales[:count])
        scales *= noise / _NOISE or 1 / scales[:count].max()
    return replace(
        loop,
        measurements=tuple(map(_scaled, loop.measurements, scales[:count])),
        actuators=tuple(map(_scaled, loop.actuators, scales[count:])),
    )


def as_tuned(loop: Loop, controller: Controller) -> Loop:
    """The loop in the scales that these gains were tuned in. Only `iae` finds missing ones."""
    return with_scales(loop) if controller.method == "iae" else loop


def _scaled(signal: SignalT, scale: float) -> SignalT:
    return signal.model_copy(update={"scale": float(scale)})


def _known(signal: Measurement | Actuator) -> float:
    if "scale" in signal.model_fields_set:
        return signal.scale
    if isinstance(signal, Actuator):
        return signal.typical_move if signal.span else np.nan
    return _SHARE_OF_RANGE * float(np.ptp(signal.setpoint_limits or signal.valid or np.nan))


def _strengths(loop: Loop) -> Array:
    """The size of each steady gain. A measurement that integrates has none, and is taken at speed.

    That speed is a quarter of the frequency at which its quickest path lags by a further 45°.
    """
    plant, h = loop.require_plant(), loop.sample_time
    frequencies = np.geomspace(1e-4 / max(plant.slowest_time, h), np.pi / h, 600)
    response = plant.delayed(loop.computing_delay + h / 2).response(1j * frequencies)
    sizes = np.abs(response)
    strengths = sizes[0] if integrates(loop) else np.abs(plant.response(np.zeros(1, complex))[0])
    phases = np.unwrap(np.angle(response), axis=0)
    prompt = np.logical_and.accumulate(phases > phases[0] - np.pi / 4).sum(axis=0) - 1
    for row, integrating in enumerate(sizes[0] > 1.01 * sizes[1]):
        if integrating.any():
            speed = frequencies[prompt[row, integrating].max()] / 4
            strengths[row] = np.abs(plant.response(np.array([1j * speed]))[0, row])
    # What rounding leaves of a steady gain of zero must not count as a link.
    return np.where(strengths > 1e-9 * np.median(sizes, axis=0), strengths, 0.0)


def _balanced(strengths: Array, known: Array) -> Array:
    """Sinkhorn's iteration for the scales that are NaN.

    It starts where the logarithms of the scaled gains are least, since no unit can change that.
    """
    count, free = len(strengths), np.isnan(known)
    rows, columns = np.nonzero(strengths)
    links = np.eye(len(known))[rows] - np.eye(len(known))[count + columns]
    logs = np.log(np.where(free, 1.0, known))
    wanted = np.log(strengths[rows, columns]) - links @ logs
    logs[free] = np.linalg.lstsq(links[:, free], wanted, rcond=None)[0]

    scales = np.where(free, np.exp(logs), known)
    for _ in range(_PASSES):
        for signals, axis, power in ((slice(count), 1, 1), (slice(count, None), 0, -1)):
            sizes = np.linalg.norm(strengths * scales[count:] / scales[:count, None], axis=axis)
            scales[signals] *= np.where(free[signals] & (sizes > 0), sizes, 1.0) ** power
    return scales
