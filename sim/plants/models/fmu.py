"""An FMU as a `Model`.

If it lists its states and lets them be set, they give its steady states and its derivatives. It
is believed only as far as a step test agrees, since a dead time or a sampled part is in no state.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.signals import by_signal
from mimoloop.errors import InputError
from mimoloop.model.plant import Plant
from mimoloop.sim.plants.dynamics import DelayLine, Delays, Dynamics, SensorLags, decay
from mimoloop.sim.plants.linear import LinearDynamics
from mimoloop.sim.plants.models.equilibrium import StateEquations
from mimoloop.sim.plants.models.experiments import MAX_SAMPLES, Experiments
from mimoloop.sim.plants.models.fmu_file import FmuFile
from mimoloop.sim.plants.models.fmu_instance import Instance
from mimoloop.sim.plants.models.model import BreakdownError, Facts, Rest
from mimoloop.sim.plants.models.solver_step import step_warnings

MAX_STATES = 200  # beyond them, it is step-tested

_AGREEMENT = 0.03  # of an output's largest change, in one sample and in all
_LONGEST_CHECK = 2000  # samples
_PIECES = 8  # into which a step is cut, if a valve or a sensor lags


class Fmu:
    """See `Model`."""

    def __init__(self, loop: Loop, file: FmuFile) -> None:
        self._loop, self._file = loop, file
        first_state = Instance(file, file.usual, None).read(file.states)
        self._experiments, self._equations = Experiments(loop, file), _equations(loop, file)
        self._usual, opaque = self._rest_by_states(first_state)
        if opaque:
            self._experiments.wait_for_late_answers()
        self._known = [self._usual] if self._usual else []
        warnings = *file.unit_warnings(), *step_warnings(loop, self._experiments.tick)
        self.facts = Facts(file.loads, opaque, warnings)

    def usual_rest(self) -> Rest:
        """By its states, or else by running it."""
        if self._usual is None and (rest := self._experiments.settled(self._file.usual)):
            self._usual, self._known = rest, [rest]
        if self._usual is None:
            problem = f"does not come to rest at the operating point, in {MAX_SAMPLES:,} samples"
            remedy = "Give each actuator a `nominal` at which it can, and turn off any noise in it."
            raise InputError(self._file.source, "", problem, remedy)
        return self._usual

    def rest_at(self, measurements: Array, loads: Array) -> Rest | None:
        """In the same way. Running it begins at the nearest rest that is known."""
        if (usual := self.usual_rest()).state is not None:
            rest = self._equations.rest_at(usual, measurements, loads)
            if not self.facts.opaque or (rest and self._checked(rest)[0] <= _AGREEMENT):
                return rest

        def distance(rest: Rest) -> float:
            apart = (rest.measurements - measurements) / self._loop.measurement_scales
            return float(np.nansum(np.abs(apart)) + np.abs(rest.loads - loads).sum())

        rest = self._experiments.settled_at(min(self._known, key=distance), measurements, loads)
        self._known += [rest] if rest else []
        return rest

    def dynamics(self, rest: Rest, late: Delays, step: float) -> Dynamics:
        """In a new instance."""
        return _Dynamics(self._loop, self._file, self._experiments, rest, late, step)

    def linearised(self, rest: Rest, loads: Sequence[str]) -> Plant | list[Array]:
        """By central differences, or by step tests."""
        count, names = len(rest.actuators), list(self._file.loads)
        columns = [*range(count), *(count + names.index(name) for name in loads)]
        if self.facts.opaque:
            return [self._experiments.step_response(rest, column) for column in columns]
        return self._equations.linearised(rest, columns, np.zeros(len(columns)))

    def _rest_by_states(self, first_state: Array) -> tuple[Rest | None, str]:
        """The usual rest, if they give that; and why they give no derivatives, if they do not."""
        if not self._file.description.derivatives:
            return None, "it does not list its states"
        if not len(first_state):
            return None, "its states are not all scalars in double precision"
        if len(first_state) > MAX_STATES:
            return None, f"it has more than {MAX_STATES} states"
        inputs = np.split(self._file.usual, [len(self._loop.actuators)])
        rest = self._equations.rest_near(first_state, *inputs)
        with suppress(BreakdownError):
            if rest is None and (settled := self._experiments.settled(self._file.usual)):
                later = self._experiments.start(settled).read(self._file.states)
                rest = self._equations.rest_near(later, *inputs)
        if rest is None:
            return None, "its states give no steady state"
        drift, misfit = self._checked(rest)
        if not drift <= _AGREEMENT:
            return None, "it does not stay at the steady state of the states that it lists"
        tests, step, before = self._experiments, self._experiments.step, np.inf
        while _AGREEMENT < misfit < 0.75 * before and tests.can_shorten:  # as with Euler's error
            tests.step, before = tests.step / 2, misfit
            misfit = self._checked(rest)[1]
        if misfit <= _AGREEMENT:
            return rest, ""
        tests.step = step
        return rest, "the states that it lists do not explain its step response"

    def _checked(self, rest: Rest) -> tuple[float, float]:
        """How far the FMU drifts from this rest, and how far it answers unlike its derivatives."""
        a, b, c, d = self._equations.matrices(rest)
        if not all(np.isfinite(each).all() for each in (a, b, c, d)):
            return np.inf, np.inf
        tests, h = self._experiments, self._loop.sample_time
        plant = Plant.from_state_space(a, b, c, d, np.zeros(len(tests.sizes)))
        samples = int(np.clip(3 * plant.slowest_time / h, 0, _LONGEST_CHECK)) + tests.samples
        if (growth := h * plant.poles.real.max()) > 0:  # an unstable one soon stops being linear
            samples = int(np.clip(2 / growth, 5, samples))
        found, expected = [], []
        for column, step in enumerate(np.diag(tests.sizes).tolist()):
            if self._file.signals[column] is not None:
                dynamics = LinearDynamics(plant, h)
                expected.append([dynamics.step(step) for _ in range(samples)])
                found.append(step[column] * tests.step_response(rest, column, samples))
        drift = tests.run(rest, 0.0, samples) - rest.measurements
        moves, predicted = (np.diff(each, axis=1, prepend=0.0) for each in (found, expected))
        return _share(drift[None], np.array(found)), _share(moves - predicted, moves)


def _equations(loop: Loop, file: FmuFile) -> StateEquations:
    """Each point takes a new instance, which gives the slopes and the outputs at once."""
    order, variables = len(file.states), [*file.slopes, *file.outputs]

    @lru_cache(1)
    def values(*point: float) -> Array:
        state, inputs = np.split(np.array(point), [order])
        try:
            return Instance(file, inputs, state).read(variables)
        except BreakdownError:
            return np.full(len(variables), np.nan)

    return StateEquations(
        lambda x, u, d: values(*x, *u, *d)[:order] * loop.seconds(1),
        lambda x, u, d: values(*x, *u, *d)[order:],
    )


def _share(errors: Array, changes: Array) -> float:
    """Of an output's largest change, over all inputs and samples, in the worst output."""
    worst, largest = (np.abs(each).max(axis=(0, 1)) for each in (errors, changes))
    return float(np.max(worst / (largest + 1e-30) * (worst > 1e-12)))


class _Dynamics:
    """The FMU behind dead times and lags. Within each piece of a step it gets a valve's mean."""

    def __init__(
        self, loop: Loop, file: FmuFile, tests: Experiments, rest: Rest, late: Delays, step: float
    ) -> None:
        self._file, self._rest, self._instance = file, rest, tests.start(rest)
        self._seconds, self._tests = loop.seconds(1), tests
        delays = late.delays + by_signal(loop.simulation.input_delay, loop.actuators)
        self._delays = DelayLine(delays, rest.actuators, step)
        self._valve_lags, self._valves = late.valve_lags, rest.actuators
        self._sensors, self._changes = SensorLags(late.sensor_lags), 0 * rest.measurements
        self._pieces = _PIECES if late.valve_lags.any() or late.sensor_lags.any() else 1

    def step(self, inputs: Sequence[float]) -> list[float]:
        rest = self._rest
        moves, offsets, loads = rest.split(inputs)
        for whole, commands in self._delays.pieces(rest.actuators + moves):
            for time in [whole / self._pieces] * self._pieces:
                left, mean = decay(self._valve_lags, time)
                behind, before = self._valves - commands, self._changes
                held = np.append(commands + mean * behind, rest.loads + loads)
                self._tests.hold(self._instance, held, time * self._seconds)
                self._valves = commands + left * behind
                self._changes = self._instance.read(self._file.outputs) - rest.measurements
                self._sensors.follow(before + offsets, self._changes + offsets, time)
        return [*(self._changes + offsets).tolist(), *self._sensors.readings.tolist()]
