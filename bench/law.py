"""One step of the control law, against a plain numpy PID, and at its limits."""

import gc
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from plants import coupled, decoupling_pid

from mimoloop import ControlLaw, Controller, Loop
from mimoloop.config.tables.measurements import LimitSettings
from mimoloop.control.overrides import Override
from mimoloop.sim import simulate

Step: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

REPEATS = 7


class PlainPid:
    """What one would write oneself: a filtered derivative, a clip, and no checks."""

    def __init__(self, gains: Controller, limit: float) -> None:
        self.gains, size = gains, len(gains.kp)
        self.lowest, self.highest = np.full(size, -limit), np.full(size, limit)
        self.integral, self.slope, self.last = np.zeros((3, size))

    def step(self, setpoint: np.ndarray, measurement: np.ndarray) -> np.ndarray:
        gains, error = self.gains, setpoint - measurement
        h, tau = gains.sample_time, gains.filter_time
        self.integral = self.integral + h * error
        self.slope = (tau * self.slope + measurement - self.last) / (tau + h)
        self.last = measurement
        wanted = gains.kp @ error + gains.ki @ self.integral - gains.kd @ self.slope
        return np.clip(wanted, self.lowest, self.highest)


def exercised(size: int, step: float, noise: float) -> Loop:
    """Within ±1 and 0.2 a second, while all set points jump to new values every 100 samples."""
    targets = np.random.default_rng(1).uniform(-step, step, (40, size))
    names = [f"y{n + 1}" for n in range(size)]
    events = [
        {"at": 50 * n, "step": dict(zip(names, change.tolist(), strict=True))}
        for n, change in enumerate(np.diff(targets, axis=0, prepend=0))
    ]
    return coupled(
        size,
        actuators=[{"name": f"u{n}", "min": -1, "max": 1, "rate": 0.2} for n in range(size)],
        scenarios=[{"name": "steps", "duration": 2000, "events": events}],
        simulation={"noise": dict.fromkeys(names, noise)},
    )


def microseconds(
    new: Callable[[], Step], loop: Loop, gains: Controller | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each step's least time over the repeats, on a closed loop's signals; and if at a limit."""
    trace = simulate(loop, gains or decoupling_pid(loop))
    inputs = list(zip(trace.setpoints.copy(), trace.readings.copy(), strict=True))
    times, clock = np.zeros((REPEATS, len(inputs))), time.perf_counter_ns
    for row in times:
        step = new()
        gc.collect()
        for index, (setpoint, measurement) in enumerate(inputs):
            start = clock()
            step(setpoint, measurement)
            row[index] = clock() - start
    moves = np.abs(np.diff(trace.actuators, axis=0, prepend=0))
    limited = (np.abs(trace.actuators) == 1) | (moves > 0.1 - 1e-9)
    return times.min(axis=0) / 1000, limited.any(axis=1)


def ours(loop: Loop) -> tuple[np.ndarray, np.ndarray]:
    """The same for `ControlLaw`."""
    return microseconds(lambda: ControlLaw(loop, decoupling_pid(loop)).step, loop)


def with_limits(loop: Loop, limit: float) -> tuple[Loop, Controller]:
    """Each measurement within ± this, by a cautious override."""
    bounded = {"limits": LimitSettings(low=-limit, high=limit)}
    signals = tuple(signal.model_copy(update=bounded) for signal in loop.measurements)
    rows = zip(signals, loop.plant.steady_gain, strict=True)
    overrides = tuple(Override(signal.name, row, 1.0, 12.0) for signal, row in rows)
    return replace(loop, measurements=signals), replace(decoupling_pid(loop), limits=overrides)


def at_ten_limits() -> None:
    """The same set points, of which many are now beyond a limit."""
    for name, noise in (("clean", 0.0), ("noisy", 0.03)):
        loop = exercised(10, step=1.5, noise=noise)
        limited, gains = with_limits(loop, 0.7)
        plain, _ = ours(loop)
        times, _ = microseconds(lambda a=limited, b=gains: ControlLaw(a, b).step, limited, gains)
        near = np.abs(simulate(limited, gains).measurements) > 0.69
        tail, before = np.percentile(times, 99), np.percentile(plain, 99)
        print(
            f"10x10 with ten limits, {name}, {near.sum(axis=1).mean():.1f} of them reached in the "
            f"mean: 99th percentile {tail:.0f} us, which is {tail / before:.1f} times that with "
            "only the actuators' (target: 3)"
        )


def main() -> None:
    """Print the ratios."""
    for size in (2, 10, 20):
        calm = exercised(size, step=0.01, noise=0.0001)
        free, limited = ours(calm)
        assert not limited.any()
        plain, _ = microseconds(lambda loop=calm: PlainPid(decoupling_pid(loop), 1).step, calm)
        usual, theirs = np.median(free), np.median(plain)
        print(
            f"{size}x{size}, no limit hit: {usual:.1f} us against {theirs:.1f} us, "
            f"{usual / theirs:.2f} times (target: 1)"
        )
        for name, noise in (("clean", 0.0), ("noisy", 0.03)):
            times, limited = ours(exercised(size, step=1.5, noise=noise))
            median, tail = np.percentile(times[limited], [50, 99])
            print(
                f"  {name} readings, {limited.mean():.0%} of the steps at a limit: median "
                f"{median:.0f} us, 99th percentile {tail:.0f} us, which is "
                f"{tail / np.percentile(free, 99):.1f} times that without (target at 10x10: 15)"
            )


if __name__ == "__main__":
    main()
    at_ten_limits()
