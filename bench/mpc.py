"""A plain constrained MPC, as a yardstick: dynamic matrix control on step responses.

Each sample it minimises Σ error² + `effort` · Σ move² over a horizon, within the actuators' limits.
It knows the measured disturbances. What the model does not explain is taken to stay as it is,
after a first-order filter that sets the robustness.
"""

import numpy as np
from scipy.optimize import lsq_linear

from mimoloop import Loop
from mimoloop.sim.plants.linear import LinearDynamics
from mimoloop.stability.open_loop import open_loops

MODEL, PREDICTION, MOVES = 400, 120, 30  # samples

# With limits: the samples at which it plans moves, and those at which it looks.
_MOVES_AT, _LOOKS_AT = (0, 1, 2, 4, 7, 12, 20, 32), np.unique(np.geomspace(1, 120, 28).astype(int))
_SOFT, _FIRM, _TARGET = 10.0, 300.0, 0.01  # times an error of the same size


def step_responses(dynamics: list[LinearDynamics]) -> np.ndarray:
    """From the first sample after the step, by sample, measurement and input."""
    inputs = np.eye(len(dynamics)).tolist()
    runs = [
        [each.step(unit) for _ in range(MODEL)] for each, unit in zip(dynamics, inputs, strict=True)
    ]
    return np.moveaxis(np.array(runs), 0, 2)


class Mpc:
    """For a loop whose operating point is zero, and whose scales are one."""

    def __init__(self, loop: Loop, effort: float, filter_time: float) -> None:
        self._loop, self._share = loop, -np.expm1(-loop.sample_time / filter_time)
        self._effort = effort
        models = (loop.plant.delayed(loop.computing_delay), loop.disturbance_model)
        self._plant, self._upset = (
            step_responses([LinearDynamics(m, loop.sample_time) for _ in range(m.shape[1])])
            for m in models
        )
        count = len(loop.actuators)
        late = [np.pad(self._plant, ((n, 0), (0, 0), (0, 0)))[:PREDICTION] for n in range(MOVES)]
        by_moves = np.concatenate(late, axis=2).reshape(-1, MOVES * count)
        moves = np.eye(MOVES * count) - np.eye(MOVES * count, k=-count)
        self._cost = np.vstack([by_moves, effort**0.5 * np.eye(MOVES * count)]) @ moves
        self._gain = np.linalg.pinv(self._cost)
        self.reset()

    def reset(self) -> None:
        """To rest."""
        self._future = np.zeros(self._plant.shape[:2])  # the model's, from the next sample on
        self._model, self._bias = np.zeros((2, self._plant.shape[1]))
        self._command, self._seen = np.zeros(self._plant.shape[2]), np.zeros(self._upset.shape[2])

    def step(self, setpoint: np.ndarray, measured: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The next command."""
        self._bias = self._bias + self._share * (measured - self._model - self._bias)
        future = self._future + self._upset @ (seen - self._seen)
        move = self._move(setpoint - self._bias, future)
        future += self._plant @ move
        self._model, self._future = future[0], np.vstack([future[1:], future[-1:]])
        self._command, self._seen = self._command + move, seen
        return self._command

    def _move(self, aims: np.ndarray, future: np.ndarray) -> np.ndarray:
        """The first of the plan. The `aims` are the set points, as the model must reach them."""
        wanted = np.pad((aims - future[:PREDICTION]).ravel(), (0, self._cost.shape[1]))
        lowest, highest = (
            np.tile(end - self._command, MOVES) for end in self._loop.actuator_limits
        )
        plan = self._gain @ wanted
        if np.any((plan < lowest) | (plan > highest)):
            plan = lsq_linear(self._cost, wanted, (lowest, highest), method="bvls").x
        return plan[: len(self._command)]

    def peak_of_s(self) -> float:
        """In the worst case, and within the limits; infinite if the loop is unstable in one.

        With Q from an unexplained error to the command, S = (I − P₀ Q)(I + (P − P₀) Q)⁻¹.
        """
        size, count, pulses = 4096, len(self._bias), []
        for error in 1e-6 * np.eye(count):
            self.reset()
            still = np.zeros(count), np.zeros(len(self._seen))
            steps = [self.step(still[0], self._model + error, still[1]) for _ in range(size // 4)]
            pulses.append(-1e6 * np.diff(steps, axis=0, prepend=0))
        q = np.fft.rfft(np.stack(pulses, axis=2), size, axis=0)
        s = 2j * np.pi * np.fft.rfftfreq(size, self._loop.sample_time)
        plants, peak = [case.response(s) for case in open_loops(self._loop)], 0.0
        for plant in plants:
            mismatch = np.eye(count) + (plant - plants[0]) @ q
            if abs(np.unwrap(np.angle(np.linalg.det(mismatch)))[-1]) > 1:
                return np.inf
            sensitivity = (np.eye(count) - plants[0] @ q) @ np.linalg.inv(mismatch)
            peak = max(peak, np.linalg.norm(sensitivity, 2, axis=(1, 2)).max())
        return peak


class LimitedMpc(Mpc):
    """With any scales and priorities, rate limits, soft limits on measurements, and targets.

    A steady layer first finds where to rest: within the limits, then nearest to the set points, and
    then to the targets. The plan heads there.
    """

    def _move(self, aims: np.ndarray, future: np.ndarray) -> np.ndarray:
        loop, (low, high, targets) = self._loop, self._loop.initial_goals
        scales, aimed, plans = loop.actuator_scales, ~np.isnan(targets), len(_MOVES_AT)
        weights = np.array([m.priority / m.scale for m in loop.measurements])
        limits = low - self._bias, high - self._bias
        room = [end - self._command for end in loop.actuator_limits]

        gain, each, nearest = self._plant[-1], np.eye(len(scales)), targets - self._command
        rest = _least_squares(
            [(gain, aims - future[-1], weights), (each, nearest, _TARGET / scales)],
            [(gain, *(end - future[-1] for end in limits), _FIRM * weights)],
            room,
        )

        late = (np.pad(self._plant, ((n, 0), (0, 0), (0, 0)))[_LOOKS_AT] for n in _MOVES_AT)
        effects, ahead = np.concatenate(list(late), axis=2), future[_LOOKS_AT]
        spans = np.gradient(_LOOKS_AT)[:, None] ** 0.5 * weights
        errors = np.where(np.isnan(aims), np.nan, future[-1] + gain @ rest - ahead)
        sums, total = np.kron(np.tri(plans), each), np.tile(each, plans)
        rates = np.array([a.rate or np.inf for a in loop.actuators]) * loop.sample_time
        fastest = np.outer(np.diff(_MOVES_AT, append=_MOVES_AT[-1] + 1), rates).ravel()
        plan = _least_squares(
            [
                (effects, errors, spans),
                (np.eye(total.shape[1]), 0 * fastest, np.tile(self._effort**0.5 / scales, plans)),
                (total, np.where(aimed, rest, np.nan), 1 / scales),
            ],
            [
                (effects, *(end - ahead for end in limits), _SOFT * spans),
                (sums, *(np.tile(end, plans) for end in room), np.tile(_FIRM / scales, plans)),
            ],
            [-fastest, fastest],
        )
        return np.clip(plan[: len(scales)], *room)


def _least_squares(wishes: list[tuple], ranges: list[tuple], box: list[np.ndarray]) -> np.ndarray:
    """A wish is (rows, values or NaN, weights), and a range is (rows, lows, highs, weights)."""

    def joined(parts: list[tuple]) -> list[np.ndarray]:
        rows, *others = zip(*parts, strict=True)
        matrix = np.vstack([each.reshape(-1, each.shape[-1]) for each in rows])
        return [matrix, *(np.concatenate([x.ravel() for x in each]) for each in others)]

    (rows, values, weights), (bounded, lows, highs, prices) = joined(wishes), joined(ranges)
    wished, kept = ~np.isnan(values), np.isfinite(lows) | np.isfinite(highs)
    slacks = np.vstack([np.zeros((wished.sum(), kept.sum())), -np.eye(kept.sum())])
    matrix = np.hstack([np.vstack([rows[wished], bounded[kept]]), slacks])
    sizes, wanted = (
        np.append(weights[wished], prices[kept]),
        np.pad(values[wished], (0, kept.sum())),
    )
    bounds = np.append(box[0], lows[kept]), np.append(box[1], highs[kept])
    return lsq_linear(sizes[:, None] * matrix, sizes * wanted, bounds, "bvls").x[: rows.shape[1]]
