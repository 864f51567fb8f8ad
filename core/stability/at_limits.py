"""The linear loop that the law makes while it stays at some of its limits.

With b the bounds of the rows that press, the projection is then u = Π v + Γ b, and

    (z − 1 + T) v = −(z − 1) F y + (T − push) u
    b = (1 − kept) / (z − kept) · C u − K y

A level that nothing holds any more just integrates, and that is no instability. So unlike that of
`ClosedLoop`, this sweep runs just right of the imaginary axis.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.control.controller import Controller
from mimoloop.control.overrides import Rows
from mimoloop.control.tables import compile_law
from mimoloop.stability.closed_loop import ClosedLoop
from mimoloop.stability.open_loop import OpenLoop


class LoopAtLimits(ClosedLoop):
    """While these signals are `at_limits`. The gains may be for a part of the case's loop.

    Of what it inherits, only the stability and the grid have a meaning.
    """

    def __init__(self, case: OpenLoop, gains: Controller, at_limits: Collection[str]) -> None:
        loop, law = case.loop, compile_law(case.loop, [gains]).sets[0]
        table, scales = law.gains[0], loop.actuator_scales
        units, metric = scales / scales[:, None], np.array(table.metric)
        self._unlimited, self._tracking = not at_limits, table.tracking * units
        self._pull = self._tracking - (
            0.0 if table.extras.push is None else table.extras.push * units
        )

        pressing = [n for n, each in enumerate(gains.limits) if each.measurement in at_limits]
        self.limited = law.limited[pressing]  # the measurement of each row that presses
        none = Rows(metric[:0], scales[:0], scales[:0], scales[:0], 0 * metric)
        rows, sizes = (
            table.extras.rows if pressing and table.extras.rows else none,
            loop.measurement_scales,
        )
        self._rows = rows.rows[pressing] * scales / sizes[self.limited, None]
        self._row_gains = rows.gains[pressing, None] * np.eye(len(sizes))[self.limited]
        self._kept, weights = rows.kept[pressing], rows.weights[pressing] * sizes[self.limited] ** 2

        free = np.array([signal.name not in at_limits for signal in loop.actuators])
        pulls = np.hstack([(metric + rows.ties) * np.outer(scales, scales), self._rows.T * weights])
        stiffness = (pulls @ np.vstack([np.eye(len(scales)), self._rows]))[np.ix_(free, free)]
        shares = np.zeros(pulls.shape)
        shares[free] = np.linalg.solve(stiffness, pulls[free])
        self._of_wanted, self._of_bounds = np.hsplit(shares, [len(scales)])

        watched = [n for n, s in enumerate(loop.measurements) if s.name in gains.measurements]
        plant = case.dynamics.part(np.union1d(watched, self.limited).tolist(), range(len(scales)))
        self._runaways = int(np.sum(plant.poles.real > 0))
        whole = replace(gains, kp=table.kp, kd=table.kd, kp_feedback=table.kp_feedback)
        super().__init__(case, replace(whole, ki=table.ki_h / gains.sample_time))

    @property
    def _open_poles(self) -> int:
        return self._runaways

    def laplace(self, frequencies: Array) -> ComplexArray:
        """The values of s at which the response is taken."""
        return np.asarray(1j * frequencies + self._shift)

    def return_differences(self) -> tuple[ComplexArray, ComplexArray]:
        """The overrides, the targets and the anti-windup are no part of the feedback's gains."""
        whole = self._return_difference(self._frequencies)
        plant, _, feedback = self._without_overrides(self._frequencies)
        return whole, whole - feedback @ plant

    def from_bounds(self, frequencies: Array) -> ComplexArray:
        """From b to the measurements of those rows: the plant that their overrides control."""
        plant, own, feedback = self._without_overrides(frequencies)
        commands = np.linalg.solve(own + feedback @ plant, self._of_bounds)
        return np.asarray(plant[:, self.limited] @ commands)

    def from_upsets(self, frequencies: Array) -> ComplexArray:
        """From what is added to any measurement, to those of the rows."""
        plant, commands = (
            self._open.response(self.laplace(frequencies)),
            self._to_actuators(frequencies),
        )
        return np.asarray((np.eye(plant.shape[1]) - plant @ commands)[:, self.limited])

    def _to_actuators(self, frequencies: Array) -> ComplexArray:
        feedback = self._responses(frequencies)[1]
        return np.asarray(np.linalg.solve(self._return_difference(frequencies), feedback))

    def _from_the_integral(self, frequencies: Array) -> ComplexArray:
        step = self._gains.ki * self._gains.sample_time / self._scales * self._unlimited
        added = self._z_minus_one(frequencies)[:, :, None] * self._wanted(frequencies) @ step
        return np.asarray(np.linalg.solve(self._return_difference(frequencies), added))

    def _wanted(self, frequencies: Array) -> ComplexArray:
        """Π (z − 1 + T)⁻¹."""
        step = self._z_minus_one(frequencies)[:, :, None] * np.eye(len(self._pull))
        return np.asarray(self._of_wanted @ np.linalg.inv(step + self._tracking))

    def _without_overrides(self, frequencies: Array) -> tuple[ComplexArray, ...]:
        """P; and what multiplies u, and y, in u − Π v."""
        plant, feedback = super()._responses(frequencies)
        step, identity = self._z_minus_one(frequencies)[:, :, None], np.eye(len(self._pull))
        wanted = self._wanted(frequencies)
        return plant, np.asarray(identity - wanted @ self._pull), step * wanted @ feedback

    def _responses(self, frequencies: Array) -> tuple[ComplexArray, ComplexArray]:
        plant, _, feedback = self._without_overrides(frequencies)
        return plant, feedback + self._of_bounds @ self._row_gains

    def _return_difference(self, frequencies: Array) -> ComplexArray:
        plant, own, feedback = self._without_overrides(frequencies)
        reset = (1 - self._kept) / (self._z_minus_one(frequencies) + 1 - self._kept)
        overrides = self._row_gains @ plant - reset[:, :, None] * self._rows
        return np.asarray(own + feedback @ plant + self._of_bounds @ overrides)

    def _z_minus_one(self, frequencies: Array) -> ComplexArray:
        return np.asarray(np.expm1(self.laplace(frequencies) * self._gains.sample_time)[:, None])
