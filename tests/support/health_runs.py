"""Seeded runs of plants in auto, healthy or with one fault. Each gives a record and a loop."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from support.closed_loops import RIGS, kiln, random_steps, run, step_pattern, wandering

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


def short(seed):
    """A quarter of a step's usual time to twice that, with one move of a set point."""
    rig, random, _, size = _begin(seed)
    count = max(int(rig.hold / rig.period * 2 ** random.uniform(-2, 1)), 65)
    setpoints = random_steps(random, count, len(rig.kp), 1, 1)
    loads = random_steps(random, count, len(rig.kp), seed // 4 % 2, size)
    record = run(rig, setpoints, random, wandering(rig, random, count, 0.1), loads)
    return replace(record, readbacks={}), _loop(rig, size)


def large(seed):
    """A kiln of 4 to 10 zones for 1 to 8 minutes. One set point moves, or some, or each."""
    rig, random = kiln(zones := (4, 6, 10)[seed % 3]), np.random.default_rng(seed)
    count = int(120 * 2 ** random.uniform(0, 3))
    moved = random.permutation(zones)[: (1, zones // 2, zones)[seed // 3 % 3]]
    setpoints = np.zeros((count, zones))
    for zone in moved:
        setpoints[:, [zone]] = random_steps(random, count, 1, 1, 1)
    upsets = wandering(rig, random, count, 0.03 * (seed // 9 % 2))
    return replace(run(rig, setpoints, random, upsets), readbacks={}), _loop(rig, 1)


def kiln_loop(zones):
    """For mimoloop's own controller."""
    rig, limits = kiln(zones), {"min": -50, "max": 50, "safe": 0, "scale": 10}
    return rig.loop(
        actuators=[limits] * zones,
        measurements=[{"scale": 20}] * zones,
        simulation={"noise": {f"y{n + 1}": 0.1 for n in range(zones)}},
    )


def kiln_shift(loop, seed):
    """For `record_run`: up to three set points move. In most runs a burner is set by hand."""
    random, by_hand = np.random.default_rng(seed), seed % 4 > 0
    samples = int(random.integers(400, 1000) if by_hand else random.integers(120, 400))
    burner, *zones = random.integers(1, len(loop.actuators) + 1, 4 if by_hand else 2)
    steps = {int(random.integers(10, samples * 9 // 10)): f"y{zone}" for zone in zones}
    alone = random.integers(20, samples // 2)

    def each(sample, supervisor, _):
        if sample in steps:
            supervisor.set_setpoint(steps[sample], random.uniform(-10, 10))
        if by_hand and sample == alone:
            supervisor.switch_to_manual(f"u{burner}")
        if by_hand and sample == alone + 30:
            supervisor.set_output(f"u{burner}", random.uniform(-10, 10))

    return samples, each


def one_zone_changed(seed, factor=1.5):
    """Of six, the last zone's own gain has changed, and only its set point moves."""
    rig, random, setpoints = kiln(6), np.random.default_rng(seed), np.zeros((600, 6))
    setpoints[:, -1:] = random_steps(random, 600, 1, 2, 1)
    upsets = wandering(rig, random, 600, 0.03)
    record = run(rig.changed("gain", -1, -1, factor), setpoints, random, upsets)
    return replace(record, readbacks={}), _loop(rig, 1)


def slave(seed, band=0.0):
    """A master moves the set point against loads, and passes its own noise on to it.

    Every other slave is tuned too gently to follow. The historian may log the set point a row
    before the valve answers it. A sticky valve slips by none to all of its band.
    """
    rig, random = list(RIGS.values())[1 + seed % 3], np.random.default_rng(seed)
    count, gentle = int(random.integers(1000, 4000)), 0.2 if seed // 3 % 2 else 1
    lag = rig.hold / rig.period * random.uniform(0.3, 1)  # of the master's process, in samples
    gain, noise = random.uniform(0.7, 2.5), 10 ** random.uniform(-2.3, -0.7)
    loads = wandering(rig, random, count, 0.5)[:, 0] + random_steps(random, count, 1, 4, 1)[:, 0]
    noises, outer, integral = random.normal(0, noise, count), 0.0, 0.0

    def master(sample, outputs):
        nonlocal outer, integral
        outer += (outputs[0] + loads[sample] - outer) / lag
        integral -= gain * (outer + noises[sample]) / lag
        return round(integral - gain * (outer + noises[sample]), 6)

    tuned = rig._replace(kp=[gentle * rig.kp[0]], noise=rig.noise * random.uniform(0.1, 1))
    valve, upsets = (band, band * random.uniform()), wandering(rig, random, count, 0.1)
    record = run(tuned, np.zeros((count, 1)), random, upsets, stiction=valve, master=master)
    logged = np.append(record.setpoints["y1"], record.setpoints["y1"][-1])[seed // 6 % 2 :]
    return replace(record, setpoints={"y1": logged[:count]}, readbacks={}), _loop(rig, 1), band


def seldom_logged(seed):
    """A slave whose set point swings, and is logged once in 5 to 50 rows."""
    rig, random = list(RIGS.values())[1 + seed % 3], np.random.default_rng(seed)
    rows, every = np.arange(3000), int(random.integers(5, 50))
    setpoints = np.sin(2 * np.pi * rows / (every * random.uniform(3, 12)))
    record = run(rig, setpoints[:, None], random, wandering(rig, random, len(rows), 0.05))
    logged = {"y1": setpoints[rows // every * every]}
    return replace(record, setpoints=logged, readbacks={}), _loop(rig, 1)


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
