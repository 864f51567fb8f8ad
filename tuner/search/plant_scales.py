"""The plant's own scales of time and gain, from which every default is derived."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mimoloop.arrays import Array, significant
from mimoloop.config.loop import Loop
from mimoloop.control.holds import holds
from mimoloop.stability.open_loop import OpenLoop
from mimoloop.tuner.analysis.steady_gain import integrates, low_frequency_gain

USUAL_PEAK = 1.4  # of S and of T
USUAL_EFFORT = 3.0  # the peak of Q, over the least that holds the set points
UNMEASURED_T = 0.3  # the limit on T beyond a measured response, which keeps the loop gain low


@dataclass(frozen=True, eq=False)
class MainPaths:
    """The dead time and the lag of each measurement's strongest element, and half any hold."""

    delays: Array
    lags: Array


def main_paths(loop: Loop) -> MainPaths:
    """A lag is read off where the gain has fallen by 3 dB.

    An integrator's gain counts as one, so its lag is about the time in which one `scale` of the
    actuator moves the measurement by one `scale`.
    """
    plant = loop.scaled(loop.require_plant())
    longest = max(plant.slowest_time, loop.sample_time) * (1e8 if integrates(loop) else 100)
    times = np.geomspace(longest, loop.sample_time, 400)
    gains = np.abs(plant.response(1j / times.astype(complex)))
    delays, lags = [], []
    for row, column in enumerate(gains[0].argmax(axis=1)):
        gain = gains[:, row, column]
        at_rest = 1.0 if gain[0] > 1.01 * gain[1] else gain[0]
        delays.append(plant.delays[row, column])
        lags.append(times[gain < at_rest / np.sqrt(2)].max(initial=0.0))
    return MainPaths(np.array(delays) + (holds(loop) - 1) * loop.sample_time / 2, np.array(lags))


def response_times(loop: Loop) -> Array:
    """For each measurement, the time constant that a calm and well-tuned loop might have."""
    paths = main_paths(loop)
    return np.asarray(2 * (paths.delays + loop.computing_delay + loop.sample_time) + paths.lags / 3)


def filter_time(loop: Loop) -> float:
    """A modest part of the quickest loop's response time, and no less than one sample."""
    paths = main_paths(loop)
    return max(significant(min(paths.delays / 3 + paths.lags / 30), 2), loop.sample_time)


def weakest_gain(loop: Loop) -> float:
    """The least singular value of the scaled steady gain. An integrator's gain counts as one."""
    least = float(np.linalg.svd(low_frequency_gain(loop), compute_uv=False)[-1])
    return min(least, 1.0) if integrates(loop) else least


def least_effort(cases: Sequence[OpenLoop]) -> float:
    """Q(0), which inverts the plant, in the weakest case."""
    gains = [gain for case in cases if (gain := case.steady_gain) is not None]
    weakest = min((np.linalg.svd(gain, compute_uv=False)[-1] for gain in gains), default=np.inf)
    return float(1 / max(weakest, 1e-300))


def usual_limits(loop: Loop) -> dict[str, float]:
    """The peaks of S, T and Q in a well-damped loop with calm actuators."""
    return {"S": USUAL_PEAK, "T": USUAL_PEAK, "Q": USUAL_EFFORT / weakest_gain(loop)}
