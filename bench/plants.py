"""Square plants of any size, for the benchmarks."""

import numpy as np

from mimoloop import Controller, Loop, build_loop
from support.loops import make_controller


def coupled_keys(size: int) -> dict[str, np.ndarray]:
    """Every element has a gain, a lag of 5 to 20 s and a dead time of 1 to 5 s. It is seeded."""
    random = np.random.default_rng([0, size])
    return {
        "gain": np.eye(size) + random.normal(size=(size, size)) * 0.5 / np.sqrt(size),
        "time_constant": random.uniform(5, 20, (size, size)),
        "delay": random.uniform(1, 5, (size, size)),
    }


def coupled(size: int, **keys: object) -> Loop:
    """That plant, sampled every half second."""
    return build_loop(coupled_keys(size), sample_time=0.5, time_unit="s", **keys)


def decoupling_pid(loop: Loop) -> Controller:
    """Calm gains in which no entry of Kp, Ki or Kd is zero."""
    inverse = np.linalg.inv(loop.require_plant().steady_gain)
    return make_controller(loop, kp=inverse, ki=0.08 * inverse, kd=0.5 * inverse, filter_time=1.0)
