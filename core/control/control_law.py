"""The law as one object that keeps its own state."""

import math

import numpy as np

from mimoloop.arrays import Array
from mimoloop.control import law
from mimoloop.control.controller import Controller
from mimoloop.control.law import Inputs, Shares
from mimoloop.control.loop_data import LoopData
from mimoloop.control.schedule import scheduling_signals
from mimoloop.control.tables import compile_law


class ControlLaw:
    """A multivariable PID with limits. It starts at rest at the loop's operating point.

    Values are in engineering units, in the loop file's order. A `disturbance` that is NaN, or is
    not given, is held. A call that would make anything else non-finite raises
    `FloatingPointError` and changes nothing.

    Limits on measurements and targets for actuators are the loop file's. The set point of a
    measurement that has none is ignored.

    Scheduled gains follow their signal among these, or else the value `at`. NaN holds them.
    """

    def __init__(self, loop: LoopData, controller: Controller) -> None:
        gains, signals = controller.matched_to(loop), scheduling_signals(loop)
        self._tables = compile_law(loop, [gains])
        self._follows = None if gains.scheduled_on is None else signals.index(gains.scheduled_on)
        outputs, disturbances = (
            [signal.nominal for signal in each] for each in (loop.actuators, loop.disturbances)
        )
        rest = self._tables.nominal
        inputs = Inputs(rest, rest, np.array(disturbances), gains.at or 0.0)
        self._state = law.engage(self._tables, inputs, outputs)
        self._stepped = self._before = self._state  # after the last step, and the one before that

    def engage(
        self,
        setpoint: Array,
        measurement: Array,
        output: Array,
        disturbance: Array | None = None,
        at: float | None = None,
    ) -> Array:
        """Take over without a bump, as if the law had just given `output`; return that output.

        An output beyond the magnitude limits is first brought back to them.
        """
        at = self._at(setpoint, measurement, disturbance, at)
        inputs = Inputs(setpoint, np.array(measurement), disturbance, at)
        self._state = self._stepped = self._before = law.engage(self._tables, inputs, [*output])
        return np.array(self._state.u)

    def step(
        self,
        setpoint: Array,
        measurement: Array,
        within: tuple[Array, Array] | None = None,
        disturbance: Array | None = None,
        at: float | None = None,
    ) -> Array:
        """Advance one sample, and return the command for the actuators.

        `within` replaces the limits for this sample, by each actuator's lowest and highest value.
        """
        at = 0.0 if self._follows is None else self._at(setpoint, measurement, disturbance, at)
        bounds = None if within is None else (within[0].tolist(), within[1].tolist())
        inputs = Inputs(setpoint, np.array(measurement), disturbance, at, 0, 1, bounds)
        state = self._state = law.step(self._tables, self._state, inputs)
        self._before, self._stepped = self._stepped, state
        return np.array(state.u)

    @property
    def shares(self) -> Shares:
        """What the feedback has put into the last command."""
        return law.shares(self._state)

    @property
    def feedforward_share(self) -> Array:
        """What the feedforward has. It is zero at rest at the operating point."""
        return self._state.f.copy()

    def condition(self, shortfall: Array) -> None:
        """Let the integral follow what was applied, which is the last command plus `shortfall`."""
        self._state = law.conditioned(self._state, shortfall)

    def undo(self) -> None:
        """Forget the last step, whose command did not reach the actuators."""
        self._state = self._stepped = self._before

    def bridge(self, change: Array, samples: int) -> None:
        """Prepare a step that comes `samples` after the last, with y changed by `change`."""
        self._state = law.across_a_gap(self._tables, self._state, change, samples)

    def _at(self, r: Array, y: Array, disturbance: Array | None, at: float | None) -> float:
        if at is None and self._follows is not None:
            signals = [*r, *y, *(() if disturbance is None else disturbance)]
            at = float(signals[self._follows]) if self._follows < len(signals) else None
        return at if at is not None and math.isfinite(at) else self._state.at
