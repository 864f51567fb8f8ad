"""`--shadow`: the law on the plant's own measurements, with its commands going nowhere."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.device import Reading
from mimoloop.runtime.supervisor.outputs import law_without
from mimoloop.runtime.supervisor.scheduling import Scheduling
from mimoloop.runtime.supervisor.setpoints import Setpoints


class Shadow:
    """It starts from the actuators without a bump, and then runs free within their limits."""

    def __init__(self, loop: Loop, controller: Controller, setpoints: Setpoints) -> None:
        self._loop, self._controller, self._setpoints = loop, controller, setpoints
        self._would: dict[str, float] = {}
        self._last: tuple[Array, float] | None = None  # the measurements that it saw, and when
        self._do_without(None)

    def commands(
        self,
        readings: Mapping[str, Reading],
        disturbances: Array | None,
        time: float,
        lost: str | None,
        scheduling: Scheduling | None,
    ) -> dict[str, Reading]:
        """What it would write in answer to a good sample, by the name NAME.shadow."""
        if lost != self._lost:
            self._do_without(lost)
        values = np.array([readings[signal.name].value for signal in self._loop.measurements])
        self._setpoints.advance(values, self._columns)
        given = disturbances, scheduling.follow(self._setpoints.working) if scheduling else None
        setpoints, values = self._setpoints.working[self._columns], values[self._columns]
        with suppress(FloatingPointError):
            if self._last is None:
                held = [self._would.get(a.name, readings[a.name].value) for a in self._actuators]
                start = np.where(np.isnan(held), [a.nominal for a in self._actuators], held)
                outputs = self._law.engage(setpoints, values, start, *given)
            else:
                if (samples := round((time - self._last[1]) / self._loop.sample_time)) > 1:
                    self._law.bridge(values - self._last[0], samples)
                outputs = self._law.step(setpoints, values, None, *given)
            self._last = values, time
            self._would = {a.name: float(x) for a, x in zip(self._actuators, outputs, strict=True)}
            return {f"{name}.shadow": Reading(value) for name, value in self._would.items()}
        return {}

    def _do_without(self, lost: str | None) -> None:
        loop, self._lost = self._loop, lost
        gains, self._law = law_without(loop, self._controller, lost)
        self._columns = [n for n, y in enumerate(loop.measurements) if y.name in gains.measurements]
        self._actuators = [signal for signal in loop.actuators if signal.name in gains.actuators]
        self._last = None
