"""What only running an FMU can tell: how short its steps must be, its rest, its step responses."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import islice

import numpy as np

from mimoloop.arrays import Array
from mimoloop.config.loop import Loop
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.signals import Signal
from mimoloop.errors import InputError
from mimoloop.sim.plants.models.fmu_file import FmuFile
from mimoloop.sim.plants.models.fmu_instance import Instance
from mimoloop.sim.plants.models.model import BreakdownError, Rest
from mimoloop.sim.plants.models.solver_step import solver_step

MAX_SAMPLES = 102_400  # for which it may take to come to rest

_FIRST_SAMPLES, _LONGEST_SILENCE, _FEWEST_JUDGED = 100, 6400, 10
_SHORTEST_RAMP = 1600  # samples; in fewer, a long lag looks like one
_TEST_STEP = 0.01  # of an input's typical change
_MOST_STEPS = 1024  # in one sample
_CONVERGED = 0.002  # of an output's change, that halving the communication step may still make
_ROUNDING = 1e-7  # of an output's value


class Experiments:
    """`step` is the longest communication step, and `tick` any fixed step, both in seconds.

    `sizes` are the inputs' test steps. Every run lasts at least `samples`, by which time each
    output has begun to answer.
    """

    def __init__(self, loop: Loop, file: FmuFile) -> None:
        self._loop, self._file, self._period = loop, file, loop.seconds(loop.sample_time)
        self.sizes = _TEST_STEP * np.array(list(map(_typical, file.signals, file.usual)))
        ends = [s.limits if isinstance(s, Actuator) else (-np.inf, np.inf) for s in file.signals]
        self._lowest, self._highest = np.transpose(ends)
        self._own_start = Rest(np.zeros(0), file.usual, np.zeros(0))
        self._change = self._inwards(self.sizes * np.geomspace(1, 0.3, len(self.sizes)))
        self.tick = solver_step(loop, file, file.usual + self._change)
        given = loop.simulation.max_step
        varies = file.description.coSimulation.canHandleVariableCommunicationStepSize
        self.step = loop.seconds(given) if given else self._period
        if self.tick is not None and not varies:
            self.step = self.tick
        self.samples = _FIRST_SAMPLES
        while self.samples < _LONGEST_SILENCE and not self._all_answer():
            self.samples *= 4
        self._step_is_free = given is None and varies
        if self.can_shorten:
            self._shorten_the_step()

    @property
    def can_shorten(self) -> bool:
        """Whether `step` may be halved."""
        longer = self.step > self._period / _MOST_STEPS and not self._is_one_tick
        return self._step_is_free and longer

    @property
    def _is_one_tick(self) -> bool:
        return self.tick is not None and self.step < (2 - 1e-6) * self.tick

    def hold(self, instance: Instance, inputs: Array, seconds: float) -> None:
        """Run it with these inputs, in steps that suit it."""
        instance.hold(inputs, seconds, self.step, self.tick)

    def wait_for_late_answers(self) -> None:
        """Lengthen `samples`, for an input that reaches some output long after the others do."""
        unmoved = cache(lambda samples: self.run(self._own_start, 0.0, samples))
        for change in np.diag(self._inwards(self.sizes)):
            for samples in (self.samples // 2, _LONGEST_SILENCE // 2):
                moved = self.run(self._own_start, change, samples) != unmoved(samples)
                if moved.any(axis=0).all():
                    break
            self.samples = max(self.samples, 2 * int(moved.argmax(axis=0).max()))

    def start(self, rest: Rest) -> Instance:
        """A new run that is at this rest."""
        inputs = np.append(rest.actuators, rest.loads)
        instance = Instance(self._file, inputs, rest.state)
        for _ in range(rest.run_in):
            self.hold(instance, inputs, self._period)
        return instance

    def run(self, rest: Rest, change: Array | float, samples: int) -> Array:
        """The outputs after a step in the inputs, a row for each sample; NaN after a breakdown."""
        rows = np.full((samples, len(self._file.outputs)), np.nan)
        with suppress(BreakdownError):
            inputs = np.append(rest.actuators, rest.loads) + change
            for number, row in enumerate(islice(self._rows(self.start(rest), inputs), samples)):
                rows[number] = row
        return rows

    def step_response(self, rest: Rest, column: int, samples: int | None = None) -> Array:
        """To a unit step in one input, from one up and one down; by default to its end."""
        inputs, unit = np.append(rest.actuators, rest.loads), np.eye(len(self.sizes))[column]
        ends = [self._limited(inputs + sign * self.sizes * unit) - inputs for sign in (1, -1)]
        if samples is None:
            further = inputs + max(ends, key=np.linalg.norm)
            samples = len(self._until_steady(self.start(rest), further, 1e-3)[0])
        runs = [self.run(rest, change, samples) for change in ends]
        for side in (side for side in (0, 1) if not np.isfinite(runs[side]).all()):
            runs[side], ends[side] = self.run(rest, 0.0, samples), 0 * unit  # it cannot go there
        with np.errstate(all="ignore"):
            return np.asarray((runs[0] - runs[1]) / (ends[0] - ends[1])[column])

    def settled(self, inputs: Array) -> Rest | None:
        """Where it comes to rest from its own start, with these inputs."""
        rows, rests = self._until_steady(Instance(self._file, inputs, None), inputs, 1e-5)
        actuators, loads = np.split(inputs, [len(self._loop.actuators)])
        return Rest(rows[-1], actuators, loads, None, len(rows)) if rests else None

    @np.errstate(over="ignore")  # where no actuator has any effect
    def settled_at(self, start: Rest, measurements: Array, loads: Array) -> Rest | None:
        """As `Model.rest_at`, by Newton's method from another rest, with a run for each try."""
        held, count = np.isfinite(measurements), len(start.actuators)

        def tried(inputs: Array) -> Rest | None:
            with suppress(BreakdownError):
                return self.settled(self._limited(inputs))
            return None

        def error(rest: Rest) -> Array:
            return np.asarray((rest.measurements - measurements)[held])

        def slopes_at(rest: Rest) -> Array | None:
            """By test steps, which go away from an upper limit."""
            inputs = np.append(rest.actuators, loads)
            signs = np.where(inputs + self.sizes > self._highest, -1, 1)
            moved = [tried(inputs + step) for step in np.diag(signs * self.sizes)[:count]]
            errors = [error(each) - error(rest) for each in moved if each is not None]
            return np.transpose(errors) * signs[:count] if len(errors) == count else None

        rest = (
            start
            if np.array_equal(loads, start.loads)
            else tried(np.append(start.actuators, loads))
        )
        for _ in range(30):
            if rest is None or np.all(abs(error(rest)) <= _ROUNDING * abs(measurements[held])):
                return rest
            if (slopes := slopes_at(rest)) is None:
                return None
            weights = 1 / np.maximum(np.abs(slopes).max(axis=1), 1e-300)
            if (distance := np.linalg.norm(weights * error(rest))) < 0.01:
                return rest
            move = -np.linalg.lstsq(weights[:, None] * slopes, weights * error(rest))[0]
            shares, here = 0.5 ** np.arange(8), rest.actuators
            tries = (tried(np.append(here + s * move * self.sizes[:count], loads)) for s in shares)
            closer = (
                r for r in tries if r and np.linalg.norm(weights * error(r)) < 0.99 * distance
            )
            rest = next(closer, None)
        return None

    def _limited(self, inputs: Array) -> Array:
        return np.clip(inputs, self._lowest, self._highest)

    def _rows(self, instance: Instance, inputs: Array) -> Iterator[Array]:
        while True:
            self.hold(instance, inputs, self._period)
            yield instance.read(self._file.outputs)

    def _until_steady(self, instance: Instance, inputs: Array, share: float) -> tuple[Array, bool]:
        """The outputs until each rests or ramps, to that share of its change; and if all rest."""
        source = self._rows(instance, inputs)
        rows = np.array([instance.read(self._file.outputs), *islice(source, self.samples)])
        while True:
            if not np.isfinite(rows).all():
                raise BreakdownError("the FMU gives no finite values")
            late, rounding = rows[3 * len(rows) // 4 :], _ROUNDING * np.abs(rows[-1])
            rests = np.ptp(late, axis=0) <= share * np.ptp(rows, axis=0) + rounding
            bend = np.abs(late - np.linspace(late[0], late[-1], len(late))).max(axis=0)
            ramps = (bend <= 1e-4 * np.ptp(late, axis=0)) & (len(rows) > _SHORTEST_RAMP)
            if np.all(rests | ramps) or len(rows) > MAX_SAMPLES:
                return rows[1:], bool(rests.all())
            rows = np.vstack([rows, *islice(source, len(rows) // 2)])

    def _probe(self, stepped: bool = True) -> Array:
        """From its own start. The inputs step by unlike amounts, so that no effects cancel."""
        return self.run(self._own_start, self._change * stepped, self.samples)

    def _inwards(self, sizes: Array) -> Array:
        return np.where(self._file.usual + sizes > self._highest, -sizes, sizes)

    def _all_answer(self) -> bool:
        early = slice(self.samples // 2)
        return bool(np.all(np.any(self._probe()[early] != self._probe(False)[early], axis=0)))

    def _shorten_the_step(self) -> None:
        """Many FMUs make one Euler step of each call, and so are only as exact as that is short."""
        coarse = self._probe()
        first = Instance(self._file, self._file.usual, None).read(self._file.outputs)
        while self.can_shorten:
            self.step /= 2
            fine = self._probe()
            lasts = int(np.isfinite(fine).all(axis=1).sum())
            judged = slice(lasts if lasts == len(fine) else lasts // 2)  # an unstable one runs away
            if lasts >= _FEWEST_JUDGED:
                allowed = _CONVERGED * np.abs(fine[judged] - first).max(axis=0)
                with np.errstate(all="ignore"):
                    if np.all(np.abs(fine - coarse)[judged] <= allowed + _ROUNDING * abs(first)):
                        self.step *= 2 if 2 * self.step == self._period else 1  # its own solver
                        return
            coarse = fine
        if lasts < _FEWEST_JUDGED:
            self.settled(self._file.usual)  # which tells why it breaks down
        if self._is_one_tick:  # which is as exact as it can be
            return
        problem = f"its response still changes with a step of 1/{_MOST_STEPS} of a sample"
        remedy = (
            "Export it with a variable-step solver and without noise, or give `max_step` in "
            "[simulation]."
        )
        raise InputError(self._file.source, "", problem, remedy)


def _typical(signal: Signal | None, value: float) -> float:
    if signal is not None and "scale" in signal.model_fields_set:
        return signal.scale
    return 0.1 * (getattr(signal, "span", None) or abs(value)) or 1.0
