"""One run of an FMU."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mimoloop.arrays import Array
from mimoloop.sim.plants.models.fmu_code import RefusedCall
from mimoloop.sim.plants.models.fmu_file import FmuFile, has_a_start
from mimoloop.sim.plants.models.model import BreakdownError


class Instance:
    """Its time is in seconds. A call that the FMU refuses is a `BreakdownError`."""

    def __init__(self, file: FmuFile, inputs: Array, state: Array | None) -> None:
        self._file, self._fmi2 = file, file.code.is_fmi2
        self._fmu, free = file.code.instantiate()
        weakref.finalize(self, free)
        self._first = float(getattr(file.description.defaultExperiment, "startTime", 0) or 0)
        self._time, self._due, self._ticks = self._first, 0.0, 0
        self._start(inputs, state)

    def hold(self, inputs: Array, seconds: float, step: float, tick: float | None = None) -> None:
        """Run with these inputs, in communication steps of at most that length.

        With a `tick`, each is a whole number of those. It is never over half a tick early or late.
        """
        with self._calling():
            self._write(self._file.inputs, inputs.tolist())
            if tick is None:
                steps = max(math.ceil(seconds / step - 1e-9), 1)
                for _ in range(steps):
                    self._step(seconds / steps)
                return
            self._due += seconds / tick
            last, most = math.floor(self._due + 0.5 + 1e-6), max(math.floor(step / tick + 1e-6), 1)
            while ticks := min(last - self._ticks, most):
                self._step(ticks * tick)
                self._ticks += ticks
                self._time = self._first + self._ticks * tick  # a sum would drift off its ticks

    def read(self, variables: Sequence[Any]) -> Array:
        """Their values now."""
        with self._calling():
            getters = (getattr(self._fmu, f"get{each.type}") for each in variables)
            pairs = zip(getters, variables, strict=True)
            return np.array([get([each.valueReference])[0] for get, each in pairs], dtype=float)

    def _step(self, seconds: float) -> None:
        outcome = self._fmu.doStep(self._time, seconds)
        self._file.progress()
        self._time += seconds
        if not self._fmi2 and outcome[1]:
            raise BreakdownError(f"the FMU ended its run at {self._time:g} s")

    def _start(self, inputs: Array, state: Array | None) -> None:
        file, fmu = self._file, self._fmu
        states = [] if state is None else list(zip(file.states, state.tolist(), strict=True))
        with self._calling():
            given = file.parameters + [pair for pair in states if has_a_start(pair[0])]
            self._write([each for each, _ in given], [value for _, value in given])
            self._write(file.inputs, inputs.tolist())
            if self._fmi2:
                fmu.setupExperiment(startTime=self._time)
                fmu.enterInitializationMode()
            else:
                fmu.enterInitializationMode(startTime=self._time)
            fmu.exitInitializationMode()
            # One that works out its own start may take a state now, though FMI does not ask that.
            if state is not None and not np.array_equal(self.read(file.states), state):
                self._write(file.states, state.tolist())

    def _write(self, variables: Sequence[Any], values: Sequence[object]) -> None:
        whole = "Integer" if self._fmi2 else "Int64"
        for each, value in zip(variables, values, strict=True):
            kind = whole if each.type == "Enumeration" else each.type
            getattr(self._fmu, f"set{kind}")([each.valueReference], [value])

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except RefusedCall as error:
            when = f"at {self._time:g} s of the FMU's time"
            raise BreakdownError(f"{str(error).rstrip('.')} {when}") from None
        self._file.progress()
