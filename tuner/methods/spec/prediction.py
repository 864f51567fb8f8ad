"""From one simulated run, the same run with other gains.

Whatever that run did beyond the linear loop, such as loads, noise or a limit, is taken to happen
again just so. Then, with σ the signals that it fed to each gain matrix,

    Δu = (I + F P)⁻¹ Σ term · ΔK σ,    Δy = P Δu,

where F has the new gains. For a linear loop that is exact however large ΔK is.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from mimoloop.arrays import Array, ComplexArray
from mimoloop.sim.acceptance.evaluate import Evaluation
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.analysis.circle import Circle
from mimoloop.tuner.search.gain_form import TunedTerms

_NUDGE = 0.003  # along each direction, for a slope from the simulator


class Prediction(Protocol):
    """Signals are in engineering units, with the shape (signals, samples)."""

    def at(self, gains: Array) -> Array:
        """The run with these gains."""

    def slopes(self, gains: Array, directions: Array) -> Array:
        """How that changes along each of these directions."""


class LinearPrediction:
    """The equation above."""

    def __init__(self, form: TunedTerms, case: OpenLoop, gains: Array, run: Evaluation) -> None:
        loop, (samples, count) = form.loop, run.readings.shape
        self._gains, self._base, self._count = gains, np.nan_to_num(run.signals.T), count
        self._circle = Circle.around(samples, loop.sample_time)
        s = self._circle.s
        self._plant, self._terms = case.response(s), form.terms_at(s, continuous=False)
        self._scales = np.array([signal.scale for signal in loop.signals])[:, None]

        # The law takes over at rest, so only changes since then reach the gains.
        seen = np.where(np.isfinite(run.readings), run.readings, self._base[:count].T)
        before = [signal.initial_setpoint for signal in loop.measurements]
        changes = seen - self._base[:count, 0], run.setpoints - before
        moved, asked = (self._circle.spectrum(each / loop.measurement_scales) for each in changes)
        fed = [asked - moved if name in ("kp", "ki") else -moved for name in form.names]
        self._fed = self._terms[:, :, None] * np.stack(fed, axis=1)
        self._solved: tuple[bytes, ComplexArray, ComplexArray] | None = None

    def at(self, gains: Array) -> Array:
        """The run with these gains."""
        return np.asarray(self._base + self._in_time(self._solve(gains)[1][..., None])[0])

    def slopes(self, gains: Array, directions: Array) -> Array:
        """How that changes along each of these directions."""
        through, change = self._solve(gains)
        fed = self._fed - self._terms[:, :, None] * change[:, None, : self._count]
        return self._in_time(through @ np.tensordot(fed, directions.transpose(1, 3, 2, 0), 2))

    def _solve(self, gains: Array) -> tuple[ComplexArray, ComplexArray]:
        """The way from the commands' inputs to all signals, and the change of those signals."""
        if self._solved is None or self._solved[0] != gains.tobytes():
            loop_gain = np.tensordot(self._terms, gains, 1) @ self._plant
            at_input = np.linalg.inv(np.eye(gains.shape[1]) + loop_gain)
            through = np.concatenate([self._plant @ at_input, at_input], axis=1)
            driven = np.tensordot(self._fed, (gains - self._gains).mT, 2)
            self._solved = gains.tobytes(), through, np.einsum("fij,fj->fi", through, driven)
        return self._solved[1:]

    def _in_time(self, spectra: ComplexArray) -> Array:
        return np.asarray(self._circle.in_time(spectra).T * self._scales)


class TangentPrediction:
    """Where limits or modes matter: straight lines through runs of the simulator itself."""

    def __init__(
        self, gains: Array, run: Evaluation, directions: Array, play: Callable[[Array], Evaluation]
    ) -> None:
        self._gains, self._base = gains, np.nan_to_num(run.signals.T)
        nudged: Sequence[Array] = [play(gains + _NUDGE * each).signals.T for each in directions]
        self._slopes = (np.nan_to_num(nudged) - self._base) / _NUDGE
        self._shares = np.linalg.pinv(directions.reshape(len(directions), -1))

    def at(self, gains: Array) -> Array:
        """The run with these gains."""
        return np.asarray(self._base + self.slopes(gains, (gains - self._gains)[None])[0])

    def slopes(self, gains: Array, directions: Array) -> Array:
        """The same everywhere."""
        shares = directions.reshape(len(directions), -1) @ self._shares
        return np.asarray(np.tensordot(shares, self._slopes, 1))
