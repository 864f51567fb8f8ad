"""The measured disturbances of a simulated plant: what they do to it, and how they are read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import AnyPlant, Case, Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.sim.plants.dynamics import Delays
from mimoloop.sim.plants.linear import LinearDynamics, instrumented


def disturbance_model(loop: Loop) -> tuple[AnyPlant | None, list[str]]:
    """The loop file's, or else that of a nonlinear model's loads; and the names that it covers."""
    names, local = [signal.name for signal in loop.disturbances], loop.local_model
    if loop.disturbance_model is not None:
        return loop.disturbance_model, names
    if local is None:
        return None, []
    return local.effect_of(names), [name for name in names if name in local.load_names]


class SimulatedDisturbances:
    """Each changes by the load of its name, which a sensor without a lag shows at once.

    The `own` loads of the case's nonlinear model act through that. The others act through the
    disturbance model, whose effect adds to the plant's. `modelled` are those that do either.
    `usual` has the values of the nonlinear model's loads.
    """

    def __init__(
        self, loop: Loop, case: Case, step: float, usual: Mapping[str, float], own: Collection[str]
    ) -> None:
        signals, settings = loop.disturbances, loop.simulation
        self.names = [signal.name for signal in signals]
        self._rest = np.array([usual.get(signal.name, signal.nominal) for signal in signals])
        self._linear = np.array([name not in own for name in self.names])
        self._dynamics: LinearDynamics | None = None
        self.modelled = self.names
        if self._linear.any():
            linear, self.modelled = disturbance_model(loop)
            if linear is not None:
                none = np.zeros(len(signals))
                late = replace(Delays.of(loop, case), delays=none, valve_lags=none)
                plant = instrumented(loop.require_equations(linear), late)
                self._dynamics = LinearDynamics(plant, step)
        self._no_loads = [0.0] * len(loop.measurements)
        lags = by_signal(settings.sensor_lag, signals)
        self._lagging = lags > 0
        self._share = -np.expm1(-step / np.where(self._lagging, lags, np.inf))
        self._sensed = np.zeros(len(signals))
        self._noise = by_signal(settings.noise, signals)
        self._random = np.random.default_rng([settings.seed, case.draw, 2])
        self._error = self._noise * self._random.standard_normal(len(signals))

    def advance(self, loads: Mapping[str, float], outputs: Sequence[float]) -> list[float]:
        """Move on by one step, and add their effect to these outputs of the plant's `Dynamics`."""
        changes = self._changes(loads)
        self._sensed += self._share * (changes - self._sensed)
        self._error = self._noise * self._random.standard_normal(len(changes))
        if self._dynamics is None:
            return list(outputs)
        effect = self._dynamics.step([*(changes * self._linear).tolist(), *self._no_loads])
        return [own + added for own, added in zip(outputs, effect, strict=True)]

    def truth(self, loads: Mapping[str, float]) -> Array:
        """As they really are."""
        return np.asarray(self._rest + self._changes(loads))

    def sensed(self, loads: Mapping[str, float]) -> Array:
        """Behind their sensors' lags, and with their noise."""
        changes = np.where(self._lagging, self._sensed, self._changes(loads))
        return np.asarray(self._rest + changes + self._error)

    def _changes(self, loads: Mapping[str, float]) -> Array:
        return np.array([loads.get(name, 0.0) for name in self.names])
