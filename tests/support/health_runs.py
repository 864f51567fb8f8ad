"""Seeded runs of four plants in auto, healthy or with one fault. Each gives a record and a loop."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from support.closed_loops import RIGS, random_steps, run, step_pattern, wandering

UNCERTAINTY = {"actuator_gain": 0.2}
_ULTIMATE = (1.7, 1.25, 10.5, -25.5)  # of each plant's first loop


def _begin(seed):
    """The plant, the random numbers, the number of samples, and a move that matters."""
    rig = list(RIGS.values())[seed % len(RIGS)]
    random = np.random.default_rng(seed)
    return rig, random, int(random.integers(1000, 4000)), 0.1 if len(rig.kp) > 1 else 1.0


def _loop(rig, size, limit=20):
    limits = [{"min": -limit * size, "max": limit * size}] * len(rig.kp)
    return rig.loop(actuators=limits, uncertainty=UNCERTAINTY | {"extra_delay": rig.period})


def healthy(seed):
    """Loads step, wander or drift smoothly. Two runs in three have steps of the set points."""
    rig, random, count, size = _begin(seed)
    width = len(rig.kp)
    setpoints = random_steps(random, count, width, 3 * width, 1) * (seed // 4 % 3 > 0)
    upsets = [
        {"loads": random_steps(random, count, width, 6, size)},
        {"upsets": wandering(rig, random, count, 0.3)},
        {"loads": lfilter([0.02], [1, -0.98], wandering(rig, random, count, size), axis=0)},
    ][seed // 12 % 3]
    record = run(rig, setpoints, random, **upsets)
    readbacks = {
        name: lfilter([0, 0.5], [1, -0.5], values) + random.normal(0, 0.01 * size, count)
        for name, values in record.readbacks.items()
    }
    return replace(record, readbacks=readbacks if seed % 5 == 0 else {}), _loop(rig, size)


def sticky(seed, readback=False, steps=True):
    """The first valve has a band of one move, and slips by none to all of it. Also gives that."""
    rig, random, count, size = _begin(seed)
    setpoints = random_steps(random, count, len(rig.kp), 3 * len(rig.kp), 1) * steps
    valve = size, size * [0, 0.3, 0.6, 1][seed // 4 % 4]
    record = run(rig, setpoints, random, wandering(rig, random, count, 0.1), 0.3 * size, valve)
    noisy = {n: x + random.normal(0, 0.01 * size, count) for n, x in record.readbacks.items()}
    return replace(record, readbacks=noisy if readback else {}), _loop(rig, size), size


def saturated(seed):
    """For the second half, a load takes more than the first valve has."""
    rig, random, count, size = _begin(seed)
    loads = np.zeros((count, len(rig.kp)))
    loads[count // 2 :, 0] = 3.5 * size
    upsets = wandering(rig, random, count, 0.1)
    record = run(rig, 0 * loads, random, upsets, loads, limit=3 * size)
    return replace(record, readbacks={}), _loop(rig, size, 3)


def swinging(seed):
    """A load swings as a sine, 12 to 60 times in the record. Also gives that period."""
    rig, random, count, size = _begin(seed)
    samples = count / random.uniform(12, 60)
    loads = np.zeros((count, len(rig.kp)))
    loads[:, 0] = 2 * size * np.sin(2 * np.pi * np.arange(count) / samples)
    record = run(rig, 0 * loads, random, wandering(rig, random, count, 0.05), loads)
    return replace(record, readbacks={}), _loop(rig, size), samples * rig.period


def too_tight(seed):
    """The first loop has just too much gain, and swings until its valve meets the limits."""
    rig, random, count, size = _begin(seed)
    kp = [_ULTIMATE[seed % len(RIGS)] * random.uniform(1.02, 1.3), *rig.kp[1:]]
    setpoints = np.zeros((count, len(kp)))
    record = run(rig._replace(kp=kp), setpoints, random, limit=10 * size)
    return replace(record, readbacks={}), _loop(rig, size)


def changed(seed, key="gain", factor=1.5):
    """The last element has changed, and each set point goes up, down and back."""
    rig, random, _, size = _begin(seed)
    setpoints = step_pattern(rig)
    upsets = wandering(rig, random, len(setpoints), 0.1)
    record = run(rig.changed(key, -1, -1, factor), setpoints, random, upsets)
    return replace(record, readbacks={}), _loop(rig, size)
