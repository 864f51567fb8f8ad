"""The simulator against python-control, and at ten times the length: `make bench`."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import control as ct
import numpy as np

from mimoloop import Loop, load_controller
from mimoloop.sim import simulate
from support.loops import LOOPS, keys_of, steps, stored

CONTROLLER = load_controller(LOOPS / "windup.json")
STEP, PERIOD, H = {"y1": 0.63, "y2": 0.79}, 600, 0.5


def windup(periods: int, size: float = 1.0) -> Loop:
    """The ill-conditioned plant, with set points that step to and fro into the limits."""
    events = [
        (n * PERIOD, {k: size * v * (-1) ** n for k, v in STEP.items()}) for n in range(periods)
    ]
    return stored("windup", computing_delay=0, scenarios=steps(periods * PERIOD, *events))


def by_python_control(setpoints: np.ndarray) -> Callable[[], object]:
    """The same plant and PI as one would write them there. Its anti-windup is only a clip."""
    gain = np.array(keys_of("windup")["plant"]["gain"])
    lag = ct.ss(-np.eye(2) / 100, gain / 100, np.eye(2), 0)
    plant = ct.ss(ct.c2d(lag, H), inputs=["u0", "u1"], outputs=["y0", "y1"], name="plant")

    def wanted(integral: np.ndarray, signals: np.ndarray) -> np.ndarray:
        return integral + (CONTROLLER.kp + H * CONTROLLER.ki) @ (signals[:2] - signals[2:])

    def output(_t: float, integral: np.ndarray, signals: np.ndarray, _p: object) -> np.ndarray:
        return np.clip(wanted(integral, signals), -1, 1)

    def update(t: float, integral: np.ndarray, signals: np.ndarray, p: object) -> np.ndarray:
        return output(t, integral, signals, p) - CONTROLLER.kp @ (signals[:2] - signals[2:])

    inputs = ["r0", "r1", "y0", "y1"]
    law = ct.nlsys(update, output, inputs=inputs, outputs=["u0", "u1"], states=2, dt=H, name="law")
    closed = ct.interconnect([plant, law], inplist=inputs[:2], outlist=["y0", "y1", "u0", "u1"])
    return lambda: ct.input_output_response(closed, H * np.arange(len(setpoints)), setpoints.T)


def seconds(work: Callable[[], object]) -> float:
    """The quickest of five runs."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(loop: Loop) -> int:
    """The most memory that a run holds."""
    tracemalloc.start()
    simulate(loop, CONTROLLER)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    """Print the ratios."""
    short, long = windup(5), windup(50)
    for loop in (windup(5, size=30), short):
        trace = simulate(loop, CONTROLLER)
        count, saturated = len(trace.time), (np.abs(trace.actuators) == 1).any(axis=1).mean()
        ours = seconds(partial(simulate, loop, CONTROLLER))
        theirs = seconds(by_python_control(trace.setpoints))
        print(
            f"{saturated:4.0%} of the steps at a limit: {1e6 * ours / count:.0f} us a step against "
            f"{1e6 * theirs / count:.0f}, {theirs / ours:.1f} times faster (target: 4)"
        )
    slower, larger = (
        seconds(lambda: simulate(long, CONTROLLER)) / ours,
        peak_bytes(long) / peak_bytes(short),
    )
    print(f"ten times the duration: {slower:.1f} times the time, {larger:.1f} times the memory")


if __name__ == "__main__":
    main()
