"""A nonlinear plant stepped by LSODA, which copes with stiff equations. Dead times stay exact."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from mimoloop.arrays import Array
from mimoloop.sim.plants.dynamics import DelayLine, Delays
from mimoloop.sim.plants.models.model import Rest
from mimoloop.sim.plants.models.nonlinear import NonlinearPlant

_TOLERANCE = 1e-7
_ZERO = 1e-13  # the search for a rest leaves this much of a state that is zero there


class NonlinearDynamics:
    """The model's states, then one for each valve and each sensor that lags.

    Once the equations can no longer be integrated, every output is NaN.
    """

    def __init__(self, model: NonlinearPlant, rest: Rest, late: Delays, step: float) -> None:
        state = np.asarray(rest.state)
        self._model, self._rest, self._order = model, rest, len(state)
        self._valves, self._sensors = map(np.flatnonzero, (late.valve_lags, late.sensor_lags))
        self._lags = np.append(late.valve_lags[self._valves], late.sensor_lags[self._sensors])
        self._state = np.concatenate(
            [state, rest.actuators[self._valves], rest.measurements[self._sensors]]
        )
        sizes = np.abs(self._state)
        self._precision: Any = _TOLERANCE / 100 * np.where(sizes < _ZERO, 1.0, sizes)

        delays = late.delays + [model.input_delay.get(name, 0.0) for name in model.actuators]
        self._delays = DelayLine(delays, rest.actuators, step)

    def step(self, inputs: Sequence[float]) -> list[float]:
        """See `Dynamics`."""
        rest = self._rest
        moves, offsets, loads = rest.split(inputs)
        for time, held in self._delays.pieces(rest.actuators + moves):
            self._integrate(time, held, offsets, rest.loads + loads)

        true = np.full(len(offsets), np.nan)
        if np.isfinite(self._state).all():
            true = offsets + np.asarray(self._model.measure(self._state[: self._order]))
        sensed = true.copy()
        sensed[self._sensors] = self._state[self._order + len(self._valves) :]
        return [*(true - rest.measurements).tolist(), *(sensed - rest.measurements).tolist()]

    def _integrate(self, time: float, commands: Array, offsets: Array, loads: Array) -> None:
        model, order, valves = self._model, self._order, self._valves

        def slopes(state: Array, _: float) -> Array:
            if not len(self._lags):
                return model.slopes(state, commands, loads)
            x, lagging, positions = state[:order], state[order:], commands.copy()
            positions[valves] = lagging[: len(valves)]
            targets = np.append(commands[valves], np.add(offsets, model.measure(x))[self._sensors])
            return np.append(model.slopes(x, positions, loads), (targets - lagging) / self._lags)

        if not np.isfinite(self._state).all():
            return
        with (
            warnings.catch_warnings(action="error", category=ODEintWarning),
            np.errstate(all="ignore"),
        ):
            try:
                self._state = odeint(
                    slopes,
                    self._state,
                    [0, time],
                    rtol=_TOLERANCE,
                    atol=self._precision,
                    mxstep=5000,
                )[1]
            except ODEintWarning:
                self._state = np.full(len(self._state), np.nan)
