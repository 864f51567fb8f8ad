"""The linear loop's step responses, sample by sample, between the scaled signals.

With P and D the plant and the disturbance model, F and K the gains from y and from r, and f the
feedforward,

    u = (I + F P)⁻¹ (f − F D d + K r),    y = P u + D d.
"""

import math
from functools import lru_cache
from typing import Self

import numpy as np

from mimoloop.arrays import Array, ComplexArray, Indices
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.control.response import feedback_response, setpoint_response
from mimoloop.model.measured_plant import MeasuredPlant
from mimoloop.model.sampling import sample
from mimoloop.stability.open_loop import OpenLoop, holds_as_delays
from mimoloop.tuner.analysis.circle import Circle

MAX_SAMPLES = 40_000
_AT_REST = 0.01  # the share of a response's area that may be still to come


class LoopResponses:
    """One case. The rows of a response are samples, and its columns the PVs and then the MVs.

    The sources are numbered with the disturbances first, and then the set points.
    """

    def __init__(self, case: OpenLoop, gains: Controller, samples: int) -> None:
        loop = case.loop
        measured = any(
            isinstance(p, MeasuredPlant) for p in (case.dynamics, loop.disturbance_model)
        )
        circle = self._circle = Circle.around(samples, loop.sample_time, measured)
        plant, upset = case.response(s := circle.s), _disturbance_response(loop, circle)
        upset = upset * holds_as_delays(loop, s)[:, :, None]  # as the plant's response has it
        feedback, forward = (
            each(gains, s) / loop.gain_scales for each in (feedback_response, setpoint_response)
        )
        added = np.broadcast_to(np.eye(plant.shape[2]), (len(s), plant.shape[2], plant.shape[2]))
        driving = np.concatenate([added, -feedback @ upset, forward], axis=2)
        commands = np.linalg.solve(added + feedback @ plant, driving)
        outputs = plant @ commands
        outputs[:, :, plant.shape[2] :][:, :, : upset.shape[2]] += upset

        spectra = np.concatenate([outputs, commands], axis=1)
        steps = np.cumsum(circle.in_time(spectra), axis=0)
        self._loads, self._sources = np.split(steps, [plant.shape[2]], axis=2)
        self._through = spectra[:, :, : plant.shape[2]].copy()
        self.samples, self.size = samples, steps.size + 2 * self._through.size
        self.dead_samples = math.ceil(case.longest_delay / loop.sample_time)

    @classmethod
    def until_at_rest(cls, case: OpenLoop, gains: Controller) -> Self:
        """For twice as long as the slowest response takes."""
        model, h = case.loop.disturbance_model, case.loop.sample_time
        slowest = max(case.dynamics.slowest_time, 0.0 if model is None else model.slowest_time)
        samples = int(np.clip(8 * slowest / h, 200, MAX_SAMPLES))
        while True:
            found = cls(case, gains, samples)
            steps = np.concatenate([found._loads, found._sources], axis=2)[
                :, : case.dynamics.shape[0]
            ]
            needed = 2 * max(map(time_to_rest, np.moveaxis(steps, 2, 0)))
            if needed <= samples or samples == MAX_SAMPLES:
                return cls(case, gains, int(np.clip(needed, 100, samples)))
            samples = min(2 * samples, MAX_SAMPLES)

    def to_step(self, source: int, taps: Array | None = None) -> Array:
        """To a unit step in this source, with a feedforward that has these taps."""
        if taps is None:
            return np.asarray(self._sources[:, :, source])
        moves = self._circle.spectrum(taps.T[: self.samples])[..., None]
        added = self._circle.in_time((self._through @ moves)[..., 0])
        return np.asarray(self.to_step(source) + np.cumsum(added, axis=0))

    def to_moves(self, knots: Indices, at: Indices) -> Array:
        """At these samples, to a move of 1 by the feedforward, from each knot's sample to the next.

        The shape is (samples, signals, actuators, knots). The first move takes one sample.
        """
        edges = np.append(knots[0] - 1, knots)
        ramps = np.cumsum(np.insert(self._loads, 0, 0.0, axis=0), axis=0)
        ramps = ramps[np.maximum(at[:, None] - edges, 0)]
        return np.asarray(np.moveaxis(-np.diff(ramps, axis=1), 1, 3) / np.diff(edges))


def time_to_rest(response: Array) -> int:
    """The sample by which nearly all of the area between it and its end has passed."""
    area = np.cumsum(np.abs(response - response[-1]).sum(axis=1))
    return int(area.searchsorted((1 - _AT_REST) * area[-1]))


@lru_cache(1)  # since it is the same in every case
def _disturbance_response(loop: Loop, circle: Circle) -> ComplexArray:
    """A disturbance is taken to change at a sample, and is seen at once."""
    s = circle.s
    if (model := loop.disturbance_model) is None:
        return np.zeros((len(s), len(loop.measurements), len(loop.disturbances)), complex)
    scales = np.array([signal.scale for signal in loop.disturbances])
    model = model.scaled(1 / loop.measurement_scales, scales)
    if isinstance(model, MeasuredPlant):
        return model.sampled_response(s, loop.sample_time)
    return sample(model, loop.sample_time).response(s)
